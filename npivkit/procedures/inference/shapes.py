"""Tests of a form or a shape, after Breunig and Chen (2024). Their size is measured, not proved."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.errors import NotIdentifiedError, TooLargeError
from npivkit.kernel.solver import Solution
from npivkit.procedures.problem import SampleProblem, SampleSystem

# The order of the derivative that each null restricts, and its sign. Zero is an equality.
NULLS = {
    "constant": (1, 0),
    "linear": (2, 0),
    "quadratic": (3, 0),
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}
INSTRUMENTS_PER_FUNCTION = 4


def shape_test(problem: SampleProblem, null: str, axis: int) -> tuple[float, float, list[int]]:
    """The p-value, the statistic behind it, and the dimensions tried, each at two passes.

    The problem's bases are quadratic splines.
    """
    found: dict[int, tuple[float, float]] = {}
    n, (order, sign) = problem.nobs, NULLS[null]
    for sieve, instruments in _pairs(problem):
        constraints = _constraints(problem, sieve, axis, order)
        if not len(constraints):
            continue  # every function of this sieve meets the null
        try:
            system = problem.system([(sieve, instruments)])
        except (NotIdentifiedError, TooLargeError):
            if not found:
                raise
            break
        dim = _smooth_size(sieve, len(problem.sample.linear))
        found[dim] = _statistic(system, constraints[:, system.levels[0].kept], sign)
        if 1.5 * dim * math.sqrt(math.log(dim) / n) >= system.levels[0].strength or dim >= n ** (
            1 / 3
        ):
            break
    if not found:
        raise NotIdentifiedError(
            f"Every curve on these data is {null}, so there is nothing to test."
        )
    pvalue, statistic = min(found.values())
    return min(1.0, len(found) * pvalue), statistic, list(found)


def _smooth_size(sieve: Sieve, linear: int) -> int:
    return sieve.size - sieve.redundant - linear


def _pairs(problem: SampleProblem) -> Iterator[tuple[Sieve, Sieve]]:
    """J = 3, 4, 5, ..., with K = 4 J. Past ten segments, the steps grow with them."""
    resolution, size = 1, 0
    while resolution < 1000:
        sieve = instruments = problem.basis.sieve(problem.regressors, resolution)
        wanted = INSTRUMENTS_PER_FUNCTION * _smooth_size(sieve, len(problem.sample.linear))
        if problem.instruments:
            linear = sum(variable.linear for variable in problem.instruments)
            for finer in range(1, wanted + 1):
                instruments = problem.instrument_basis.sieve(problem.instruments, finer)
                if _smooth_size(instruments, linear) >= wanted:
                    break
        if sieve.size > size:
            yield sieve, instruments
        size = max(size, sieve.size)
        resolution += max(1, (resolution - 2) // 4)


def _constraints(problem: SampleProblem, sieve: Sieve, axis: int, order: int) -> Array:
    """Rows that give h' at the knots, h'' in the cells, or the changes of h'' between them."""
    component = next((axes for axes in sieve.components if axis in axes), range(len(sieve.breaks)))
    places = [np.array([variable.mean]) for variable in problem.regressors]
    for j in component:
        edges = sieve.breaks[j]
        middles = (edges[1:] + edges[:-1]) / 2
        places[j] = np.union1d(edges, middles) if j != axis else edges if order == 1 else middles
    points = np.array(list(itertools.product(*places)))
    deriv = tuple(min(order, 2) * (j == axis) for j in range(len(sieve.breaks)))
    rows = values_at(sieve, points, deriv).toarray().reshape(*map(len, places), -1)
    rows = (np.diff(rows, axis=axis) if order == 3 else rows).reshape(-1, sieve.size)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _statistic(system: SampleSystem, constraints: Array, sign: int) -> tuple[float, float]:
    """One dimension's p-value, and T_J."""
    (level,), sample = system.levels, system.problem.sample
    equations = level.equations
    smooth = int(np.sum(level.kept < level.sieve.size - len(sample.linear)))
    # R'R is the Gram matrix. Its rows for the smooth part measure that net of the linear terms.
    root = linalg.cholesky(equations.gram[::-1, ::-1])[::-1, ::-1]
    orthonormal = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    cross, normals = equations.cross @ orthonormal, constraints @ orthonormal
    influence = np.linalg.pinv(cross)
    free = influence @ equations.outcome

    if sign:
        from scipy.optimize import nnls  # it is slow to load

        multipliers = nnls(sign * normals.T, -free, maxiter=100 * normals.size)[0]
        restricted = free + sign * normals.T @ multipliers
        binding = normals[multipliers > 0]
        freedom = max(int(np.linalg.matrix_rank(binding)) if len(binding) else 0, 1)
    else:
        span = linalg.null_space(normals, rcond=1e-10)
        restricted, freedom = span @ np.linalg.pinv(cross @ span) @ equations.outcome, smooth

    scores = [
        system.score(level, Solution(orthonormal @ c, influence[:smooth]))
        for c in (restricted, free)
    ]
    under_null, usual = system.covariances([[score] for score in scores])
    excess = np.sum((free - restricted)[:smooth] ** 2) - np.trace(under_null)
    # In an exact fit both are rounding, and the floor keeps their ratio near zero.
    statistic = sample.units / (sample.units - 1) * excess / max(np.linalg.norm(usual), 1e-16)
    return float(chdtrc(freedom, max(freedom + math.sqrt(freedom) * statistic, 0))), float(
        statistic
    )
