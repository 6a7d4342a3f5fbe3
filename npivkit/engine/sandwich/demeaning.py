"""What fixed effects add to the sandwich of `cells`, without forming any row's full scores.

Row i's score j is u_j (T_j'b + F_j'd), with d its dummies. For a pair j <= k, let Z be the sum of
u_j u_k d b', and N that of u_j u_k d d'. The terms that hold d then come to

    T_k'Z'F_j + F_k'(Z T_j + N F_j).

The rows are sorted by the largest set of effects, so a block meets few levels, and Z is short.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine.columns import Evaluated
from npivkit.engine.products import group_matrix, renumbered
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.stack import Stack
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix

TABLE_COST = 300  # of a row's entries in one pair's tables, in dense multiply-adds
SCANNED = 8  # positions for each entry; with more, sorting finds those in use sooner than counting


def is_cheaper(stack: Stack, sample: Sample) -> bool:
    """Whether these tables cost less than forming each row's scores in full."""
    levels, count = sum(sample.effect_levels), len(stack.slots)
    size, sets = len(stack.loadings[0].coef), len(sample.effect_levels)
    smaller = sum((count - j) * (slot.stop - slot.start) for j, slot in enumerate(stack.slots))
    blocks = 1 + sample.nobs // 2**16
    met = levels + (blocks - 1) * (levels - max(sample.effect_levels))
    tables = sample.nobs * TABLE_COST * sets * count * (count + 1) // 2
    return met * (2 * size * smaller + stack.length**2) + tables < sample.nobs * stack.length**2 / 2


def part(stack: Stack, matrices: Evaluated, residuals: Array) -> tuple[Array | None, ...]:
    """A block's Z'F_j and F_k'(Z T_j + N F_j), for each pair j <= k in turn.

    Where j = k the whole is symmetric, and F'(Z T + N F / 2) plus its transpose gives it.

    Args:
        matrices: The block's B and dummies.
        residuals: (rows, scores), each score's u.
    """
    assert stack.effects is not None
    met, panels = [], []
    for at, panel in matrices.dummies.placed():
        present, codes = renumbered(panel.first)
        met.append(at.start + present)
        panels.append(group_matrix(panel.values[:, 0], codes, len(present)))
    dummies, by_score = BasisMatrix.hstack(panels), residuals.T.copy()
    effects = -stack.effects[np.concatenate(met), stack.loadings[0].columns]
    on_dummies = [effects @ loading.coef for loading in stack.loadings]
    z_from_weights = WeightedCross.of(dummies, matrices.instruments)
    n_from_weights = WeightedCross.of(dummies, dummies)

    found: list[Array | None] = []
    for j, k in combinations_with_replacement(range(len(stack.slots)), 2):
        weights = by_score[j] * by_score[k]
        z, n = z_from_weights.as_dense(weights), n_from_weights.as_sparse(weights)
        right = z @ stack.loadings[j].coef + (n / 2 if j == k else n) @ on_dummies[j]
        found += [None if j == k else z.T @ on_dummies[j], on_dummies[k].T @ right]
    return tuple(found)


@attrs.frozen(eq=False)
class WeightedCross:
    """A' diag(w) B for many weights w. Its entries are linear in w, so that map is formed once."""

    shape: tuple[int, int]
    positions: Array  # of the entries that some row fills, in the flattened product; rising
    from_weights: Any  # (positions, rows), sparse

    @classmethod
    def of(cls, left: BasisMatrix, right: BasisMatrix) -> WeightedCross:
        (rows, height), width = left.shape, right.shape[1]
        (a, a_columns), (b, b_columns) = _entries(left), _entries(right)
        flat = (a_columns[:, :, None] * width + b_columns[:, None, :]).ravel()
        if height * width <= SCANNED * len(flat):
            positions, codes = renumbered(flat)
        else:
            positions, codes = np.unique(flat, return_inverse=True)
        values = (a[:, :, None] * b[:, None, :]).ravel()
        starts = np.arange(rows + 1) * (left.width * right.width)
        matrix = sparse.csc_array((values, codes, starts), shape=(len(positions), rows))
        return cls((height, width), positions, matrix)

    def as_dense(self, weights: Array) -> Array:
        product = np.zeros(self.shape)
        product.ravel()[self.positions] = self.from_weights @ weights
        return product

    def as_sparse(self, weights: Array) -> Any:
        return sparse.csr_array((self.from_weights @ weights, *self._pattern), shape=self.shape)

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """The positions as SciPy has them: their columns, and where each row's begin."""
        rows, columns = np.divmod(self.positions, self.shape[1])
        return columns, np.searchsorted(rows, np.arange(self.shape[0] + 1))


def _entries(matrix: BasisMatrix) -> tuple[Array, Array]:
    """The (rows, width) values that a matrix stores, and their columns."""
    columns = [at.start + p.first[:, None] + p.offsets for at, p in matrix.placed()]
    return np.hstack([panel.values for panel in matrix.panels]), np.hstack(columns)


def finish(stack: Stack, totals: tuple[Any, ...]) -> Array:
    """The (D, D) matrix of the terms that hold d, from `part` summed over all blocks."""
    result, slots = np.empty((stack.length,) * 2), stack.slots
    pairs = combinations_with_replacement(range(len(slots)), 2)
    for (j, k), first, second in zip(pairs, totals[::2], totals[1::2], strict=True):
        other = second.T if j == k else stack.loadings[k].coef.T @ first
        result[slots[k], slots[j]] = other + second
        result[slots[j], slots[k]] = result[slots[k], slots[j]].T
    return result
