"""Columns that are worked out from a regression's moments, whenever a block is read."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Columns
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample, linear_variable
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable

SHARES = np.arange(1, 200) / 200
SNAP = 2.0**36


@attrs.frozen(eq=False)
class Functions:
    """Combinations of a wide matrix and its dummies. Workers receive it, so it holds no rows."""

    columns: Columns
    coef: Array  # (columns + L, functions), as from `Moments.net_of_effects`

    def __call__(self, block: Block) -> Array:
        """(rows, functions), with no weights."""
        return self.columns.unweighted(block).combine(self.coef)

    def as_columns(self, block: Block) -> list[Array]:
        return list(self(block).T.copy())


@attrs.frozen(eq=False)
class Factored:
    """Functions as `rows` times `coef`, so that a sum over rows can meet `coef` once, at its end.

    Functions of many judges are dense, though a row has one dummy. So the rows are the wide
    matrix and its dummies, unless the functions are much fewer than a row's numbers there.
    """

    rows: Callable[[Block], BasisMatrix]  # with no weights
    width: int  # how many numbers each of those holds
    coef: Array  # (their columns, functions)

    @classmethod
    def of(cls, functions: Functions) -> Factored:
        count, prototype = functions.coef.shape[1], functions.columns.prototype()
        width = prototype.with_dummies.width
        if 2 * count > width:
            return cls(partial(_wide_rows, functions.columns), width, functions.coef)
        return cls(partial(_dense_rows, functions), count, np.eye(count))


def _wide_rows(columns: Columns, block: Block) -> BasisMatrix:
    return columns.unweighted(block).with_dummies


def _dense_rows(functions: Functions, block: Block) -> BasisMatrix:
    return BasisMatrix.of(functions(block))


def snapped(values: Array) -> Array:
    """Rounded to about 1e-11. A matrix product may round equal rows apart, and knots need ties."""
    return np.rint(values * SNAP) / SNAP


def smooth_variable(name: str, column: int, sample: Sample) -> Variable:
    """The `Variable` of a generated column that gets splines. Its quantiles cost one pass.

    Its mean and scale only standardise it, so those of its quantiles serve.
    """
    ordered, ranks = sample.rows.order_statistics(lambda block: block.column(column))
    low, high = float(ordered[0]), float(ordered[-1])
    variable = attrs.evolve(
        linear_variable(name, column),
        linear=False,
        minimum=low,
        maximum=high,
        ordered=ordered,
        ranks=ranks,
    )
    quantiles = variable.quantile(SHARES)
    return attrs.evolve(
        variable, mean=float(quantiles.mean()), scale=float(quantiles.std()) or high - low
    )
