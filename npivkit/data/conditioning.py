"""Linear terms that cross-products cannot tell apart, though the data can.

A cubic in the calendar year keeps 1e-12 of its squared norm outside the span of the lower powers,
which is lost once the columns are multiplied. A QR factor of the columns does not square them. Such
a term is replaced by what the earlier ones leave of it, and reports undo the change.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.data.describe import Description
from npivkit.engine.columns import block_size
from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.engine.rows import Block, ChangedRows
from npivkit.engine.sample import LinearChange, Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable

CLOSE = 1e-5  # a term that keeps less of its squared norm is replaced
ROUNDING = 1e-14  # of the sizes of what cancels


def conditioned(
    sample: Sample, description: Description, computed: Collection[int], fixed: Collection[int]
) -> Sample:
    """The sample, with any such terms replaced. It costs a pass only if there may be some.

    `computed` holds the columns that a formula worked out, and `fixed` those to leave alone.
    """
    sides = [sample.regressors, sample.instruments or sample.regressors]
    terms = {v.column: v for side in sides for v in side if v.linear and v.scale}
    variables = [terms[column] for column in sorted(terms.keys() - set(fixed))]
    columns = [variable.column for variable in variables]
    scatter = description.scatter[np.ix_(columns, columns)]
    if len(columns) < 2 or Factor.of(scatter, np.sqrt(scatter.diagonal()), CLOSE).rank == len(
        columns
    ):
        return sample

    means = np.array([variable.mean for variable in variables])
    factor, fractions = sample.rows.sum(
        partial(_factor, columns, means), block_size(len(columns)), "rank"
    )
    # Stored decimals are rounded, so a near repeat among them is a repeat.
    is_exact = [c in computed or not count for c, count in zip(columns, fractions, strict=True)]
    places = [
        {i for i, side in enumerate(sides) if v.column in {o.column for o in side}}
        for v in variables
    ]
    upper = factor.upper / np.sqrt(description.weight)
    change = _change(upper, np.hypot(means, np.linalg.norm(upper, axis=0)), is_exact, places)
    changed = np.flatnonzero((change != np.eye(len(change))).any(axis=0))
    if not len(changed):
        return sample

    replaced = {columns[j] for j in changed}
    own = [v.column for v in sample.linear]
    linear_map = np.eye(len(own))
    shared = [j for j, column in enumerate(columns) if column in own]
    at = [own.index(columns[j]) for j in shared]
    linear_map[np.ix_(at, at)] = change[np.ix_(shared, shared)]

    def rescaled(side: Sequence[Variable]) -> tuple[Variable, ...]:
        return tuple(
            attrs.evolve(v, mean=0.0, scale=1.0) if v.column in replaced else v for v in side
        )

    targets, stated_means = [columns[j] for j in changed], np.array([v.mean for v in sample.linear])
    return attrs.evolve(
        sample,
        rows=ChangedRows(
            sample.rows, partial(_changed, columns, means, targets, change[:, changed])
        ),
        regressors=rescaled(sample.regressors),
        instruments=sample.instruments and rescaled(sample.instruments),
        dummies={j: dummy for j, dummy in sample.dummies.items() if j not in replaced},
        replaced={columns[j]: dict(zip(columns, change[:, j], strict=True)) for j in changed},
        linear_change=LinearChange(stated_means, linear_map) if own else None,
    )


def _change(
    upper: Array, sizes: Array, is_exact: Sequence[bool], places: Sequence[set[int]]
) -> Array:
    """An upper triangular matrix, from the centred terms to those that replace them."""
    change, independent = np.eye(upper.shape[1]), list[int]()
    for j, column in enumerate(upper.T):
        # Only terms that stand wherever this one does keep both sides' spans as they are.
        earlier = [i for i in independent if places[j] <= places[i]]
        others = upper @ change[:, earlier]
        norms = np.linalg.norm(others, axis=0)
        coef = np.linalg.lstsq(others / norms, column, rcond=None)[0] / norms
        combination = change[:, j] - change[:, earlier] @ coef
        left = np.linalg.norm(upper @ combination)
        share = (left / np.linalg.norm(column)) ** 2
        if left < ROUNDING * np.abs(combination) @ sizes or (share < TOLERANCE and not is_exact[j]):
            continue  # truly collinear, and the engine will leave it out
        independent.append(j)
        if share < CLOSE:
            change[:, j] = combination / left
    return change


@attrs.frozen(eq=False)
class _Upper:
    """The R of a QR factorisation. Those of two blocks add up to that of both."""

    upper: Array

    @classmethod
    def of(cls, rows: Array) -> _Upper:
        return cls(np.asarray(np.linalg.qr(rows, mode="r")))

    def __add__(self, other: _Upper) -> _Upper:
        return _Upper.of(np.vstack([self.upper, other.upper]))


def _factor(columns: Sequence[int], means: Array, block: Block) -> tuple[_Upper, Array]:
    values = np.column_stack([block.column(column) for column in columns])
    roots = 1.0 if block.weights is None else np.sqrt(block.weights)[:, None]
    fractions = np.count_nonzero(values != values.round(), axis=0)
    return _Upper.of((values - means) * roots), fractions


def _changed(
    columns: Sequence[int], means: Array, targets: Sequence[int], change: Array, block: Block
) -> Block:
    centred = np.column_stack([block.column(column) for column in columns]) - means
    result = list(block.columns)
    for target, values in zip(targets, (centred @ change).T, strict=True):
        result[target] = values
    return attrs.evolve(block, columns=tuple(result))
