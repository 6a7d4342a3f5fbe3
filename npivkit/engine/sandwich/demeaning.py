"""What fixed effects add to the sandwich of `cells`, without forming any row's full scores.

Row i's score j is u_j (T_j'b + F_j'd), with d its dummies. For a pair j <= k, let Z be the sum of
u_j u_k d b', and N that of u_j u_k d d'. The terms that hold d then come to

    T_k'Z'F_j + F_k'(Z T_j + N F_j).

The rows are sorted by the largest set of effects, so a block meets few levels, and Z is short.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from npivkit.engine.columns import Evaluated
from npivkit.engine.products import cross, group_matrix, renumbered
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.stack import Stack
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix, Panel

TABLE_COST = 300  # of a row's entries in one pair's tables, in dense multiply-adds


def pays(stack: Stack, sample: Sample) -> bool:
    """Whether this beats forming each row's scores."""
    levels, count = sum(sample.effect_levels), len(stack.slots)
    size, sets = len(stack.loadings[0].coef), len(sample.effect_levels)
    smaller = sum((count - j) * (slot.stop - slot.start) for j, slot in enumerate(stack.slots))
    blocks = 1 + sample.nobs // 2**16
    met = levels + (blocks - 1) * (levels - max(sample.effect_levels))
    tables = sample.nobs * TABLE_COST * sets * count * (count + 1) // 2
    return met * (2 * size * smaller + stack.length**2) + tables < sample.nobs * stack.length**2 / 2


def part(stack: Stack, matrices: Evaluated, residuals: Array) -> tuple[Array | None, ...]:
    """A block's Z'F_j and F_k'(Z T_j + N F_j), for each pair in turn.

    Where j = k the whole is symmetric, and F'(Z T + N F / 2) plus its transpose gives it.
    """
    assert stack.effects is not None
    instruments, met, panels = matrices.instruments, [], []
    for at, panel in matrices.dummies.placed():
        present, codes = renumbered(panel.first)
        met.append(at.start + present)
        panels.append(group_matrix(panel.values[:, 0], codes, len(present)))
    dummies, by_score = BasisMatrix.hstack(panels), residuals.T.copy()
    effects = -stack.effects[np.concatenate(met), stack.loadings[0].columns]
    on_dummies = [effects @ loading.coef for loading in stack.loadings]

    found: list[Array | None] = []
    for j, k in combinations_with_replacement(range(len(stack.slots)), 2):
        weighted = dummies.scale_rows(by_score[j] * by_score[k])
        z, n = cross(weighted, instruments), _between_dummies(weighted, dummies)
        right = z @ stack.loadings[j].coef + (n / 2 if j == k else n) @ on_dummies[j]
        found += [None if j == k else z.T @ on_dummies[j], on_dummies[k].T @ right]
    return tuple(found)


def _between_dummies(left: BasisMatrix, right: BasisMatrix) -> Any:
    """N, which is diagonal within each set."""

    def block(a: Panel, b: Panel, is_own: bool) -> Any:
        products = a.values[:, 0] * b.values[:, 0]
        if is_own:
            return sparse.diags_array(np.bincount(a.first, products, a.size))
        if a.size * b.size > len(products):
            return sparse.coo_array((products, (a.first, b.first)), shape=(a.size, b.size))
        table = np.bincount(a.first * b.size + b.first, products, a.size * b.size)
        return sparse.coo_array(table.reshape(a.size, b.size))

    rows = [
        [block(a, b, i == j) for j, b in enumerate(right.panels)] for i, a in enumerate(left.panels)
    ]
    return sparse.block_array(rows, format="csr")


def finish(stack: Stack, totals: tuple[Any, ...]) -> Array:
    """The (D, D) matrix of the terms that hold d, from `part` summed over all blocks."""
    result, slots = np.empty((stack.length,) * 2), stack.slots
    pairs = combinations_with_replacement(range(len(slots)), 2)
    for (j, k), first, second in zip(pairs, totals[::2], totals[1::2], strict=True):
        other = second.T if j == k else stack.loadings[k].coef.T @ first
        result[slots[k], slots[j]] = other + second
        result[slots[j], slots[k]] = result[slots[k], slots[j]].T
    return result
