"""Means, spreads and ranges of the numeric columns, as a sum over blocks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from npivkit.engine.products import gram
from npivkit.engine.rows import Block, Dummy, add
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix

SOME_ROWS = 96
LEAST_VALUES = 8  # of each column in those rows, to tell a function from a coincidence
STORED = 1e-5  # of a column's spread: the rounding of a file in single precision


@attrs.frozen(eq=False)
class Description:
    rows: int
    weight: float
    means: Array
    scatter: Array  # weighted cross-products about the means
    minima: Array
    maxima: Array
    some_rows: Array  # (rows, columns), evenly spaced
    cluster_weights: Array | None = None

    @classmethod
    def of(cls, levels: Sequence[int], block: Block) -> Description:
        """`levels` counts those of each of the block's categories."""
        values = np.stack([column for column in block.columns if isinstance(column, np.ndarray)])
        weights = np.ones(len(block)) if block.weights is None else block.weights
        total, low, high = weights.sum(), values.min(1), values.max(1)
        few = block.mapped(lambda arrays: map(_spaced, arrays))
        some = np.column_stack([few.column(j) for j in range(len(few.columns))])
        with np.errstate(over="ignore", invalid="ignore"):
            means = values @ weights / total
            values -= means[:, None]
            if not levels:
                weighted = values if block.weights is None else values * weights
                return cls(len(block), total, means, weighted @ values.T, low, high, some)
            ones = np.ones((len(block), 1))
            dummies = (
                BasisMatrix.local(ones, *pair)
                for pair in zip(block.categories, levels, strict=True)
            )
            scatter = gram(BasisMatrix.hstack([values.T, *dummies]).scale_rows(np.sqrt(weights)))
        own = slice(len(means), None)
        shares = scatter.diagonal()[own] / total
        scatter[own, own] -= total * np.outer(shares, shares)
        counts = np.concatenate(
            [np.bincount(c, minlength=k) for c, k in zip(block.categories, levels, strict=True)]
        )
        starts, stored = len(means) + np.cumsum([0, *levels]), itertools.count()
        places = [
            starts[c.category] + c.level if isinstance(c, Dummy) else next(stored)
            for c in block.columns
        ]
        return cls(
            len(block),
            total,
            np.r_[means, shares][places],
            scatter[np.ix_(places, places)],
            np.r_[low, counts == len(block)][places],
            np.r_[high, counts > 0][places],
            some,
        )

    def __add__(self, other: Description) -> Description:
        """Pool about the pooled mean, so that a large offset costs no precision."""
        weight = self.weight + other.weight
        share, gap = other.weight / weight, other.means - self.means
        with np.errstate(over="ignore", invalid="ignore"):
            between = np.outer(gap, gap) * (self.weight * share)
        return Description(
            self.rows + other.rows,
            weight,
            self.means + share * gap,
            self.scatter + other.scatter + between,
            np.minimum(self.minima, other.minima),
            np.maximum(self.maxima, other.maxima),
            _spaced(np.vstack([self.some_rows, other.some_rows])),
            add(self.cluster_weights, other.cluster_weights),
        )

    def are_duplicates(self, i: int, j: int) -> bool:
        """Whether one column is an affine function of the other."""
        return bool(self.duplicates_of(i, [j]))

    def duplicates_of(self, i: int, columns: Sequence[int]) -> list[int]:
        """Those of the columns that are affine functions of this one."""
        others = np.array(columns, np.intp)
        scales = np.sqrt(self.scatter[i, i]) * np.sqrt(self.scatter[others, others])
        return list(others[np.abs(self.scatter[i, others]) > (1 - 1e-13) * scales].tolist())

    def functions_of(self, j: int) -> set[int]:
        """The columns that are a cubic in this one, or affine in its log, root or exponential.

        It is judged on `some_rows`, and finds a square that was stored under a name of its own.
        """
        rows, x, varied = self.some_rows, self.some_rows[:, j], self._varied
        if j not in varied:
            return set()
        z, others = (x - x.mean()) / x.std(), rows[:, varied]
        with np.errstate(all="ignore"):
            return {
                int(column)
                for functions, targets in [
                    ([z, z**2, z**3], others),
                    ([np.log(x)], others),
                    ([np.sqrt(x)], others),
                    ([z], np.log(others)),
                ]
                if np.isfinite(functions).all()
                for column in varied[_are_spanned(targets, functions)]
            }

    def products_with(self, j: int) -> set[int]:
        """Likewise, the columns that are this one times another."""
        rows, varied = self.some_rows, self._varied
        if j not in varied:
            return set()
        factors = rows[:, np.ptp(rows, axis=0) > 0]
        with np.errstate(all="ignore"):
            parts = (rows[:, varied], factors, rows[:, [j]] * factors)
            own, *others = ((part - part.mean(0)) / part.std(0) for part in parts)
            alone, times = (np.abs(own.T @ one) / len(rows) > 1 - STORED**2 for one in others)
        # A column far from zero is nearly a constant, and any other would pass for its own product.
        is_product = (times & ~alone).any(axis=1)
        return set(varied[is_product].tolist())

    @cached_property
    def _varied(self) -> Array:
        changes = np.count_nonzero(np.diff(np.sort(self.some_rows, axis=0), axis=0), axis=0)
        return np.flatnonzero(changes >= LEAST_VALUES)


def _are_spanned(targets: Array, functions: Sequence[Array]) -> Array:
    """For each column of `targets`, whether it is a constant plus multiples of the functions."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(targets)), *functions]))[0]
    left = targets - basis @ (basis.T @ targets)
    are_spanned: Array = np.abs(left).max(axis=0) < STORED * targets.std(axis=0)
    return are_spanned


def _spaced(rows: Array) -> Array:
    spaced: Array = rows[np.linspace(0, len(rows) - 1, min(len(rows), SOME_ROWS)).astype(np.intp)]
    return spaced
