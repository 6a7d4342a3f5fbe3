"""The check that no instrument is the regressor's mean over the other rows of a group.

Within a group, such a mean falls exactly as the row's own X rises. So with the rows in the order of
W, X is a sawtooth: it falls along each group, and jumps up to the next. With an ordinary instrument
it rises as often as it falls, even where groups share a shock. The groups need not be known.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from npivkit.diagnostics.exogeneity import NEARLY_ALL
from npivkit.engine.columns import Columns, block_size
from npivkit.engine.linalg import Factor
from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate

MOST_INSTRUMENTS = 10
OUTER_ROWS = 1_000  # at each end of W, where groups lie apart and a spline can follow one
LAGS = 3
LEAST_VALUES = 50
LEAST_Z = 4.5


class LeaveOutMean(Note):
    """An instrument looks like the regressor's mean over the other rows of a group, such as a
    judge's other cases. Its splines recover each row's own error, and pull the curve towards least
    squares.

    Report the line, which is unharmed. For a curve, take each group's mean from a separate sample.
    """

    code, severity = "leave-out-mean", "unreliable"


def leave_out_mean(fit: Estimate) -> Iterator[Note]:
    """One light pass."""
    sample = fit.sample
    instruments = [v for v in sample.as_typed.excluded if not v.linear and not v.is_binary]
    if not method_of(fit).fits_curve or not 0 < len(instruments) <= MOST_INSTRUMENTS:
        return
    share, moments = min(OUTER_ROWS / sample.nobs, 0.5), fit.system.joint
    limits = {w.column: w.quantile([share, 1 - share]) for w in instruments}
    outer = partial(_outer_rows, limits, sample.endogenous, moments.columns, _net_regressors(fit))
    found = sample.rows.sum(outer, block_size(1), "instruments")
    for w, parts in zip(instruments, found, strict=True):
        values, *columns = np.hstack(parts)
        for j, own in enumerate(columns):
            j %= len(sample.endogenous)
            z = abs(_sawtooth(values, own))
            # Where W all but determines X, any curved first stage gives long runs.
            if z > LEAST_Z and not method_of(fit).strengths(fit)[j].partial_r2 > NEARLY_ALL:
                yield _note(w, sample.endogenous[j])
                return


def _note(w: Variable, x: Variable) -> Note:
    return LeaveOutMean(
        f"`{w.name}` looks like a leave-out mean of `{x.name}`, which biases a curve.",
        "Within a group it moves exactly against each row's own value. A flexible first stage "
        "finds that, and the curve drifts towards least squares.",
        'Use `method="linear"`; or, for a curve, take each group\'s mean from other rows than '
        "those that you fit, as in a split sample.",
    )


def _net_regressors(fit: Estimate) -> Array | None:
    """The endogenous regressors net of the controls and effects, on [A | D], if there are any."""
    sample, moments = fit.sample, fit.system.joint
    controls = moments.columns.linear_terms([v for v in sample.linear if sample.is_exogenous(v)])
    if not controls.size and not sample.effect_levels:
        return None
    x = np.eye(moments.columns.size)[
        :, list(map(moments.columns.plain_position, sample.endogenous))
    ]
    if controls.size:
        products = controls.T @ moments.whole_gram
        factor = Factor.of(products @ controls, np.sqrt(moments.raw.diagonal() @ controls**2))
        x -= controls @ factor.lift(factor.whiten(products @ x))
    return moments.net_of_effects(x)


def _outer_rows(
    limits: dict[int, Array],
    regressors: Sequence[Variable],
    columns: Columns,
    net: Array | None,
    block: Block,
) -> tuple[list[Array], ...]:
    """For each instrument: its outer values, and the regressors there, as they are and net.

    Researchers average either.
    """
    found = []
    for column, (low, high) in limits.items():
        w = block.column(column)
        some = block.at(np.flatnonzero((w < low) | (w > high)))
        x = some.take(regressors)
        if net is not None:
            x = np.hstack([x, columns.unweighted(some).combine(net) if len(some) else x])
        found.append([np.vstack([some.column(column), x.T])])
    return tuple(found)


def _sawtooth(w: Array, x: Array) -> float:
    """The rises less the falls of X's residual between near neighbours in W, as a z-statistic."""
    order = np.argsort(w)
    w, x = w[order], x[order]
    # Rows that tie on W have no order. They count once if they tie on X too, and otherwise not.
    starts = np.flatnonzero(np.diff(w, prepend=-np.inf))
    if len(starts) < LEAST_VALUES:
        return 0.0
    kept = starts[np.maximum.reduceat(x, starts) == np.minimum.reduceat(x, starts)]
    if len(kept) < LEAST_VALUES:
        return 0.0
    w, x = w[kept] - w[kept].mean(), x[kept]
    residuals = x - w * (w @ x) / (w @ w)
    # Where X stays the same, only the line that was taken from it would give the step a sign.
    steps = [
        np.sign(residuals[lag:] - residuals[:-lag]) * (x[lag:] != x[:-lag])
        for lag in range(1, LAGS + 1)
    ]
    return float(sum(own.sum() for own in steps) / np.sqrt(sum(map(len, steps)) / 3))
