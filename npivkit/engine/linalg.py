"""Rank decisions on Gram matrices. Columns are scaled first, so their units play no part."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.linalg import lapack

from npivkit.kernel.arrays import Array

# A column is redundant when the others leave less than this share of its squared norm.
# Rounding in a Gram matrix leaves about 1e-13.
TOLERANCE = 1e-10
ONE_BY_ONE = 128  # columns, that are eliminated without matrix products


@attrs.frozen(eq=False)
class Factor:
    """A largest independent set of a matrix's columns, and their Cholesky factor L.

    Q = A[:, kept] L^-T is then orthonormal, with the span of A.
    """

    kept: Array  # (rank,) positions among the columns, in the order of the pivots
    lower: Array  # L, (rank, rank)
    size: int  # of all the columns

    @classmethod
    def of(cls, gram: Array, norms: Array, tolerance: float = TOLERANCE) -> Factor:
        """The pivoted Cholesky factor of a matrix's columns.

        Args:
            gram: A'A, (size, size).
            norms: (size,), the scale against which each column is judged. Zero drops the column.
            tolerance: A column goes if the others leave less than this share of its squared norm.
        """
        # The slight tilt breaks ties between pivots, which rounding would otherwise decide.
        tilted = norms * (1 + np.arange(len(norms)) * (0.001 / max(len(norms) - 1, 1)))
        inverse = np.divide(1, tilted, out=np.zeros(len(norms)), where=norms > 0)
        scaled = gram * inverse * inverse[:, None]
        # LAPACK keeps its first pivot, however small.
        is_empty = not scaled.diagonal().max(initial=0.0) > tolerance
        lower, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
        rank = 0 if is_empty else rank
        kept = pivots[:rank] - 1
        return cls(kept, np.tril(lower[:rank, :rank]) * tilted[kept, None], len(norms))

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def coordinates(self) -> Array:
        """Q'A, (rank, size), for the kept columns. The others are left at zero."""
        result = np.zeros((self.rank, self.size))
        result[:, self.kept] = self.lower.T
        return result

    def whiten(self, products: Array) -> Array:
        """From A'Z, (size, ...), to Q'Z, (rank, ...)."""
        return self._solve(products[self.kept], transposed=False)

    def lift(self, coef: Array) -> Array:
        """From (rank, ...) coefficients on Q to (size, ...) ones on A, for the same functions."""
        result = np.zeros((self.size, *coef.shape[1:]))
        result[self.kept] = self._solve(coef, transposed=True)
        return result

    def _solve(self, right: Array, transposed: bool) -> Array:
        if not right.size:
            return right
        solution: Array = lapack.dtrtrs(self.lower.T, right, trans=not transposed)[0]
        return solution


def independent_in_order(gram: Array, norms: Array) -> list[int]:
    """The columns that are not combinations of earlier ones. The arguments are `Factor.of`'s."""
    if len(norms) > ONE_BY_ONE:
        half = len(norms) // 2
        first = independent_in_order(gram[:half, :half], norms[:half])
        factor = Factor.of(gram[np.ix_(first, first)], norms[first], tolerance=0.0)
        explained = factor.whiten(gram[first, half:])
        rest = independent_in_order(gram[half:, half:] - explained.T @ explained, norms[half:])
        return first + [half + j for j in rest]
    remainder, kept = gram.copy(), []
    for j, norm in enumerate(norms):
        if norm > 0 and remainder[j, j] > TOLERANCE * norm**2:
            kept.append(j)
            remainder[j:, j:] -= np.outer(remainder[j:, j], remainder[j, j:] / remainder[j, j])
    return kept


def symmetric_power(matrix: Array, power: float) -> Array:
    """A symmetric matrix to a power. Eigenvalues that are not clearly positive count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * max(values[-1], 0.0)
    result: Array = vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
    return result
