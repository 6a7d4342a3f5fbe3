"""Steps 3 to 5: each treated unit's gap from its predicted trend, and the mean of the gaps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from npivkit.dose.panel import Cohort, Panel
from npivkit.dose.trends import Cell, fit_trends
from npivkit.dose.variance import LONE, Influence, Variance
from npivkit.dose.windows import Window
from npivkit.engine.linalg import independent_in_order
from npivkit.kernel.arrays import Array, consecutive


@attrs.frozen(eq=False)
class Runs:
    """Groups that lie end to end along the last axis of an array. None is empty."""

    sizes: Array
    firsts: Array

    @classmethod
    def of(cls, sizes: ArrayLike) -> Runs:
        sizes = np.asarray(sizes)
        return cls(sizes, sizes.cumsum() - sizes)

    @property
    def slices(self) -> list[slice]:
        return consecutive(self.sizes.tolist())

    def sums(self, values: Array) -> Array:
        """From a value for each member to one for each group."""
        return np.add.reduceat(values, self.firsts, axis=-1)

    def repeated(self, values: Array) -> Array:
        """From a value for each group to one for each member."""
        return values.repeat(self.sizes, axis=-1)


@attrs.frozen(eq=False)
class Gaps:
    """The treated units that have every outcome that a window needs, cohort by cohort."""

    cohorts: Sequence[Cohort]
    runs: Runs  # where each cohort lies in the arrays below
    units: Array  # positions in the panel
    weights: Array
    values: Array  # the gaps; or, with no comparison units, the mean changes themselves
    # The overall effect's error has a part from each side. With no comparison units, it has none.
    of_treated: Influence
    of_comparisons: Influence | None

    def by_cohort(self) -> Iterator[tuple[Cohort, slice]]:
        return zip(self.cohorts, self.runs.slices, strict=True)

    @property
    def overall(self) -> float:
        """Step 5."""
        return float(self.weights @ self.values / self.weights.sum())

    @cached_property
    def influence(self) -> Influence:
        """A unit can be on both sides, so the parts are added before they are squared."""
        assert self.of_comparisons is not None
        return self.of_treated + self.of_comparisons

    @property
    def has_lone_side(self) -> bool:
        """Whether the treated or the comparison units are in effect one, whose residual is zero."""
        assert self.of_comparisons is not None
        return min(self.of_treated.effective_units, self.of_comparisons.effective_units) < LONE


def gaps_of(panel: Panel, window: Window, variance: Variance) -> Gaps | None:
    """None if no treated unit has the outcomes that it needs."""
    if not window:
        return None
    members = np.concatenate([np.arange(c.units.start, c.units.stop) for c in window])
    changes = np.concatenate([_mean_change(panel, *pair) for pair in window.items()])
    is_known = ~np.isnan(changes)
    sizes = Runs.of([cohort.size for cohort in window]).sums(is_known)
    if not (cohorts := [cohort for cohort, size in zip(window, sizes, strict=True) if size]):
        return None
    units, values, runs = members[is_known], changes[is_known], Runs.of(sizes[sizes > 0])
    weights, of_comparisons = panel.weights[units], None

    if panel.has_comparisons:
        # Step 3, for each of a cohort's periods. Each counts for one over their number.
        design, periods = panel.design[:, units], Runs.of([len(window[c]) for c in cohorts])
        cells = [
            Cell(cohort, period, units[own])
            for cohort, own in zip(cohorts, runs.slices, strict=True)
            for period in window[cohort]
        ]
        loadings = runs.sums(design * weights) / weights.sum() / periods.sizes
        coefs, of_comparisons = fit_trends(panel, cells, periods.repeated(loadings).T, variance)

        # Step 4.
        mean_coefs = periods.sums(coefs.T) / periods.sizes
        values -= np.einsum("ki,ki->i", design, runs.repeated(mean_coefs))
    of_treated = variance.of_mean(units, weights, values)
    return Gaps(cohorts, runs, units, weights, values, of_treated, of_comparisons)


def _mean_change(panel: Panel, cohort: Cohort, periods: Sequence[int]) -> Array:
    outcomes = panel.outcomes[:, cohort.units]
    change: Array = sum(outcomes[t] for t in periods) / len(periods) - outcomes[cohort.base]
    return change


def own_controls(panel: Panel, units: Array) -> list[int]:
    """The rows of `Panel.design` that get a coefficient in a cohort: the constant, and each control
    that varies there apart from those before it."""
    if not panel.controls:
        return [0]
    x = panel.design[:, units] * np.sqrt(panel.weights[units])
    gram = x @ x.T
    return independent_in_order(gram, np.sqrt(gram.diagonal()))
