"""One wide matrix [Psi | linear | B | plain], whose columns every level's are made from."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine.products import cross
from npivkit.engine.rows import Block
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.engine.spans import Linear, Span, without_values
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable

FENCE = 3  # how far a wild value lies beyond the central 98%, in that range's lengths

# The last block's matrices, so that a sample of one block is evaluated once for all its passes.
_latest: WeakKeyDictionary[Block, tuple[Columns, Evaluated]] = WeakKeyDictionary()


@attrs.frozen(eq=False)
class Evaluated:
    """A block's matrices. Each row is scaled by the square root of its weight."""

    columns: BasisMatrix  # A, (rows, `Columns.size`)
    instruments: BasisMatrix  # the B part of `columns`
    dummies: BasisMatrix  # D, (rows, L)

    def part(self, columns: slice, with_dummies: bool) -> BasisMatrix:
        """Some whole panels of A, such as `Columns.b`; and, if asked, D beside them."""
        panels = [p for at, p in self.columns.placed() if columns.start <= at.start < columns.stop]
        return BasisMatrix((*panels, *self.dummies.panels) if with_dummies else tuple(panels))

    @cached_property
    def dummy_rows(self) -> Any:
        """D, as a SciPy array."""
        return self.dummies.tocsr()

    @property
    def with_dummies(self) -> BasisMatrix:
        """[A | D]."""
        return BasisMatrix.hstack([self.columns, self.dummies])

    def dummy_products(self, other: BasisMatrix) -> Any:
        """D' `other`, as a SciPy array. With few effects, a dense table is the quicker way."""
        rows, levels = self.dummies.shape
        if levels * other.shape[1] <= rows:
            return sparse.csr_array(cross(self.dummies, other))
        return self.dummy_rows.T @ (self.dummy_rows if other is self.dummies else other.tocsr())

    def combine(self, coef: Array) -> Array:
        """[A | D] times (columns + L, ...) coefficients from `Moments.net_of_effects`."""
        return self.with_dummies @ coef


@attrs.frozen(eq=False)
class Columns:
    """The layout of the wide matrix. Psi and B share the linear terms, which stand between them.

    In regression there is no B, and Psi takes that part.

    The plain columns are a constant, then, standardised: Y; the endogenous regressors, for their
    first stages; and the `must_vary` variables. Workers receive this object, so it has no rows.
    """

    regressors: Span
    linear: Linear
    instruments: Span
    plain: tuple[Variable, ...]
    nobs: int
    mean_weight: float
    effect_levels: tuple[int, ...]

    @classmethod
    def of(cls, rungs: Sequence[Rung], sample: Sample, also: Sequence[Variable] = ()) -> Columns:
        """The layout that serves these rungs. `also` adds variables to the plain columns."""
        regressors = instruments = Span.of([rung.sieve for rung in rungs], sample.regressors)
        plain = [sample.outcome]
        if sample.instruments is not None:
            instruments = Span.of([rung.instruments for rung in rungs], sample.instruments)
        plain += [*map(winsorized, sample.endogenous), *also, *must_vary(sample)]
        controls: tuple[Variable, ...] = ()
        if sample.generated:
            instruments, controls = instruments.shifted(sample.generated), sample.generated.controls
        linear = Linear.of([*regressors.linear_terms, *instruments.linear_terms, *controls], sample)
        regressors = regressors.beside(linear, is_left=True)
        return cls(
            regressors,
            linear,
            instruments.beside(linear, is_left=False) if sample.instruments else regressors,
            without_values(plain),
            sample.nobs,
            sample.mean_weight,
            sample.effect_levels,
        )

    @property
    def is_regression(self) -> bool:
        return self.instruments is self.regressors

    @cached_property
    def psi(self) -> slice:
        """The columns of A that the regressors' sieves are made from, linear terms included."""
        return slice(0, self.regressors.size + self.linear.size)

    @property
    def constant(self) -> int:
        """The position of the column of ones."""
        return int(self.b.stop)

    @property
    def outcome(self) -> int:
        """The position of the standardised Y."""
        return self.constant + 1

    @property
    def terms(self) -> slice:
        """The linear terms of both sides."""
        return slice(self.regressors.size, self.psi.stop)

    @cached_property
    def b(self) -> slice:
        """The columns of A that the instruments' sieves are made from, linear terms included."""
        own = slice(self.regressors.size, self.psi.stop + self.instruments.size)
        return self.psi if self.is_regression else own

    @property
    def sieves(self) -> slice:
        """Psi and B together."""
        return slice(0, self.constant)

    @property
    def size(self) -> int:
        return self.outcome + len(self.plain)

    def plain_position(self, variable: Variable) -> int:
        """Where a variable first stands among the plain columns."""
        return self.outcome + [v.column for v in self.plain].index(variable.column, 1)

    def linear_terms(self, variables: Sequence[Variable]) -> Array:
        """The (size, variables) coefficients that give these linear terms, centred."""
        coef = np.zeros((self.size, len(variables)))
        coef[self.terms] = self.linear.rows_for(variables).T
        return coef

    def unweighted(self, block: Block) -> Evaluated:
        """As `evaluate`, with no weights."""
        return self._evaluate(attrs.evolve(block, weights=None))

    def evaluate(self, block: Block) -> Evaluated:
        """A and D at a block's rows, each row times the root of its relative weight."""
        columns, matrices = _latest.get(block, (None, None))
        if columns is not self or matrices is None:
            matrices = self._evaluate(block)
            if len(block) == self.nobs:
                _latest.clear()
                _latest[block] = self, matrices
        return matrices

    def _evaluate(self, block: Block) -> Evaluated:
        plain = np.empty((1 + len(self.plain), len(block)))
        plain[0] = 1.0
        for row, v in zip(plain[1:], self.plain, strict=True):
            block.column(v.column).clip(v.minimum, v.maximum, out=row)
            row -= v.mean
            row /= v.scale or 1.0
        psi, linear = self.regressors.evaluate(block), self.linear.evaluate(block)
        b = BasisMatrix(()) if self.is_regression else self.instruments.evaluate(block)
        dummies = BasisMatrix.hstack(
            BasisMatrix.local(plain[:1].T, codes, levels)
            for codes, levels in zip(block.effects, self.effect_levels, strict=True)
        )
        parts = [psi, linear, b, BasisMatrix.of(plain.T), dummies]
        if block.weights is not None:
            root = np.sqrt(block.weights / self.mean_weight)
            parts = [part.scale_rows(root) for part in parts]
        instruments = parts[:2] if self.is_regression else parts[1:3]
        return Evaluated(BasisMatrix.hstack(parts[:4]), BasisMatrix.hstack(instruments), parts[4])

    def prototype(self) -> Evaluated:
        """The matrices of one made-up row, to read their panels' shapes from."""
        sides = (*self.regressors.variables, *self.instruments.variables)
        variables = (*self.linear.numbers, *sides, *self.plain)
        row = np.zeros((1 + max(variable.column for variable in variables), 1))
        for variable in variables:
            row[variable.column] = variable.mean if variable.linear else variable.minimum
        effects, categories = (
            (np.zeros(1, np.intp),) * len(levels)
            for levels in (self.effect_levels, self.linear.category_levels)
        )
        return self._evaluate(Block(tuple(row), effects=effects, categories=categories))


def must_vary(sample: Sample) -> list[Variable]:
    """The smooth regressors, each of which must vary within the fixed effects' groups; and then
    the excluded instruments, of which some must."""
    own = [variable for variable in sample.terms if not variable.linear]
    return [*own, *sample.excluded] if sample.effect_levels else []


def winsorized(variable: Variable) -> Variable:
    """The variable with limits that clip its wild values. One could hide a strong first stage."""
    if variable.linear:
        return attrs.evolve(variable, minimum=-np.inf, maximum=np.inf)
    low, high = variable.region
    margin = FENCE * (high - low)
    return attrs.evolve(
        variable, minimum=low - margin, maximum=high + margin, mean=low, scale=high - low
    )


def block_size(width: int, output_entries: int = 0) -> int:
    """Rows in a block: few enough to stay in cache, yet enough to repay threads and output.

    Args:
        width: How many numbers are held for each row.
        output_entries: How many numbers each block hands back.
    """
    in_cache = min(2**22 // width, 2**16)
    to_repay = min(output_entries // 64, 2**24 // width, 2**17)
    return max(in_cache, to_repay, 256)
