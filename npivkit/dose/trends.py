"""Step 3: among the comparison units, regress Y(t) - Y(base) on a constant and the controls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npivkit.dose.panel import Cohort, Panel
from npivkit.dose.variance import Influence, Variance
from npivkit.engine.linalg import TOLERANCE, independent_in_order
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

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
    scores, pulls = np.zeros((2, most))
    step = max(1, ENTRIES_AT_ONCE // (most * len(panel.design)))
    for first in range(0, len(cells), step):
        batch = slice(first, first + step)
        own_coefs, own_pulls, residuals = _regressions(
            panel, cells[batch], sizes[batch], loadings[batch], variance
        )
        coefs.append(own_coefs)
        units = slice(residuals.shape[1])
        scores[units] -= np.einsum("ci,ci->i", own_pulls, residuals)
        pulls[units] += own_pulls.sum(axis=0)
    return np.concatenate(coefs), variance.influence(slice(most), scores, pulls**2)


def _regressions(
    panel: Panel, cells: Sequence[Cell], sizes: Array, loadings: Array, variance: Variance
) -> tuple[Array, Array, Array]:
    """Weighted least squares for a few cells, each on the first `sizes` units.

    Returns:
        The (cells, 1 + controls) coefficients. Then two (cells, units) arrays, whose product is a
        unit's part in the error of `loadings` times the coefficients: its pull, and its corrected
        residual. Both are zero for a unit that does not serve.
    """
    units = slice(sizes.max())
    outcomes = panel.outcomes[:, units]
    changes = outcomes[[c.period for c in cells]] - outcomes[[c.cohort.base for c in cells]]
    serves = ~np.isnan(changes) & (np.arange(units.stop) < sizes[:, None])
    roots = np.sqrt(panel.weights[units]) * serves
    y, x = np.where(serves, changes, 0.0) * roots, panel.design[:, units] * roots[:, None]

    whiteners = _whiteners(panel, cells, x @ x.swapaxes(1, 2))
    z = np.einsum("cjk,cki->cji", whiteners, x, optimize=len(panel.design) > 1)
    fitted = np.einsum("cji,ci->cj", z, y)
    residuals = y - np.einsum("cj,cji->ci", fitted, z)
    on_z = np.einsum("cjk,ck->cj", whiteners, loadings)
    return (
        np.einsum("cj,cjk->ck", fitted, whiteners),
        np.einsum("cj,cji->ci", on_z, z),
        variance.corrected(z, residuals, units),
    )


def _whiteners(panel: Panel, cells: Sequence[Cell], grams: Array) -> Array:
    """For each Gram matrix X'X, the R for which X R' has columns that are orthonormal, or zero."""
    if not panel.controls:
        return np.asarray(grams**-0.5)
    values, vectors = np.linalg.eigh(grams)
    is_kept = values > TOLERANCE * values[:, -1:]
    for j in np.flatnonzero(~is_kept.all(axis=1)).tolist():
        _require_predictable(panel, cells[j], grams[j], vectors[j][:, ~is_kept[j]])
    whiteners: Array = vectors / np.sqrt(np.where(is_kept, values, np.inf))[:, None, :]
    return whiteners.swapaxes(1, 2)


def _require_predictable(panel: Panel, cell: Cell, gram: Array, flat: Array) -> None:
    """`flat` has the combinations of the controls that are zero for every comparison unit."""
    x = panel.design[:, cell.treated]
    if np.sum((flat.T @ x) ** 2) <= 100 * TOLERANCE * np.sum(x**2):
        return
    both = gram + x @ x.T
    alone, together = (independent_in_order(g, np.sqrt(g.diagonal())) for g in (gram, both))
    name = panel.controls[min(set(together) - set(alone), default=together[-1]) - 1]
    count, periods = len(alone), panel.periods
    raise UnpredictableError(
        f"The trend of the cohort that starts in {periods[cell.cohort.start]} cannot be predicted "
        f"in {periods[cell.period]}: its units differ in `{name}` as no comparison units do. Those "
        f"identify {count} of the {len(together)} coefficients.",
        remedy="Leave that control out, merge its rare categories, or shorten `horizons`.",
    )
