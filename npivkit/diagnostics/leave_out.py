"""The check that no instrument is the regressor's mean over the other rows of a group.

Within a group, such a mean falls exactly as the row's own X rises. So with the rows in the order of
W, X is a sawtooth: it falls along each group, and jumps up to the next. With an ordinary instrument
it rises as often as it falls, even where groups share a shock. The groups need not be known.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from npivkit.diagnostics.exogeneity import NEARLY_ALL
from npivkit.engine.rows import Block, WatchedRows
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods import Method, method_of
from npivkit.procedures.estimate import Estimate

MOST_INSTRUMENTS = 10
OUTER_ROWS = 1_000  # at each end of W, where groups lie apart and a spline can follow one
LAGS = 3
LEAST_VALUES = 50
LEAST_Z = 4.5
SAME_MEAN = 0.02  # of X's standard deviation, between W's mean and X's, or zero
SLOPES = (0.2, 1.3)  # of X on a mean of X, which is the share of that mean that is not noise
STRAIGHT, LEAST_STRAIGHT = 0.001, 0.03  # how alike two slopes are, and the share of pairs that are


class LeaveOutMean(Note):
    """An instrument looks like the regressor's mean over the other rows of a group, such as a
    judge's other cases. Its splines recover each row's own error, and pull the curve towards least
    squares.

    Report the line, which is unharmed. For a curve, take each group's mean from a separate sample.
    """

    code, severity = "leave-out-mean", "unreliable"


def watching_instruments(sample: Sample, method: Method) -> WatchedRows:
    """The sample's rows, whose next pass also keeps those at each instrument's ends."""
    share = min(OUTER_ROWS / sample.nobs, 0.5)
    limits = {w.column: w.quantile([share, 1 - share]) for w in _suspects(sample, method)}
    return WatchedRows(sample.rows, partial(_outer_rows, limits))


def leave_out_mean(fit: Estimate, rows: WatchedRows) -> Iterator[Note]:
    """It reads no row but those that `watching_instruments` kept."""
    sample, method = fit.sample.as_typed, method_of(fit)
    for w, blocks in zip(_suspects(sample, method), rows.seen, strict=True):
        for j, x in enumerate(sample.endogenous):
            if not x.linear and _is_mean_of(w, x, blocks, fit):
                # Where W all but determines X, any curved first stage gives long runs.
                strength = method.strengths(fit)[j]
                if not strength.partial_r2 > NEARLY_ALL:
                    yield _note(w, x)


def _is_mean_of(w: Variable, x: Variable, blocks: Sequence[Block], fit: Estimate) -> bool:
    """Researchers average the regressor itself, or what the controls leave of it."""
    values, plain = (np.concatenate([block.column(v.column) for block in blocks]) for v in (w, x))
    gap, centred = min(abs(w.mean - x.mean), abs(w.mean)), values - w.mean
    low, high = np.multiply(SLOPES, centred @ centred)
    is_on_scale = gap < SAME_MEAN * x.scale and low < centred @ (plain - x.mean) < high
    forms = [plain, *_net_of_controls(x, blocks, fit)]
    return any(_is_a_sawtooth(values, form, is_on_scale) for form in forms)


def _suspects(sample: Sample, method: Method) -> list[Variable]:
    """A line has none, since such a mean does it no harm."""
    found = [w for w in sample.excluded if not w.linear and not w.is_binary]
    return found if method.fits_curve and len(found) <= MOST_INSTRUMENTS else []


def _outer_rows(limits: dict[int, Array], block: Block) -> tuple[list[Block], ...]:
    """For each of `_suspects`, in that order."""
    outer = (
        (block.column(j) < low) | (block.column(j) > high) for j, (low, high) in limits.items()
    )
    return tuple([block.at(np.flatnonzero(rows))] for rows in outer)


def _net_of_controls(x: Variable, blocks: Sequence[Block], fit: Estimate) -> Iterator[Array]:
    """Its residuals at these rows, in any units, if there are controls or effects."""
    sample, moments = fit.sample, fit.system.joint
    controls = [v for v in sample.typed_linear if sample.is_exogenous(v)]
    controls = list(filter(moments.columns.linear.has, controls))
    if not controls and not sample.effect_levels:
        return
    columns, coef = moments.columns, np.zeros(len(controls))
    terms, position = columns.linear_terms(controls), columns.plain_position(x)
    if controls:
        factor, products = moments.least_squares_on(terms)
        coef = factor.lift(factor.whiten(products[:, position]))
    tables = []
    if moments.effects is not None:
        effects = moments.effects[:, position] - moments.effects @ (terms @ coef)
        tables = [effects[own] for own in consecutive(sample.effect_levels)]

    def net(block: Block) -> Array:
        scale = columns.plain[position - columns.outcome].scale or 1.0
        held = sum(table[codes] for table, codes in zip(tables, block.effects, strict=True))
        return np.asarray(block.column(x.column) / scale - block.take(controls) @ coef - held)

    yield np.concatenate(list(map(net, blocks)))


def _note(w: Variable, x: Variable) -> Note:
    return LeaveOutMean(
        f"`{w.name}` looks like a leave-out mean of `{x.name}`, which biases a curve.",
        "Within a group it moves exactly against each row's own value. A flexible first stage "
        "finds that, and the curve drifts towards least squares.",
        'Use `method="linear"`; or, for a curve, take each group\'s mean from other rows than '
        "those that you fit, as in a split sample.",
    )


def _is_a_sawtooth(w: Array, x: Array, is_on_scale: bool) -> bool:
    """Whether X steps against its trend too often, between near neighbours in W.

    A panel's units can do that too, if W hardly moves within them. So the teeth must also be
    straight; unless W `is_on_scale` for a mean of X, since it may have been stored rounded.
    """
    w, places, counts = np.unique(w, return_inverse=True, return_counts=True)
    if len(w) < LEAST_VALUES:
        return False
    # Rows that tie on W have no order, so they count as one.
    x, half = np.bincount(places, x) / counts, len(w) // 2
    against = -np.sign(np.sign(x[-half:] - x[:half]).sum()) * x
    steps = np.concatenate([np.sign(against[lag:] - against[:-lag]) for lag in range(1, LAGS + 1)])
    # Each row has as many neighbours before it as after, which leaves a sign a variance of 1/3.
    if steps.sum() <= LEAST_Z * np.sqrt(len(steps) / 3):
        return False
    slopes = np.diff(against) / np.diff(w)
    in_a_tooth = (slopes[1:] > 0) & (slopes[:-1] > 0)
    is_straight = np.isclose(slopes[1:], slopes[:-1], rtol=STRAIGHT, atol=0) & in_a_tooth
    return bool(is_on_scale or is_straight.sum() > LEAST_STRAIGHT * in_a_tooth.sum())
