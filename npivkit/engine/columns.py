"""One wide matrix [Psi | plain | B], of which every level's columns are linear combinations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine.rung import Rung
from npivkit.engine.sample import Block, Sample
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable

DENSE_UP_TO = 160  # columns; below this, sparse products cost more in overhead than they save

# The last block's matrices, so that a sample of one block is evaluated once for all its passes.
_latest: WeakKeyDictionary[Block, tuple[Columns, Evaluated]] = WeakKeyDictionary()


@attrs.frozen(eq=False)
class Span:
    """Functions whose span holds every sieve of one side.

    With refinement matrices, the finest sieve serves alone. Otherwise they all stand side by side.
    """

    generators: tuple[Sieve, ...]
    variables: tuple[Variable, ...]
    # For each rung, the (sieve size, span size) matrix that gives its sieve's functions.
    embeddings: tuple[Any, ...]

    @classmethod
    def of(cls, sieves: Sequence[Sieve], variables: Sequence[Variable]) -> Span:
        finest = sieves[-1]
        maps = [finest.refinement(sieve) for sieve in sieves[:-1]]
        if all(matrix is not None for matrix in maps):
            embeddings = [_compact(matrix).T for matrix in maps] + [_identity(finest.size)]
            return cls((finest,), without_values(variables), tuple(embeddings))
        identity = _identity(sum(sieve.size for sieve in sieves))
        embeddings = [identity[rows] for rows in consecutive(sieve.size for sieve in sieves)]
        return cls(tuple(sieves), without_values(variables), tuple(embeddings))

    @property
    def size(self) -> int:
        return int(self.embeddings[0].shape[1])

    def evaluate(self, block: Block) -> BasisMatrix:
        x = block.take(self.variables)
        return BasisMatrix.hstack(values_at(sieve, x) for sieve in self.generators)


@attrs.frozen(eq=False)
class Evaluated:
    """A block's matrices. Each row is scaled by the square root of its weight."""

    columns: BasisMatrix
    instruments: BasisMatrix  # the B part of `columns`
    dummies: BasisMatrix  # of the fixed effects

    @property
    def with_dummies(self) -> BasisMatrix:
        """[B | D]."""
        return BasisMatrix.hstack([self.instruments, self.dummies])

    def combine(self, coef: Array) -> Array:
        """[A | D] times coefficients from `Moments.net_of_effects`."""
        return BasisMatrix.hstack([self.columns, self.dummies]) @ coef


@attrs.frozen(eq=False)
class Columns:
    """The layout of the wide matrix. In regression it has no B, and Psi takes that part.

    The plain columns are a constant, then, standardised: Y; in IV the endogenous regressors and
    excluded instruments, for the first-stage tests; and the `watched` variables. Workers receive
    this object, so it has no rows.
    """

    regressors: Span
    instruments: Span
    plain: tuple[Variable, ...]
    mean_weight: float
    effect_levels: tuple[int, ...]

    @classmethod
    def of(cls, rungs: Sequence[Rung], sample: Sample) -> Columns:
        regressors = instruments = Span.of([rung.sieve for rung in rungs], sample.regressors)
        plain = [sample.outcome]
        if sample.instruments is not None:
            instruments = Span.of([rung.instruments for rung in rungs], sample.instruments)
            endogenous = [v for v in sample.regressors if not sample.is_exogenous(v)]
            plain += map(_winsorised, [*endogenous, *excluded(sample)])
        plain += watched(sample)
        return cls(
            regressors,
            instruments,
            without_values(plain),
            sample.mean_weight,
            sample.effect_levels,
        )

    @property
    def is_regression(self) -> bool:
        return self.instruments is self.regressors

    @property
    def psi(self) -> slice:
        return slice(0, self.regressors.size)

    @property
    def constant(self) -> int:
        return self.regressors.size

    @property
    def outcome(self) -> int:
        return self.constant + 1

    @property
    def b(self) -> slice:
        start = self.outcome + len(self.plain)
        return self.psi if self.is_regression else slice(start, start + self.instruments.size)

    @property
    def size(self) -> int:
        return max(self.b.stop, self.outcome + len(self.plain))

    def plain_place(self, variable: Variable) -> int:
        """Where a variable first stands among the plain columns."""
        return self.outcome + [v.column for v in self.plain].index(variable.column, 1)

    def evaluate(self, block: Block) -> Evaluated:
        columns, matrices = _latest.get(block, (None, None))
        if columns is not self or matrices is None:
            _latest.clear()
            matrices = self._evaluate(block)
            _latest[block] = self, matrices
        return matrices

    def _evaluate(self, block: Block) -> Evaluated:
        ones = np.ones(len(block))
        plain = [
            (block.columns[v.column].clip(v.minimum, v.maximum) - v.mean) / (v.scale or 1.0)
            for v in self.plain
        ]
        parts = [self.regressors.evaluate(block), BasisMatrix.of(np.stack([ones, *plain]).T)]
        if not self.is_regression:
            parts.append(self.instruments.evaluate(block))
        dummies = BasisMatrix.hstack(
            BasisMatrix.local(ones[:, None], codes, levels)
            for codes, levels in zip(block.effects, self.effect_levels, strict=True)
        )
        if block.weights is not None:
            root = np.sqrt(block.weights / self.mean_weight)
            parts, dummies = [part.scale_rows(root) for part in parts], dummies.scale_rows(root)
        return Evaluated(BasisMatrix.hstack(parts), parts[0 if self.is_regression else 2], dummies)

    def prototype(self) -> Evaluated:
        """The matrices of one made-up row, to read their panels' shapes from."""
        variables = (*self.regressors.variables, *self.instruments.variables, *self.plain)
        row = np.zeros((1 + max(variable.column for variable in variables), 1))
        for variable in variables:
            row[variable.column] = variable.mean if variable.linear else variable.minimum
        effects = tuple(np.zeros(1, np.intp) for _ in self.effect_levels)
        return self._evaluate(Block(tuple(row), effects=effects))


def watched(sample: Sample) -> list[Variable]:
    """The variables that fixed effects must not absorb."""
    return [*sample.smooth, *excluded(sample)] if sample.effect_levels else []


def excluded(sample: Sample) -> list[Variable]:
    return [v for v in sample.instruments or () if not sample.is_exogenous(v)]


def _winsorised(variable: Variable) -> Variable:
    """One wild value would otherwise hide a strong first stage."""
    if variable.linear:
        return attrs.evolve(variable, minimum=-np.inf, maximum=np.inf)
    low, high = variable.region
    return attrs.evolve(variable, minimum=low, maximum=high, mean=low, scale=high - low)


def _compact(matrix: Any) -> Any:
    """A refinement matrix in the form that multiplies fastest."""
    if isinstance(matrix, np.ndarray):
        matrix = BasisMatrix.of(matrix)
    return matrix.toarray() if matrix.shape[0] <= DENSE_UP_TO else matrix.tocsr()


def _identity(size: int) -> Any:
    return np.eye(size) if size <= DENSE_UP_TO else sparse.eye_array(size, format="csr")


def block_size(width: int, output_entries: int = 0) -> int:
    """Rows in a block: few enough to stay in cache, yet enough to repay writing a large output."""
    in_cache = min(2**21 // width, 2**14)
    to_repay = min(output_entries // 64, 2**24 // width, 2**17)
    return max(in_cache, to_repay, 256)


def without_values(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    """The variables without their sorted values, light enough to send to a worker."""
    empty: Array = np.empty(0)
    return tuple(attrs.evolve(variable, ordered=empty, ranks=None) for variable in variables)
