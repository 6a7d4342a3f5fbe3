"""Least squares on fixed-effect dummies, from their cross-products alone.

Demeaning libraries transform dense n x K data, which the engine never forms.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from npivkit.engine import limits
from npivkit.engine.linalg import Factor
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError

# Beyond this many levels outside the largest set, iterating is cheaper than factorising.
DIRECT_LEVELS = 4_000
LEVERAGE_LEVELS = 2_000


def regress_on_dummies(dummy_gram: Any, dummy_cross: Array, levels: Sequence[int]) -> Array:
    """A solution F, (L, columns), of (D'D) F = D'A: the fixed effects of each column of A.

    Redundant sets make D'D singular, and any solution serves. The largest set's own block is
    diagonal, so it is eliminated exactly. The other sets solve its Schur complement.

    Args:
        dummy_gram: D'D, (L, L) and sparse.
        dummy_cross: D'A, (L, columns).
        levels: The number of dummies in each set. They add up to L.
    """
    gram = sparse.csr_array(dummy_gram)
    counts = gram.diagonal()
    largest = consecutive(levels)[int(np.argmax(levels))]
    effects = np.zeros_like(dummy_cross)
    effects[largest] = dummy_cross[largest] / counts[largest, None]
    rest = np.delete(np.arange(len(counts)), largest)
    if len(rest):
        own, links = gram[rest][:, rest], gram[largest][:, rest]
        shares = sparse.diags_array(1 / counts[largest]) @ links
        target = dummy_cross[rest] - links.T @ effects[largest]
        if len(rest) <= DIRECT_LEVELS:
            factor = Factor.of(own.toarray() - _product(links, shares), np.sqrt(counts[rest]))
            effects[rest] = factor.lift(factor.whiten(target))
        else:
            scales = np.linalg.norm(dummy_cross, axis=0)
            effects[rest] = _iterate(own, links, shares, target, scales)
        effects[largest] -= shares @ effects[rest]
    return effects


def _product(links: Any, shares: Any) -> Array:
    """`links`' `shares`, by a dense product if that is faster."""
    is_dense = links.nnz > 0.05 * np.prod(links.shape)
    result: Array = (
        links.toarray().T @ shares.toarray() if is_dense else (links.T @ shares).toarray()
    )
    return result


def _iterate(own: Any, links: Any, shares: Any, target: Array, scales: Array) -> Array:
    """Solve (`own` - `links`' `shares`) F = `target` by conjugate gradients, a column at a time.

    Args:
        own: (m, m), the block of D'D for all sets but the largest.
        links: (largest, m), the block between the largest set and those.
        shares: `links`, with each row divided by its group's size.
        target: (m, columns).
        scales: (columns,), the sizes that the tolerances are relative to.
    """
    operator = LinearOperator(own.shape, lambda v: own @ v - links.T @ (shares @ v), dtype=float)
    jacobi = sparse.diags_array(1 / own.diagonal())
    solution = np.empty_like(target)
    for j, scale in enumerate(scales):
        solution[:, j], failed = cg(
            operator, target[:, j], rtol=0, atol=1e-13 * scale, maxiter=10_000, M=jacobi
        )
        if failed:
            raise NpivError(
                "The fixed effects did not converge: few rows link the groups of one set to "
                "those of another. Absorb fewer sets, or coarser ones."
            )
    return solution


@attrs.frozen(eq=False)
class Dummies:
    """What leverage and degrees of freedom need to know of the dummies D."""

    gram: Any  # D'D, sparse
    levels: tuple[int, ...]
    nested: tuple[bool, ...] | None  # with clusters: whether each set lies within some way's
    absorbed: frozenset[int] = frozenset()  # the columns of instruments that they leave nothing of

    @property
    def set_apart(self) -> list[bool]:
        """For each set of effects, whether its leverage is known without `root`.

        With clusters, those are the sets nested in them. Within a cluster their dummies are
        orthogonal to every other column, so they leave its correction as it is. Without clusters it
        is the largest set, whose leverage is a row's share of its group.
        """
        largest = int(np.argmax(self.levels))
        return list(self.nested or (index == largest for index in range(len(self.levels))))

    @property
    def has_root(self) -> bool:
        """Whether `root` is small enough to form."""
        rest = sum(self.levels) - sum(compress(self.levels, self.set_apart))
        return rest <= LEVERAGE_LEVELS and rest * sum(self.levels) <= limits.ARRAY_ENTRIES

    @cached_property
    def root(self) -> Array:
        """R, (L, rank): D R is an orthonormal basis for the other sets, net of those set apart."""
        gram, apart = sparse.csr_array(self.gram), np.repeat(self.set_apart, self.levels)
        rest = np.flatnonzero(~apart)
        if not len(rest) or not self.has_root:
            return np.zeros((len(apart), 0))
        net = np.zeros((len(apart), len(rest)))
        net[rest] = np.eye(len(rest))
        if apart.any():
            levels = list(compress(self.levels, self.set_apart))
            rows = gram[np.flatnonzero(apart)]
            own, links = rows[:, np.flatnonzero(apart)], rows[:, rest].toarray()
            net[apart] = -regress_on_dummies(own, links, levels)
        factor = Factor.of(gram[rest] @ net, np.sqrt(gram.diagonal()[rest]))
        return factor.whiten(net.T).T

    @cached_property
    def rank(self) -> int:
        """The rank of D. With too many levels to tell, sets count as sharing just a constant."""
        by_rows = attrs.evolve(self, nested=None)
        if by_rows.has_root:
            return max(self.levels) + int(by_rows.root.shape[1])
        return sum(self.levels) - len(self.levels) + 1
