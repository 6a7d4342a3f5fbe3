"""A checked panel, as arrays. Periods are numbered from 0, and units are sorted by their start."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from npivkit.kernel.arrays import Array

NEVER = 2**40  # the start of a unit that is never treated
SAME_DOSE = 1e-6  # doses this close, for their size, differ only by rounding in single precision


@attrs.frozen(eq=False)
class Cohort:
    """The units that start treatment in one period."""

    start: int  # g
    base: int  # g - 1 - anticipation, from which each change is taken; it may be negative
    units: slice
    # For each period t: its comparison units are this many of the panel's first units.
    comparisons: Array
    has_comparison: Array  # for each t, whether one of those has its outcome in t and the base

    @property
    def size(self) -> int:
        return int(self.units.stop - self.units.start)


@attrs.frozen(eq=False, kw_only=True)
class Panel:
    """The latest starts come first, so the units that are untreated at any time are the first."""

    periods: tuple[str, ...]  # their labels
    outcomes: Array  # (periods, units), with NaN where it is missing
    starts: Array  # (units,), falling. A start may lie past the last period
    doses: Array  # (units,), before any transform; only the treated units' are read
    weights: Array  # (units,), with a mean of one
    design: Array  # (1 + controls, units): a constant, then the controls, standardised
    controls: tuple[str, ...]  # their names
    clusters: Array | None  # (units,) codes from 0
    anticipation: int
    takes_not_yet: bool  # units that start later are comparisons, and not only the never treated

    @property
    def base_horizon(self) -> int:
        return -1 - self.anticipation

    @property
    def has_later_starts(self) -> bool:
        """Whether some unit starts after the last period."""
        return bool(np.any(self.starts[: self.untreated] < NEVER))

    @property
    def compares_cohorts(self) -> bool:
        """Whether later cohorts serve as comparison units."""
        return self.takes_not_yet and len(self.cohorts) > 1

    @cached_property
    def untreated(self) -> int:
        """How many units are untreated in every period of the panel."""
        return int(np.count_nonzero(self.starts >= len(self.periods)))

    @cached_property
    def cohorts(self) -> list[Cohort]:
        """Those that start within the panel, in the order of their units."""
        starts = np.unique(self.starts[self.untreated :])[::-1].tolist()
        is_seen = ~np.isnan(self.outcomes)
        return [self._cohort(start, is_seen) for start in starts]

    @cached_property
    def has_comparisons(self) -> bool:
        """Whether some cohort has a comparison unit in some period of its treatment."""
        return any(cohort.has_comparison[cohort.start :].any() for cohort in self.cohorts)

    def _cohort(self, start: int, is_seen: Array) -> Cohort:
        """Step 2: a comparison unit is outside the cohort, and untreated in the base and in t."""
        count, base = len(self.periods), start + self.base_horizon
        # It starts after t + anticipation; and after the cohort does, which covers the base.
        until = np.arange(count) if self.takes_not_yet else np.full(count, count - 1)
        comparisons = self._starting_after(np.maximum(until + self.anticipation, start))
        has_comparison = np.zeros(count, bool)
        if base >= 0 and (most := comparisons.max()):
            has_both = is_seen[:, :most] & is_seen[base, :most]
            earliest = has_both.argmax(axis=1)  # for each t, the first unit that has both outcomes
            has_comparison = has_both.any(axis=1) & (earliest < comparisons)
        first, stop = self._starting_after(np.array([start, start - 1])).tolist()
        return Cohort(start, base, slice(first, stop), comparisons, has_comparison)

    def _starting_after(self, periods: Array) -> Array:
        counts: Array = len(self.starts) - np.searchsorted(self.starts[::-1], periods, "right")
        return counts
