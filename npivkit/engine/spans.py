"""The columns that one side's sieves are made from: smooth functions, and linear terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine.rows import Block, Dummy
from npivkit.engine.sample import Generated, Sample
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable

DENSE_UP_TO = 160  # columns; below this, sparse products cost more in overhead than they save


@attrs.frozen(eq=False)
class Linear:
    """The linear terms of both sides, once: a constant, the numbers centred, then the categories.

    A category has a column for each level, of which a row fills one. Centring would fill them all,
    so it waits for `rows_for`.
    """

    numbers: tuple[Variable, ...]
    dummies: Mapping[int, Dummy]
    category_levels: tuple[int, ...]

    @classmethod
    def of(cls, variables: Sequence[Variable], sample: Sample) -> Linear:
        terms = {variable.column: variable for variable in variables}
        dummies = {j: sample.dummies[j] for j in terms if j in sample.dummies}
        numbers = tuple(variable for j, variable in terms.items() if j not in dummies)
        return cls(numbers, dummies, sample.category_levels if dummies else ())

    @property
    def first_number(self) -> int:
        """The column of the first of `numbers`. Only categories need the constant before it."""
        return 1 if self.dummies else 0

    @property
    def dense_size(self) -> int:
        return self.first_number + len(self.numbers)

    @property
    def size(self) -> int:
        return self.dense_size + sum(self.category_levels)

    @cached_property
    def _places(self) -> dict[int, int]:
        """For each of `numbers`, by its column in a block, its column here."""
        return {v.column: place for place, v in enumerate(self.numbers, self.first_number)}

    def has(self, variable: Variable) -> bool:
        """It lacks the terms of a sieve that has no `smooth_part`, and evaluates them itself."""
        return variable.column in self.dummies or variable.column in self._places

    def rows_for(self, variables: Sequence[Variable]) -> Array:
        """The (variables, size) matrix that gives these terms, centred."""
        rows = np.zeros((len(variables), self.size))
        starts = self.dense_size + np.cumsum([0, *self.category_levels])
        for row, variable in zip(rows, variables, strict=True):
            if dummy := self.dummies.get(variable.column):
                row[[0, starts[dummy.category] + dummy.level]] = -variable.mean, 1.0
            else:
                row[self._places[variable.column]] = 1.0
        return rows

    def evaluate(self, block: Block) -> BasisMatrix:
        """The linear terms at a block's rows: (rows, `size`)."""
        if not self.size:
            return BasisMatrix(())
        dense = np.empty((self.dense_size, len(block)))
        dense[0] = 1.0
        for row, variable in zip(dense[self.first_number :], self.numbers, strict=True):
            np.subtract(block.column(variable.column), variable.mean, out=row)
        pairs = zip(block.categories, self.category_levels, strict=False)
        return BasisMatrix.hstack([dense.T, *(BasisMatrix.local(dense[:1].T, *p) for p in pairs)])


@attrs.frozen(eq=False)
class Span:
    """Functions whose span, with `Linear`, holds every sieve of one side.

    With refinement matrices, the finest sieve serves alone. Otherwise they all stand side by side.
    """

    generators: tuple[Sieve, ...]  # the sieves that are evaluated at the rows
    variables: tuple[Variable, ...]  # the regressors, or the instruments
    linear_terms: tuple[Variable, ...]  # the last of those, which `Linear` evaluates for it
    refinements: tuple[Any, ...]  # for each rung, the matrix from the generators to its functions
    # For each rung, the (sieve size, span size) matrix that gives all its sieve's columns.
    embeddings: tuple[Any, ...] = ()
    factor: Variable | None = None  # under a control function, D: it multiplies the generators

    @classmethod
    def of(cls, sieves: Sequence[Sieve], variables: Sequence[Variable]) -> Span:
        """The span of these nested sieves, smallest first. `beside` adds its `embeddings`."""
        parts = [part for sieve in sieves if (part := sieve.smooth_part())]
        linear_terms = tuple(v for v in variables if v.linear) if len(parts) == len(sieves) else ()
        sieves = parts if linear_terms else sieves
        finest = sieves[-1]
        maps = [finest.refinement(sieve) for sieve in sieves[:-1]]
        if all(matrix is not None for matrix in maps):
            own = [_compact(matrix).T for matrix in maps] + [_identity(finest.size)]
            return cls((finest,), without_values(variables), linear_terms, tuple(own))
        identity = _identity(sum(sieve.size for sieve in sieves))
        own = [identity[rows] for rows in consecutive(sieve.size for sieve in sieves)]
        return cls(tuple(sieves), without_values(variables), linear_terms, tuple(own))

    def shifted(self, generated: Generated) -> Span:
        """A control function's instruments: this span times D, and the other generated columns."""
        more = (generated.constant, *generated.instruments)
        return attrs.evolve(
            self,
            variables=(*self.variables, *more),
            linear_terms=(*self.linear_terms, *more),
            factor=generated.shift,
        )

    def beside(self, linear: Linear, is_left: bool) -> Span:
        """This span with its `embeddings`, now that its position in the wide matrix is known.

        Each embedding is [[R, 0], [0, T]], where R is the rung's refinement and T gives its
        linear terms. The two block columns change sides unless `is_left`.
        """
        if not linear.size:
            return attrs.evolve(self, embeddings=self.refinements)
        rows = linear.rows_for(self.linear_terms)
        smooth, terms = consecutive([self.size, linear.size])
        if not is_left:
            terms, smooth = consecutive([linear.size, self.size])

        def joined(own: Any) -> Any:
            whole = np.zeros((own.shape[0] + len(rows), self.size + linear.size))
            whole[: own.shape[0], smooth] = own.toarray() if sparse.issparse(own) else own
            whole[own.shape[0] :, terms] = rows
            return whole if whole.shape[1] <= DENSE_UP_TO else sparse.csr_array(whole)

        return attrs.evolve(self, embeddings=tuple(map(joined, self.refinements)))

    @property
    def size(self) -> int:
        """The number of columns that the generators have together."""
        return int(self.refinements[0].shape[1])

    def evaluate(self, block: Block) -> BasisMatrix:
        """The generators at a block's rows: (rows, `size`)."""
        x = block.take(self.variables[: len(self.variables) - len(self.linear_terms)])
        values = BasisMatrix.hstack(values_at(sieve, x) for sieve in self.generators)
        return values.scale_rows(block.column(self.factor.column)) if self.factor else values


def _compact(matrix: Any) -> Any:
    """A refinement matrix in the form that multiplies fastest."""
    if isinstance(matrix, np.ndarray):
        matrix = BasisMatrix.of(matrix)
    return matrix.toarray() if matrix.shape[0] <= DENSE_UP_TO else matrix.tocsr()


def _identity(size: int) -> Any:
    return np.eye(size) if size <= DENSE_UP_TO else sparse.eye_array(size, format="csr")


def without_values(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    """The variables without their sorted values, light enough to send to a worker."""
    empty: Array = np.empty(0)
    return tuple(attrs.evolve(variable, ordered=empty, ranks=None) for variable in variables)
