"""Each candidate's curve, with its standard errors and bootstrap draws at any points."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from npivkit.engine.runtime import ALONE, Workers
from npivkit.engine.sample import LinearChange, Paths
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.problem import Draws, Level
from npivkit.kernel.variable import Variable

# A variance below this share of its terms' size is rounding.
VANISHING = 1e-13
# So is a difference between two rows of a basis below this share of their size.
SAME_POINT = 1e-12
REMEMBERED = 24
FEW_CHUNKS = 4  # with no more, threads cost more than they save

T = TypeVar("T")

_made: WeakKeyDictionary[Draws, Curves] = WeakKeyDictionary()


@attrs.frozen
class Target:
    """What a band is for: a derivative of the curve, or of one additive component."""

    axes: tuple[int, ...]  # the smooth regressors that it depends on
    deriv: tuple[int, ...]  # an order for each of them
    component: int | None = None
    has_linear: bool = False  # each point also gives the linear terms, after the smooth regressors
    # A point whose value is taken from the target's: its axes, and then any linear terms.
    reference: tuple[float, ...] | None = None

    @classmethod
    def curve(cls, regressors: int) -> Target:
        return cls(tuple(range(regressors)), (0,) * regressors)

    def of_whole_curve(self, regressors: int) -> Target:
        """The same derivative, of the sum of all components."""
        orders = dict(zip(self.axes, self.deriv, strict=True))
        return Target(tuple(range(regressors)), tuple(orders.get(j, 0) for j in range(regressors)))

    @property
    def has_level(self) -> bool:
        """Whether adding a constant to Y moves it."""
        return self.component is None and not any(self.deriv) and self.reference is None


@attrs.frozen(eq=False)
class Curve:
    """One candidate's fit to the standardised Y."""

    sieve: Sieve
    kept: Array  # the sieve's columns that have a coefficient
    coef: Array
    slot: slice  # its position in the joint covariance and the draws
    column_means: Array
    linear_means: Array
    change: LinearChange | None = None
    paths: Paths | None = None

    def basis(self, x: Array, target: Target) -> Array:
        """The (points, coefficients) matrix of the target.

        Linear terms are `unstated`, unless `target.has_linear`. For a derivative, their
        columns of `x` then hold their derivatives.
        """
        values = self._values(x, target)
        if target.reference is None:
            return values
        gives_linear = len(target.reference) > len(target.axes)
        origin = self._values(
            np.array([target.reference]), attrs.evolve(target, has_linear=gives_linear)
        )
        difference: Array = values - origin
        # Rounding alone has an arbitrary direction, which must not enter a supremum of ratios.
        smooth = self.kept < self.sieve.size - len(self.linear_means)
        noise = SAME_POINT * np.where(smooth, np.abs(origin[0, smooth]).max(), np.abs(origin[0]))
        difference[(np.abs(difference) <= noise).all(axis=1)] = 0.0
        return difference

    def _values(self, x: Array, target: Target) -> Array:
        count, smooth = len(self.linear_means), x[:, : len(target.axes)]
        if target.component is not None:
            values = self.sieve.component(target.component, x, target.deriv, self.column_means)
        else:
            at_means = np.hstack([smooth, np.tile(self.linear_means, (len(x), 1))]) if count else x
            values = values_at(self.sieve, at_means, target.deriv).toarray()
        if target.has_linear or self.paths:
            linear = x[:, len(target.axes) :] if target.has_linear else self.unstated(x, target)
            values = np.hstack([values[:, :-count], self.changed(linear - self.held(target))])
        return values if len(self.kept) == self.sieve.size else values[:, self.kept]

    def unstated(self, x: Array, target: Target) -> Array:
        """The (points, linear terms) values where none are given: `held`, or on a line's paths."""
        linear = np.tile(self.held(target), (len(x), 1))
        if self.paths and (terms := self.paths.followed(target.axes)) and len(x):
            linear[:, terms] = self.paths(x, target.axes, target.deriv)
        return linear

    def held(self, target: Target) -> Array:
        """The values of the linear terms, or of their derivatives, that add nothing to a target."""
        return np.zeros(len(self.linear_means)) if any(target.deriv) else self.stated_means

    @property
    def stated_means(self) -> Array:
        """The means of the linear terms as the user stated them, before any `change`."""
        return self.linear_means if self.change is None else self.change.means

    def changed(self, centred: Array) -> Array:
        """From the centred linear terms as stated to those that have the coefficients."""
        if self.change is None:
            return centred
        is_kept = np.isin(np.arange(self.sieve.size)[-len(self.linear_means) :], self.kept)
        result: Array = centred * is_kept @ self.change.matrix
        return result


@attrs.frozen(eq=False)
class AtPoints:
    """A linear map of one candidate's coefficients, by the columns that it involves."""

    matrix: Array  # (points, columns)
    columns: Array  # positions in the joint covariance
    estimate: Array  # h_J(x)
    variance: Array  # sigma_J(x)^2
    rounding: Array  # the variance that cannot be told from zero


@attrs.frozen(eq=False)
class Curves:
    """All the candidates, with the joint distribution of their coefficients."""

    candidates: tuple[Curve, ...]
    covariance: Array  # (D, D)
    draws: Array  # (D, draws): M_J u*_J, stacked
    # Selection and each band ask for the same grid.
    _recent: dict[tuple[int, Target, bytes], AtPoints] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, levels: Sequence[Level], draws: Draws, regressors: Sequence[Variable]) -> Curves:
        """The candidates of these levels and draws.

        The same draws give the same object, so that bands reuse what a rule has evaluated.
        """
        if (known := _made.get(draws)) is None:
            means = np.array([variable.mean for variable in regressors if variable.linear])
            slots = consecutive(map(len, draws.coefs))
            candidates = tuple(
                Curve(level.sieve, level.kept, coef, slot, level.column_means, means)
                for level, coef, slot in zip(levels, draws.coefs, slots, strict=True)
            )
            known = _made[draws] = cls(candidates, draws.covariance, draws.errors)
        return known

    def at(self, index: int, x: Array, target: Target) -> AtPoints:
        """Candidate number `index` at the (points, axes) array `x`, with its variance there."""
        key = (index, target, x.tobytes())
        if (known := self._recent.get(key)) is None:
            if len(self._recent) >= REMEMBERED:
                self._recent.clear()
            known = self._recent[key] = self._evaluate(self.candidates[index], x, target)
        return known

    def _evaluate(self, curve: Curve, x: Array, target: Target) -> AtPoints:
        basis = curve.basis(x, target)
        used = np.flatnonzero(basis.any(axis=0))
        matrix, columns = basis[:, used], used + curve.slot.start
        own = self.covariance[columns[:, None], columns]
        variance = np.maximum(np.einsum("ij,ij->i", matrix @ own, matrix), 0.0)
        rounding = VANISHING * (np.abs(matrix) @ np.sqrt(np.abs(own.diagonal()))) ** 2
        return AtPoints(matrix, columns, matrix @ curve.coef[used], variance, rounding)

    def bootstrap(self, at: AtPoints) -> Array:
        """The paper's D*_J(x), the bootstrap's error in the curve: (points, draws)."""
        result: Array = at.matrix @ self.draws[at.columns]
        return result

    def contrast_variance(self, a: AtPoints, b: AtPoints) -> Array:
        """The paper's sigma_{J,J2}(x)^2, the variance of h_J(x) - h_J2(x): (points,)."""
        between = a.matrix @ self.covariance[a.columns[:, None], b.columns]
        result: Array = a.variance + b.variance - 2 * np.einsum("ij,ij->i", between, b.matrix)
        return result

    def chunks(self, x: Array) -> Iterator[Array]:
        """The points, a few at a time, so that (points, draws) arrays stay small.

        Each chunk also copies its part of the covariance, which a large sieve must repay.
        """
        draws = self.draws.shape[1]
        size = max(16, min(2**17 // draws, 512), min(len(self.covariance) // 8, 2**20 // draws))
        return (x[start : start + size] for start in range(0, len(x), size))

    def over_chunks(
        self, function: Callable[[Array], T], x: Array, workers: Workers, label: str
    ) -> Iterator[T]:
        chunks = list(self.chunks(x))
        return (workers if len(chunks) > FEW_CHUNKS else ALONE).map(function, chunks, label)

    def sup_t(self, indices: Sequence[int], x: Array, target: Target) -> Array:
        """For each draw, the sup over a chunk and these candidates of |D*_J(x)| / sigma_J(x)."""
        sup = np.zeros(self.draws.shape[1])
        for index in indices:
            at = self.at(index, x, target)
            scaled = at.matrix * inverse_sd(at.variance, at.rounding)[:, None]
            raise_to_largest(sup, scaled @ self.draws[at.columns])
        return sup


def inverse_sd(variance: Array, rounding: Array) -> Array:
    """1 / sigma, but zero where the variance vanishes: such a point adds nothing to a supremum."""
    return 1 / np.sqrt(np.where(variance > rounding, variance, np.inf))


def raise_to_largest(sup: Array, ratios: Array) -> None:
    """Raise `sup`, in place, to the largest |ratio| in each column."""
    np.maximum(sup, ratios.max(axis=0), out=sup)
    np.maximum(sup, -ratios.min(axis=0), out=sup)
