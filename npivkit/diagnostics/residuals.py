"""Checks of the residuals. Each costs a pass, and only where it could apply."""

from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.diagnostics.exogeneity import NEARLY_ALL
from npivkit.diagnostics.remedies import FEW_VALUES, or_second_rule
from npivkit.diagnostics.variance import FEW_CLUSTERS
from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import values_at
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.procedures.defaults import splines
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.residuals import Residuals

ROWS_PER_VALUE = 10
LEAST_VALUES = 8  # a cubic, and as many again to judge it by
LEVEL = 0.001
LEAST_EXCESS = 2  # how many times its expected size the scatter of the values' means must be
HEAVY_KURTOSIS = 20
FAR = 6  # residual standard deviations; normal errors stay within it


class SharedErrors(Note):
    """A regressor takes few values, and the mean outcomes at them scatter too much about a smooth
    curve. Rows with one value may share an error, as the pupils of a school do, and the band is
    then too narrow.

    Cluster on the groups that share the error; or on the regressor itself, if it is exogenous.
    """

    code, severity = "shared-errors", "caution"


class HeavyErrors(Note):
    """The residuals have very heavy tails, and the rule chose a flexible curve. Its wiggles may
    come from a few huge errors.

    Compare with a fit of the outcome's arcsinh, or with `selection="bayes"`.
    """

    code, severity = "heavy-errors", "caution"


def shared_errors(fit: Estimate) -> Iterator[Note]:
    """Rows with the same X may share part of their error, as pupils of a school do."""
    sample = fit.sample
    for axis, variable in enumerate(sample.smooth if not sample.clusterings else ()):
        count = variable.distinct
        if not LEAST_VALUES <= count <= min(FEW_VALUES, sample.nobs / ROWS_PER_VALUE):
            continue
        statistic, freedom = _scatter_of_means(fit, axis)
        if statistic > LEAST_EXCESS * freedom and chdtrc(freedom, statistic) < LEVEL:
            remedy = "Pass the grouping, or the variable itself, as `cluster`."
            if _has_its_own_error(variable, fit):
                remedy = (
                    "If it is measured for groups, pass those as `cluster`. It is endogenous, so "
                    "do not cluster on its values. If the rows are independent, the curve is rough."
                )
            elif count < FEW_CLUSTERS[True]:
                remedy = (
                    "The values are too few to cluster on. If finer groups share those errors, "
                    "pass them as `cluster`; if not, read the curve as a smoothed summary."
                )
            yield SharedErrors(
                f"Rows with the same `{variable.name}` may share errors.",
                f"`{variable.name}` takes only {count} values, and their mean outcomes scatter "
                f"about a smooth curve {statistic / freedom:.1f} times as much as independent "
                "errors explain. Either the curve is rough, or the bands are too narrow.",
                remedy,
            )


def _has_its_own_error(variable: Variable, fit: Estimate) -> bool:
    """Whether the instruments leave much of it unexplained.

    The errors then do not average zero at each of its values, as they must in a cluster.
    """
    pairs = zip(fit.sample.endogenous, fit.typed_strengths, strict=True)
    return any(x is variable and not one.partial_r2 > NEARLY_ALL for x, one in pairs)


def _scatter_of_means(fit: Estimate, axis: int) -> tuple[float, int]:
    """A chi-square statistic, and its degrees of freedom.

    It compares the mean of Y at each value, net of the other terms, with a spline that has half as
    many functions as there are values. That spline also takes up what endogeneity adds to a mean.
    """
    sample, variable = fit.sample, fit.sample.smooth[axis]
    values = np.unique(variable.ordered)
    by_value = partial(_sums_by_value, Residuals.of(fit, fit.curve.coef), variable.column, values)
    weight, total, of_squares, of_firsts, of_seconds = sample.rows.sum(
        by_value, _block_size(fit), "residuals"
    )
    means = total / weight
    within = np.maximum(of_seconds - 2 * means * of_firsts + means**2 * of_squares, 0.0)
    # A value with few rows shows too little variance, so none gets less than the average.
    pooled = max(within.sum() / of_squares.sum(), 1e-6)
    errors = np.sqrt(np.maximum(within, pooled * of_squares)) / weight

    points = np.tile([v.mean for v in sample.smooth], (len(values), 1))
    points[:, axis] = values
    means += fit.curve.basis(points, fit.whole_curve) @ fit.curve.coef
    each_once = attrs.evolve(variable, ordered=values, ranks=None)
    spline = splines(3).sieve([each_once], len(values) // 2 - 3)
    design = values_at(spline, values[:, None]).toarray() / errors[:, None]
    left = means / errors - design @ np.linalg.lstsq(design, means / errors, rcond=None)[0]
    return float(left @ left), len(values) - spline.size


def heavy_errors(fit: Estimate) -> Iterator[Note]:
    """A few huge errors can pass for wiggles, and carry a rule far up its ladder."""
    if fit.chosen < 2:
        return
    sample, curve = fit.sample, fit.predict(fit.grid, fit.whole_curve)
    coefs = [candidate.coef for candidate in fit.curves.candidates]
    spread = np.sqrt(fit.system.squared_residuals(coefs)[fit.chosen] / sample.nobs) * sample.unit
    beyond = max(sample.outcome.maximum - curve.max(), curve.min() - sample.outcome.minimum)
    if beyond <= FAR * spread or spread <= 1e-6 * sample.unit:
        return
    powers = partial(_sums_of_powers, Residuals.of(fit, fit.curve.coef))
    weight, second, fourth = sample.rows.sum(powers, _block_size(fit), "residuals")
    if (kurtosis := weight * fourth / second**2) > HEAVY_KURTOSIS:
        yield HeavyErrors(
            f"J = {fit.level.dim} may come from heavy-tailed errors, and not from the curve.",
            f"The residuals have a kurtosis of {kurtosis:.0f}, where normal ones have 3.",
            f"Compare with a fit of `np.arcsinh({sample.outcome.name})`{or_second_rule(fit)}",
        )


def _block_size(fit: Estimate) -> int:
    return block_size(fit.system.moments.prototype.columns.width)


def _sums_by_value(residuals: Residuals, column: int, values: Array, block: Block) -> Array:
    u, w = residuals(block)
    codes = values.searchsorted(block.column(column))
    terms = (w, w * u, w**2, w**2 * u, (w * u) ** 2)
    return np.array([np.bincount(codes, term, len(values)) for term in terms])


def _sums_of_powers(residuals: Residuals, block: Block) -> Array:
    u, w = residuals(block)
    squares = u * u
    return np.array([w.sum(), w @ squares, w @ (squares * squares)])
