"""The sieves on which a form or a shape in one regressor is tested.

That regressor gets quadratic splines with 1, 2, 3, ... segments. The others are held on cubic
splines, at least as fine as the fit's: what those missed would be blamed on the tested one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg

from npivkit.engine.rung import Rung
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis, Sieve, values_at
from npivkit.kernel.variable import Variable
from npivkit.procedures.defaults import splines
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.ladder import DYADIC, linked_instruments
from npivkit.procedures.lepski.rule import Lepski
from npivkit.procedures.lepski.safeguards import ROWS_PER_INSTRUMENT
from npivkit.procedures.problem import SampleProblem
from npivkit.procedures.settings import Settings
from npivkit.questions.hypotheses.problems import on_bases

INSTRUMENTS_PER_FUNCTION = 4
FINE = 24  # segments, of the sieve whose cone stands for all curves of a shape
MOST_FINE_FUNCTIONS = 800
LEAST_HELD = 4  # segments
POINTS_PER_FUNCTION = 4


@attrs.frozen(eq=False)
class _Splines(Basis):
    """Quadratic splines at the resolution asked for, except for the variables that are held."""

    held: Mapping[int, tuple[int, int]]  # by column: the degree, and the segments

    def sieve(self, variables: Sequence[Variable], resolution: int) -> Sieve:
        degree, segments = self.held.get(variables[0].column, (2, resolution))
        return splines(degree).sieve(variables, segments)


@attrs.frozen(eq=False)
class Sieves:
    problem: SampleProblem
    axis: int  # the tested regressor
    held: Mapping[int, tuple[int, int]]  # as in `_Splines`
    description: str = "quadratic splines"

    @classmethod
    def held_as_fitted(cls, fit: Estimate, settings: Settings, axis: int) -> Sieves:
        others = (j for j in range(len(fit.sample.smooth)) if j != axis)
        return cls._holding(fit, settings, axis, {j: fitted_segments(fit, j) for j in others})

    @classmethod
    def held_finer(cls, fit: Estimate, settings: Settings, axis: int) -> Sieves | None:
        """With twice the fit's segments; or None, if there are no others or too few rows.

        A rule stops where bias is about as large as noise, which a test would notice.
        """
        others = [j for j in range(len(fit.sample.smooth)) if j != axis]
        if not others:
            return None
        doubled = {j: max(2 * fitted_segments(fit, j), LEAST_HELD) for j in others}
        finer = cls._holding(fit, settings, axis, doubled)
        _, smallest = next(finer.rungs())
        size = _smooth_size(smallest.instruments, fit.sample.instruments or fit.sample.regressors)
        return finer if ROWS_PER_INSTRUMENT * size <= fit.sample.nobs else None

    @classmethod
    def _holding(
        cls, fit: Estimate, settings: Settings, axis: int, segments: Mapping[int, int]
    ) -> Sieves:
        if fit.level.sieve.is_reduced:
            return ReducedSieves.of(fit, settings, axis, segments)
        held = {}
        for j, count in segments.items():
            variable = fit.sample.smooth[j]
            degree = min(3, variable.distinct - 1)
            held[variable.column] = degree, min(count, variable.distinct - degree)
        # A reduced product refines all its variables, so none of them can be held.
        of_instruments = splines(3) if fit.level.instrument_sieve.is_reduced else _Splines(held)
        return cls(on_bases(fit, settings, _Splines(held), of_instruments), axis, held)

    def sieve(self, segments: int) -> Sieve:
        return self.problem.basis.sieve(self.problem.regressors, segments)

    def rungs(self) -> Iterator[tuple[int, Rung]]:
        """The segments, 1, 2, 3, ..., and their sieves. Past ten, the steps grow with them."""
        problem, segments, size, linked = self.problem, 1, 0, 1
        while segments < 1000:
            sieve = instruments = self.sieve(segments)
            if problem.instruments is not None:
                wanted = self._instruments_wanted(sieve)
                instruments = problem.instrument_basis.sieve(problem.instruments, linked)
                while _smooth_size(instruments, problem.instruments) < wanted and linked < wanted:
                    linked += 1
                    instruments = problem.instrument_basis.sieve(problem.instruments, linked)
            if sieve.size > size:  # with ties, more segments may add no function
                yield segments, Rung(sieve, instruments)
                size = sieve.size
            segments += max(1, (segments - 2) // 4)

    def _instruments_wanted(self, sieve: Sieve) -> int:
        """K = 4 J, except that a held component which is exogenous is its own instrument."""
        problem, exogenous = self.problem, 0
        for axes in sieve.components:
            variables = [problem.regressors[j] for j in axes]
            if self.axis not in axes and all(map(problem.sample.is_exogenous, variables)):
                exogenous += math.prod(self._size(sieve, j) for j in axes) - 1
        size = _smooth_size(sieve, problem.regressors)
        return exogenous + INSTRUMENTS_PER_FUNCTION * (size - exogenous)

    def finer(self, segments: int) -> Sieve:
        """A sieve that holds this one, whose cone stands for all curves of a shape.

        A coarse fit to a rising curve need not rise, so its own cone would reject true shapes
        once the data are precise.
        """
        sieve = self.sieve(segments)
        across = math.prod(self._size(sieve, j) for j in self._partners(sieve))
        fine = min(FINE, MOST_FINE_FUNCTIONS // across)
        return self.sieve(segments * max(2, fine // segments))

    def restricts(self, sieve: Sieve, order: int) -> bool:
        """With one segment, every function is quadratic."""
        return order < 3 or len(sieve.breaks[self.axis]) > 2

    def dim(self, sieve: Sieve) -> int:
        """J: the size of the tested smooth, if all its variables were as fine as the tested one."""
        return int(self._size(sieve, self.axis) ** (1 + len(self._partners(sieve))))

    def constraints(self, sieve: Sieve, order: int) -> Array:
        """Independent rows, (constraints, sieve size), that give a derivative of this order.

        They give h' at the knots, h'' in the cells, or the changes of h'' between cells. In a joint
        smooth each of those is a spline in the other variables, and they give its coefficients.
        """
        edges, partners = sieve.breaks[self.axis], self._partners(sieve)
        along = edges if order == 1 else (edges[1:] + edges[:-1]) / 2
        across = [_greville(sieve.breaks[j], self._degree(j)) for j in partners]
        varying = np.array(list(itertools.product(along, *across)))
        points = np.tile([variable.mean for variable in self.problem.regressors], (len(varying), 1))
        points[:, [self.axis, *partners]] = varying
        deriv = tuple(min(order, 2) if j == self.axis else 0 for j in range(len(sieve.breaks)))
        values = values_at(sieve, points, deriv).toarray().reshape(len(along), -1, sieve.size)

        of_coefficients: Array = np.ones((1, 1))
        for j, places in zip(partners, across, strict=True):
            own = _Splines(self.held).sieve([self.problem.regressors[j]], 1)
            of_coefficients = np.kron(of_coefficients, values_at(own, places[:, None]).toarray())
        coefficients = np.linalg.inv(of_coefficients) @ values
        rows = (np.diff(coefficients, axis=0) if order == 3 else coefficients).reshape(
            -1, sieve.size
        )
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def _partners(self, sieve: Sieve) -> list[int]:
        """The regressors that share a smooth with the tested one."""
        groups = sieve.components or [tuple(range(len(sieve.breaks)))]
        return [j for axes in groups if self.axis in axes for j in axes if j != self.axis]

    def _degree(self, axis: int) -> int:
        return 2 if axis == self.axis else self.held[self.problem.regressors[axis].column][0]

    def _size(self, sieve: Sieve, axis: int) -> int:
        return len(sieve.breaks[axis]) - 1 + self._degree(axis)


@attrs.frozen(eq=False)
class ReducedSieves(Sieves):
    """For a fit on a reduced product: such products of cubics, with 1, 2, 4, ... segments.

    They serve for forms only. No set of independent constraints gives a shape on them.
    """

    description: str = "sparse products of cubic splines"

    @classmethod
    def of(
        cls, fit: Estimate, settings: Settings, axis: int, segments: Mapping[int, int]
    ) -> Sieves:
        held = {
            fit.sample.smooth[j].column: (3, 2 ** math.ceil(math.log2(count)))
            for j, count in segments.items()
        }
        return cls(on_bases(fit, settings, splines(3), splines(4)), axis, held)

    def sieve(self, segments: int) -> Sieve:
        own = {column: count for column, (_, count) in self.held.items()}
        sized = [
            attrs.evolve(v, resolution=own.get(v.column, segments)) for v in self.problem.regressors
        ]
        return self.problem.basis.sieve(sized, segments)

    def rungs(self) -> Iterator[tuple[int, Rung]]:
        size = 0
        for segments in DYADIC:
            sieve = self.sieve(segments)
            if sieve.size > size:
                yield segments, Rung(sieve, linked_instruments(sieve, self.problem, Lepski().q))
                size = sieve.size

    def restricts(self, sieve: Sieve, order: int) -> bool:
        """A regressor with few values has only the polynomials that they can tell apart."""
        return self.problem.regressors[self.axis].distinct > order

    def dim(self, sieve: Sieve) -> int:
        """J: the constant, and the functions that move with the tested regressor."""
        return 1 + len(self.constraints(sieve, 1))

    def constraints(self, sieve: Sieve, order: int) -> Array:
        """Orthonormal rows that vanish where the derivative of this order does, everywhere."""
        count, rng = POINTS_PER_FUNCTION * sieve.size, np.random.default_rng(0)
        points = np.tile([variable.mean for variable in self.problem.regressors], (count, 1))
        for j, edges in enumerate(sieve.breaks):  # as many in each cell
            shares = rng.permutation(np.arange(count) + 0.5) / count
            points[:, j] = np.interp(shares, np.linspace(0, 1, len(edges)), edges)
        deriv = tuple(order if j == self.axis else 0 for j in range(len(sieve.breaks)))
        values = values_at(sieve, points, deriv).toarray()
        # A derivative in a narrow cell dwarfs one in a wide cell, and would hide it from the rank.
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        moves = values.any(axis=0)  # of many regressors' products, most do not
        own = linalg.orth(values[:, moves].T).T
        rows = np.zeros((len(own), sieve.size))
        rows[:, moves] = own
        return rows


def fitted_segments(fit: Estimate, axis: int) -> int:
    """Segments that give a cubic spline as many functions as the fit has, and all its cells.

    A penalised sieve is far finer than its curve, so only its effective size counts.
    """
    sieve = fit.level.sieve
    least = math.ceil(fit.edf ** (1 / sieve.arity) - 1e-9) - 3
    if fit.level.free is not None:
        return max(least, 1)
    segments = len(sieve.breaks[axis]) - 1
    while segments < least:
        segments *= 2
    return segments


def _smooth_size(sieve: Sieve, variables: Sequence[Variable]) -> int:
    return sieve.size - sieve.redundant - sum(variable.linear for variable in variables)


def _greville(edges: Array, degree: int) -> Array:
    """A point for each B-spline, where it is near its peak. Values there determine a spline."""
    knots = np.concatenate([[edges[0]] * (degree - 1), edges, [edges[-1]] * (degree - 1)])
    means: Array = np.convolve(knots, np.ones(degree) / degree, "valid")
    return means.clip(edges[0], edges[-1])
