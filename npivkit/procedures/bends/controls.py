"""Which controls may bend, and the sample in which they do."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
from scipy import linalg

from npivkit.engine import limits
from npivkit.engine.bends import HINGES, Bends, Hinges
from npivkit.engine.columns import block_size
from npivkit.engine.linalg import Factor
from npivkit.engine.rows import Block
from npivkit.engine.sample import LinearChange, Sample, linear_variable
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable

# Knots nearer the middle miss a bend in the tail of a skewed control.
KNOTS = (0.005, 0.05, 0.5, 0.95, 0.995)
MANY_VALUES = 10
SOME_ROWS = 20_000  # their quantiles serve a check
SPANNED = 1e-8  # a hinge goes if the others leave less of its squared norm


def may_bend(sample: Sample) -> list[Variable]:
    """The numeric controls that are not binary, with their values in some rows: one pass."""
    if not (controls := [v for v in _numeric_controls(sample) if not _has_two_values(v)]):
        return []
    some = partial(_some_rows, controls, SOME_ROWS / sample.nobs)
    values = np.sort(np.hstack(sample.rows.sum(some, block_size(1), "controls")))
    found = (attrs.evolve(v, ordered=own) for v, own in zip(controls, values, strict=True))
    return [variable for variable in found if variable.distinct > 2]


def has_many_values(control: Variable) -> bool:
    """Enough for `bend_controls=True` to give it a spline. With fewer, it is only checked."""
    return control.distinct >= MANY_VALUES


def knots_of(control: Variable, shares: Sequence[float]) -> Array:
    """Its quantiles. If ties would merge some, each distinct value counts once."""
    knots = control.quantile(shares)
    return knots if np.all(np.diff(knots) > 0) else np.quantile(np.unique(control.ordered), shares)


def hinges_of(control: Variable) -> Hinges:
    knots = knots_of(control, KNOTS)
    return Hinges(knots, bool(control.maximum - knots[2] > knots[2] - control.minimum))


def with_bends(sample: Sample, bent: Sequence[Variable], *, is_asked: bool) -> Sample:
    """The sample with the bends of some of `may_bend`'s as its last terms, on both sides.

    It takes one pass; and in a large sample, one for each control's quantiles.
    """
    if HINGES * len(bent) > limits.LINEAR_TERMS:
        raise NpivError(
            f"Bending {len(bent):,} controls would add {HINGES * len(bent):,} terms, past the "
            f"limit of {limits.LINEAR_TERMS:,}.",
            remedy='Leave `bend_controls` out, and bend those that need it, as in "bs(z, df=5)".',
        )
    controls = _numeric_controls(sample)
    columns = [variable.column for variable in controls]
    hinges = {columns.index(v.column): hinges_of(_at_all_rows(v, sample)) for v in bent}
    bends = _made_net(Bends(controls, hinges, np.empty(0), np.empty(0), is_asked), sample)
    wider, positions = sample.with_columns(bends.as_columns, bends.count)
    terms = tuple(linear_variable("a bend of the controls", column) for column in positions)
    if change := sample.linear_change:
        matrix = linalg.block_diag(change.matrix, np.eye(len(terms)))
        change = LinearChange(np.pad(change.means, (0, len(terms))), matrix)
    return attrs.evolve(
        wider,
        regressors=(*sample.regressors, *terms),
        instruments=sample.instruments and (*sample.instruments, *terms),
        linear_change=change,
        bends=bends,
    )


def with_hinges(sample: Sample, controls: Sequence[Variable]) -> tuple[Sample, list[Variable]]:
    """The sample with these controls' hinges as columns that no side has, and those columns."""
    hinges = {control.column: hinges_of(control) for control in controls}
    wider, columns = sample.with_columns(partial(_as_columns, hinges), HINGES * len(controls))
    return wider, [linear_variable("a hinge", column) for column in columns]


def _numeric_controls(sample: Sample) -> tuple[Variable, ...]:
    """A term that holds a smooth regressor is part of that one's effect, and no control."""
    moving = {position for terms in sample.linear_slopes.values() for position in terms}
    return tuple(
        v
        for position, v in enumerate(sample.typed_linear)
        if sample.is_exogenous(v) and v.scale
        if position not in moving and v.column not in sample.dummies
    )


def _has_two_values(v: Variable) -> bool:
    """Stricter than `is_binary`, which one wild value can make true of any variable."""
    return v.scale**2 >= (1 - 1e-10) * (v.mean - v.minimum) * (v.maximum - v.mean)


def _at_all_rows(control: Variable, sample: Sample) -> Variable:
    """A fit's knots must not depend on the order of the rows."""
    if len(control.ordered) == sample.nobs:
        return control
    column = control.column
    ordered, ranks = sample.rows.order_statistics(lambda block: block.column(column))
    return attrs.evolve(control, ordered=ordered, ranks=ranks)


def _made_net(bends: Bends, sample: Sample) -> Bends:
    """With its `means` and `matrix`: one pass."""
    split = len(bends.controls)
    size = block_size(split + HINGES * len(bends.hinges))
    weight, sums, squares = sample.rows.sum(partial(_sums, bends), size, "controls")
    means = sums / weight
    covariance = squares / weight - np.outer(means, means)
    norms, identity = np.sqrt(covariance.diagonal().clip(0)), np.eye(len(means))
    straight = Factor.of(covariance[:split, :split], norms[:split])
    net = identity[:, split:].copy()
    net[:split] = -straight.lift(straight.whiten(covariance[:split, split:]))
    matrix = Factor.of(net.T @ covariance @ net, norms[split:], SPANNED).whiten(net.T).T
    return attrs.evolve(bends, means=means, matrix=matrix)


def _some_rows(controls: Sequence[Variable], share: float, block: Block) -> list[Array]:
    rows = block.some(share)
    return [np.array([block.column(variable.column).take(rows) for variable in controls])]


def _as_columns(hinges: dict[int, Hinges], block: Block) -> list[Array]:
    return [one for column, own in hinges.items() for one in own(block.column(column))]


def _sums(bends: Bends, block: Block) -> tuple[float, Array, Array]:
    raw, weights = bends.raw(block.take(bends.controls)), block.relative_weights(1.0)
    return weights.sum(), weights @ raw, raw.T * weights @ raw
