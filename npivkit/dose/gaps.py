"""Steps 3 to 5: each treated unit's gap from its predicted trend, and the mean of the gaps."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

from npivkit.dose.panel import Cohort, Panel
from npivkit.dose.trends import Cell, fit_trends
from npivkit.dose.variance import Influence, Variance
from npivkit.dose.windows import Window
from npivkit.engine.linalg import independent_in_order
from npivkit.kernel.arrays import Array, consecutive


@attrs.frozen(eq=False)
class Gaps:
    """The treated units that have every outcome that a window needs, cohort by cohort."""

    cohorts: Mapping[Cohort, slice]  # where each lies in the arrays below
    units: Array  # positions in the panel
    weights: Array
    values: Array  # the gaps; or, with no comparison units, the mean changes themselves
    # The overall effect's error has a part from each side. With no comparison units, it has none.
    of_treated: Influence
    of_comparisons: Influence | None

    @property
    def overall(self) -> float:
        """Step 5."""
        return float(self.weights @ self.values / self.weights.sum())

    @property
    def influence(self) -> Influence:
        """A unit can be on both sides, so the parts are added before they are squared."""
        assert self.of_comparisons is not None
        return self.of_treated + self.of_comparisons


def gaps_of(panel: Panel, window: Window, variance: Variance) -> Gaps | None:
    """None if no treated unit has the outcomes that it needs."""
    members, changes = {}, []
    for cohort, periods in window.items():
        outcomes = panel.outcomes[:, cohort.units]
        change = outcomes[periods].sum(axis=0) / len(periods) - outcomes[cohort.base]
        (known,) = np.nonzero(~np.isnan(change))
        if len(known):
            members[cohort] = cohort.units.start + known
            changes.append(change[known])
    if not members:
        return None
    cohorts = dict(zip(members, consecutive(map(len, changes)), strict=True))
    units, values = np.concatenate(list(members.values())), np.concatenate(changes)
    weights, of_comparisons = panel.weights[units], None

    if panel.has_comparisons:
        design, shares = panel.design[:, units], weights / weights.sum()
        cells = []
        for cohort, own in cohorts.items():
            loading = design[:, own] @ shares[own] / len(window[cohort])
            cells += [Cell(cohort, period, units[own], loading) for period in window[cohort]]
        coefs, of_comparisons = fit_trends(panel, cells, variance)

        # Step 4.
        own_cells = consecutive(len(window[cohort]) for cohort in cohorts)
        for own, rows in zip(cohorts.values(), own_cells, strict=True):
            values[own] -= coefs[rows].sum(axis=0) @ design[:, own] / len(coefs[rows])
    of_treated = variance.of_mean(units, weights, values)
    return Gaps(cohorts, units, weights, values, of_treated, of_comparisons)


def own_controls(panel: Panel, units: Array) -> list[int]:
    """The rows of `Panel.design` that get a coefficient in a cohort: the constant, and each control
    that varies there apart from those before it."""
    if not panel.controls:
        return [0]
    x = panel.design[:, units] * np.sqrt(panel.weights[units])
    gram = x @ x.T
    return independent_in_order(gram, np.sqrt(gram.diagonal()))
