"""Step 3: among the comparison units, regress Y(t) - Y(base) on a constant and the controls.

Let X hold those columns and u the errors, both times the roots of the weights. The overall effect
has the term -l'b, where b is this regression's coefficients and l is its `loadings`. So it errs by
-a'u, with a = X (X'X)^-1 l. We call a unit's entry of a its pull.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.dose.panel import Cohort, Panel
from npivkit.dose.variance import Influence, Variance
from npivkit.engine.linalg import TOLERANCE, independent_in_order
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.text.lists import counted

ENTRIES_AT_ONCE = 2**16  # small regressions are run together, to spare the interpreter's time


class Cell(NamedTuple):
    """One regression: that of a cohort's comparison units in one period."""

    cohort: Cohort
    period: int
    treated: Array  # the units that its trend is predicted for


class UnpredictableError(NpivError):
    """A control varies among the treated in a way that it does not among their comparisons."""


def fit_trends(
    panel: Panel, cells: Sequence[Cell], loadings: Array, variance: Variance
) -> tuple[Array, Influence]:
    """The (cells, 1 + controls) coefficients; and the comparisons' part in the overall effect.

    Args:
        loadings: (cells, 1 + controls). The overall effect falls by these times the coefficients.
    """
    sizes = np.array([cell.cohort.comparisons[cell.period] for cell in cells])
    most, coefs = int(sizes.max()), []
    scores, pulls, unseen = np.zeros((3, most))
    step = max(1, ENTRIES_AT_ONCE // (most * len(panel.design)))
    for first in range(0, len(cells), step):
        batch = slice(first, first + step)
        found = _regressions(panel, cells[batch], sizes[batch], loadings[batch])
        coefs.append(found.coefs)
        units = slice(sizes[batch].max())
        residuals = variance.corrected(found.z, found.residuals, units)
        scores[units] -= np.einsum("ci,ci->i", found.pulls, residuals)
        # A unit's changes share periods, so its errors in all the cells are taken to move as one.
        pulls[units] += found.pulls.sum(axis=0)
        if panel.controls:  # as where a category has one comparison unit
            unseen[units] += variance.fitted_exactly(found.z, found.pulls, units).sum(axis=0)
    influence = variance.influence(slice(most), scores, pulls**2)
    if panel.controls:
        influence = attrs.evolve(influence, unseen=_unseen(unseen**2, cells, variance))
    return np.concatenate(coefs), influence


def _unseen(expected: Array, cells: Sequence[Cell], variance: Variance) -> float:
    """`Influence.unseen`. Treated units in the same cluster show that noise, in their own gaps."""
    by_cluster = variance.summed(slice(len(expected)), expected)
    if variance.clusters is not None:
        for cell in cells:
            by_cluster[variance.clusters[cell.treated]] = 0.0
    return float(by_cluster.sum())


class _Regressions(NamedTuple):
    """A unit that does not serve in a cell has zeros there."""

    coefs: Array  # (cells, 1 + controls)
    z: Array  # (cells, 1 + controls, units): the hat matrix is Z'Z
    residuals: Array  # (cells, units)
    pulls: Array  # (cells, units)


def _regressions(
    panel: Panel, cells: Sequence[Cell], sizes: Array, loadings: Array
) -> _Regressions:
    """Weighted least squares for a few cells, each on the first `sizes` units."""
    units = slice(sizes.max())
    outcomes = panel.outcomes[:, units]
    changes = outcomes[[c.period for c in cells]] - outcomes[[c.cohort.base for c in cells]]
    serves = ~np.isnan(changes) & (np.arange(units.stop) < sizes[:, None])
    roots = np.sqrt(panel.weights[units]) * serves
    y, x = np.where(serves, changes, 0.0) * roots, panel.design[:, units] * roots[:, None]

    # With R'R = (X'X)^-1 and Z = R X': b = R'Z y, the fit is Z'Z y, and a = Z'R l.
    r = _inverse_roots(panel, cells, x @ x.swapaxes(1, 2))
    z = np.einsum("cjk,cki->cji", r, x, optimize=bool(panel.controls))
    zy, rl = np.einsum("cji,ci->cj", z, y), np.einsum("cjk,ck->cj", r, loadings)
    return _Regressions(
        coefs=np.einsum("cj,cjk->ck", zy, r),
        z=z,
        residuals=y - np.einsum("cj,cji->ci", zy, z),
        pulls=np.einsum("cj,cji->ci", rl, z),
    )


def _inverse_roots(panel: Panel, cells: Sequence[Cell], grams: Array) -> Array:
    """R, for each X'X. Where that is singular, some rows of R are zero."""
    if not panel.controls:
        return np.asarray(grams**-0.5)
    values, vectors = np.linalg.eigh(grams)
    is_kept = values > TOLERANCE * values[:, -1:]
    for j in np.flatnonzero(~is_kept.all(axis=1)).tolist():
        _require_predictable(panel, cells[j], grams[j], vectors[j][:, ~is_kept[j]])
    roots: Array = vectors / np.sqrt(np.where(is_kept, values, np.inf))[:, None, :]
    return roots.swapaxes(1, 2)


def _require_predictable(panel: Panel, cell: Cell, gram: Array, flat: Array) -> None:
    """`flat` has the combinations of the controls that are zero for every comparison unit."""
    x = panel.design[:, cell.treated]
    is_beyond = np.sum((flat.T @ x) ** 2, axis=0) > 100 * TOLERANCE * np.sum(x**2, axis=0)
    if not is_beyond.any():
        return
    both = gram + x @ x.T
    alone, together = (independent_in_order(g, np.sqrt(g.diagonal())) for g in (gram, both))
    name = panel.controls[min(set(together) - set(alone), default=together[-1]) - 1]
    start, period = panel.periods[cell.cohort.start], panel.periods[cell.period]
    remedy = "Leave that control out, make it coarser, or drop those units."
    if cell.period > cell.cohort.start:
        remedy += " Or choose `horizons` that end sooner."
    raise UnpredictableError(
        f"No trend up to {period} can be predicted for {counted(is_beyond.sum(), 'unit')} of the "
        f"cohort that starts in {start}. They differ in `{name}` as no comparison units do.",
        remedy=remedy,
    )
