"""Tests of a form or a shape, after Breunig and Chen (2024). Their size is measured, not proved."""

import itertools
import math
from collections.abc import Iterator

import attrs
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
FINE = 24  # segments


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
        finer = _finer(problem, sieve, axis) if sign else None
        try:
            system = problem.system(
                [(sieve, instruments), *([(finer, instruments)] if finer else [])]
            )
        except (NotIdentifiedError, TooLargeError):
            if not found:
                raise
            break
        dim = _smooth_size(sieve, len(problem.sample.linear))
        cone = _constraints(problem, finer, axis, order) if finer else constraints
        found[dim] = _statistic(system, cone, sign)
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


def _finer(problem: SampleProblem, sieve: Sieve, axis: int) -> Sieve | None:
    """A sieve that holds this one, whose cone stands for all curves of the shape.

    A coarse fit to a rising curve need not rise, so its own cone would reject true shapes once the
    data are precise. A tensor product keeps its own, as its constraints are not independent.
    """
    if len(next((axes for axes in sieve.components if axis in axes), sieve.breaks)) > 1:
        return None
    resolution = sieve.resolution * max(2, FINE // sieve.resolution)
    variables = [
        attrs.evolve(variable, resolution=resolution if j == axis else sieve.resolution)
        for j, variable in enumerate(problem.regressors)
    ]
    return problem.basis.sieve(variables, resolution)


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
    level, sample = system.levels[0], system.problem.sample
    equations = level.equations
    smooth = int(np.sum(level.kept < level.sieve.size - len(sample.linear)))
    # R'R is the Gram matrix. Its rows for the smooth part measure that net of the linear terms.
    root = linalg.cholesky(equations.gram[::-1, ::-1])[::-1, ::-1]
    orthonormal = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    cross = equations.cross @ orthonormal
    influence = np.linalg.pinv(cross)
    free = influence @ equations.outcome

    if len(system.served) > 1:
        # What this sieve would estimate, without noise, for each function of the finer one.
        columns = system.moments.columns
        products = level.instrument_products(columns.psi, system.moments)
        images = influence @ (columns.regressors.embeddings[1] @ products.T).T
        restricted, freedom = _onto_image(free, images, sign * constraints)
    elif sign:
        restricted, freedom = _onto_cone(free, sign * constraints[:, level.kept] @ orthonormal)
    else:
        span = linalg.null_space(constraints[:, level.kept] @ orthonormal, rcond=1e-10)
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


def _onto_cone(point: Array, normals: Array) -> tuple[Array, int]:
    """The nearest c with `normals` c >= 0, and the rank of the binding constraints, at least 1."""
    multipliers = _non_negative(normals.T, -point)
    return point + normals.T @ multipliers, max(_rank(normals.T[:, multipliers > 0]), 1)


def _onto_image(point: Array, images: Array, constraints: Array) -> tuple[Array, int]:
    """The same for the cone of `images` c with `constraints` c >= 0, whose rows are independent."""
    across = linalg.null_space((images @ linalg.null_space(constraints)).T, rcond=1e-9)
    rays = across.T @ images @ np.linalg.pinv(constraints)
    weights = _non_negative(rays, across.T @ point)
    nearest = point + across @ (rays @ weights - across.T @ point)
    return nearest, max(len(rays) - _rank(rays[:, weights > 0]), 1)


def _non_negative(matrix: Array, target: Array) -> Array:
    from scipy.optimize import nnls  # it is slow to load

    solution: Array = nnls(matrix, target, maxiter=100 * matrix.size)[0]
    return solution


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0
