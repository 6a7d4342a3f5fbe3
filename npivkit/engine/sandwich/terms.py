"""A score: what each row adds to a sum whose variance is wanted. It is a sum of terms.

A is the wide matrix of `engine.columns`. These values say what a score is, and nothing of `vcov`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import attrs

from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix


@attrs.frozen(eq=False)
class Combination:
    """Functions of a row: `A[:, columns] @ coef`, less any fixed effects."""

    columns: slice  # such as `Columns.b`
    coef: Array  # (those columns, functions)


@attrs.frozen(eq=False)
class Hat:
    """The hat matrix Z Z' of a fit, apart from any fixed effects. Z spans the constant."""

    root: Combination  # Z
    parameters: float  # the trace of Z Z'


@attrs.frozen(eq=False)
class Residual:
    """What a fit leaves in each row: `A @ coef`, less any fixed effects."""

    coef: Array  # (columns of A,)
    _make_hat: Callable[[], Hat]  # called only under HC1 to HC3, since it costs a factorisation

    @cached_property
    def hat(self) -> Hat:
        return self._make_hat()


@attrs.frozen(eq=False)
class Product:
    """A term: each row's residual times its functions."""

    residual: Residual
    loading: Combination  # a function for each entry of the score

    @property
    def length(self) -> int:
        return int(self.loading.coef.shape[1])

    def times(self, matrix: Array) -> Product:
        return Product(self.residual, Combination(self.loading.columns, self.loading.coef @ matrix))


@attrs.frozen(eq=False)
class RowValues:
    """A term: any function of the rows that sums to zero, times a matrix.

    The function applies the rows' weights itself, and may run on a worker. It has no hat matrix,
    so HC2 and HC3 leave it as it is.
    """

    values: Callable[[Block], Array | BasisMatrix]  # (rows, k)
    loading: Array  # (k, length of the score)

    @property
    def length(self) -> int:
        return int(self.loading.shape[1])

    def times(self, matrix: Array) -> RowValues:
        return RowValues(self.values, self.loading @ matrix)


@attrs.frozen(eq=False)
class Score:
    """A vector for each row, which is the sum of the terms'. They all have one length."""

    terms: tuple[Product | RowValues, ...]
    linear: int = 0  # how many entries, the last ones, are for the coefficients of linear terms
    to_terms: Array | None = None  # in a line: from the entries to its level and each term's slope

    @classmethod
    def of(cls, residual: Residual, loading: Combination) -> Score:
        """The usual score, of one term."""
        return cls((Product(residual, loading),))

    @property
    def length(self) -> int:
        return self.terms[0].length

    @property
    def residuals(self) -> list[Residual]:
        return [term.residual for term in self.terms if isinstance(term, Product)]

    def __add__(self, other: Score) -> Score:
        return Score((*self.terms, *other.terms), self.linear)

    def times(self, matrix: Array) -> Score:
        """Each row's vector times a (length, new length) matrix."""
        return Score(tuple(term.times(matrix) for term in self.terms))
