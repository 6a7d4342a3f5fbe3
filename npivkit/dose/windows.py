"""Step 1: the periods over which each cohort's change is averaged."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from npivkit.dose.panel import Cohort, Panel
from npivkit.kernel.errors import NpivError

Window = dict[Cohort, list[int]]
"""The periods of each cohort that has any, in the order of `Panel.cohorts`."""


def checked_horizons(horizons: Any, anticipation: int) -> tuple[int, ...] | None:
    """The user's `horizons`, rising."""
    if horizons is None:
        return None
    horizons = horizons.tolist() if isinstance(horizons, np.ndarray) else horizons
    given = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not given or not all(map(_is_whole, given)):
        raise NpivError(
            "`horizons` must be whole numbers of periods since the start, such as [0, 1, 2] or "
            f"range(5), not {horizons!r}."
        )
    found, base = tuple(sorted(set(map(int, given)))), -1 - anticipation
    if found[0] <= base <= found[-1]:
        raise NpivError(
            f"`horizons` are averaged into one curve, so they must all lie after the base, {base}; "
            "or all before it, for a placebo. For an event study, call `by_horizon()` on a result."
        )
    return found


def _is_whole(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()


def wanted_periods(panel: Panel, cohort: Cohort, horizons: Sequence[int] | None) -> list[int]:
    """Empty if the cohort lacks a base, or if any of the horizons falls outside the panel."""
    if cohort.base < 0:
        return []
    if horizons is None:
        return list(range(cohort.start, len(panel.periods)))
    periods = [cohort.start + horizon for horizon in horizons]
    return periods if periods[0] >= 0 and periods[-1] < len(panel.periods) else []


def window_of(panel: Panel, horizons: Sequence[int] | None) -> Window:
    """A period with no comparison unit is left out, unless the panel has none at all."""
    window = {}
    for cohort in panel.cohorts:
        periods = wanted_periods(panel, cohort, horizons)
        if panel.has_comparisons:
            periods = [period for period in periods if cohort.has_comparison[period]]
        if periods:
            window[cohort] = periods
    return window
