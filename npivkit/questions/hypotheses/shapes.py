"""Tests of a form or a shape, after Breunig and Chen (2024). docs/method.md has the formulas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import attrs
import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from npivkit.engine.rung import Rung
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError
from npivkit.kernel.solver import Solution
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.moment_tests import TestResult
from npivkit.procedures.settings import Settings
from npivkit.questions.hypotheses.problems import reachable, require_power, require_variance
from npivkit.questions.hypotheses.sieves import Sieves, fitted_segments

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
SETTLED = 0.001  # a p-value that needs no finer sieve
MOST_FINER = 4  # sieves that a brief test may add


@attrs.frozen(eq=False)
class Step:
    """The test on one sieve."""

    excess: float  # the squared distance from the null, less its mean under the null
    spread: Array  # the variance whose norm is that figure's standard deviation
    units: int
    freedom: int
    least_pvalue: float  # what the falsest null would give
    segments: int
    dim: int
    strength: float  # s_J

    @classmethod
    def weighted(cls, steps: Sequence["Step"], weights: Sequence[float]) -> "Step":
        """With a weighted sum of the steps' sums, which are of other outcomes on one sieve."""
        excess = np.dot(weights, [step.excess for step in steps])
        spread = np.tensordot(weights, [step.spread for step in steps], 1)
        return attrs.evolve(steps[0], excess=excess, spread=spread)

    @property
    def statistic(self) -> float:
        """T_J. In an exact fit both its parts are rounding, and the floor keeps it near zero."""
        deviation = max(float(np.linalg.norm(self.spread)), 1e-16)
        return float(self.units / (self.units - 1) * self.excess / deviation)

    @property
    def pvalue(self) -> float:
        return _pvalue(self.statistic, self.freedom)

    def is_weak(self, n: int) -> bool:
        return 1.5 * self.dim * math.sqrt(math.log(self.dim) / n) >= self.strength

    def is_last(self, n: int) -> bool:
        """Whether the instruments, or the n rows, can carry no finer sieve."""
        return self.is_weak(n) or _is_finest(self.dim, n)


def combined_pvalue(steps: Sequence[Step], skipped: int = 0) -> float:
    """The least, times the number of sieves: these, and any that could have been picked instead."""
    return min(1.0, (len(steps) + skipped) * min(step.pvalue for step in steps))


def shape_test(fit: Estimate, settings: Settings, null: str, axis: int) -> TestResult:
    """Each sieve costs two passes."""
    order, sign = NULLS[null]
    if sign and fit.level.sieve.is_reduced:
        raise NpivError(
            f"The test of {null!r} needs a tensor product or a sum, and this fit has a sparse "
            f"product. See whether the band of the derivative of order {order} excludes "
            "that sign anywhere, or fit again without `basis`."
        )
    sieves, steps = shape_steps(fit, settings, null, axis)
    best = min(steps, key=lambda one: (one.pvalue, one.statistic))
    pvalue = _checked_pvalue(steps, fit)

    subject = f"`{fit.sample.outcome.name}` is {null} in `{fit.sample.smooth[axis].name}`"
    sizes = f"{steps[0].dim} to {steps[-1].dim}" if len(steps) > 1 else f"{steps[0].dim}"
    how = f"over the whole range of the data, on {sieves.description} with J = {sizes}"
    text = f"Tested that the curve of {subject}, {how}, after Breunig and Chen (2024)."
    if len(fit.sample.smooth) > 1:
        text += " The other regressors were held at least as finely as in the fit."
    return TestResult(null, pvalue, best.statistic, text)


def brief_test(
    fit: Estimate, settings: Settings, null: str, axis: int, most: int
) -> tuple[float, bool]:
    """The p-value of a form on its `most` coarsest sieves, and whether that left any out.

    Those cannot speak for the form if the fit found detail that they would miss. So a few about as
    fine as the fit follow. The data picked them, so all the sieves then count as if tried.
    """
    sieves, steps = shape_steps(fit, settings, null, axis, most)
    if len(steps) < most or steps[-1].is_last(fit.sample.nobs):
        return _checked_pvalue(steps, fit), False
    finer = (pair for pair in _reachable(sieves) if pair[0] > steps[-1].segments)
    wanted = fitted_segments(fit, axis)
    if wanted <= steps[-1].segments or combined_pvalue(steps) < SETTLED:
        return _checked_pvalue(steps, fit), next(finer, None) is not None
    rungs = dict(finer)
    more = _steps_near(wanted, rungs, sieves, null, len(steps) + len(rungs))
    skipped = len(rungs) - len(more)
    return _checked_pvalue([*steps, *more], fit, skipped), skipped > 0


def _steps_near(
    wanted: int, rungs: Mapping[int, Rung], sieves: Sieves, null: str, count: int
) -> list[Step]:
    """On the `rungs` with the `wanted` segments or just fewer, until one settles the matter.

    A fine wave can fall between one sieve's knots, so a fit that is much finer gets several.
    After one that the instruments cannot carry, it aims at half the segments, and after one that
    they carry weakly, at two thirds. `count` is how many sieves share the test's level.
    """
    steps, left = [], [segments for segments in rungs if segments <= wanted]
    tries = min(max(len(left) - 1, 1), MOST_FINER) if left else 0
    for _ in range(tries):
        segments = min(left, key=lambda one: abs(one - wanted))
        left.remove(segments)
        try:
            steps.append(_step(sieves, segments, rungs[segments], *NULLS[null]))
        except (NotIdentifiedError, TooLargeError):
            wanted = segments // 2
            continue
        if count * steps[-1].pvalue < SETTLED:
            break
        if steps[-1].is_weak(sieves.problem.nobs):  # it has little power, and finer ones less
            wanted = 2 * segments // 3
    return steps


def _checked_pvalue(steps: Sequence[Step], fit: Estimate, skipped: int = 0) -> float:
    pvalue, least = combined_pvalue(steps, skipped), min(step.least_pvalue for step in steps)
    require_power(pvalue, (len(steps) + skipped) * least, fit.sample)
    return pvalue


def _is_finest(dim: int, n: int) -> bool:
    return bool(dim >= n ** (1 / 3))


def _reachable(sieves: Sieves) -> Iterator[tuple[int, Rung]]:
    """The rungs that even perfect instruments would allow."""
    values = sieves.problem.regressors[sieves.axis].distinct
    for segments, rung in sieves.rungs():
        if len(rung.sieve.breaks[sieves.axis]) >= values:  # so more functions than values
            return
        yield segments, rung
        if _is_finest(sieves.dim(rung.sieve), sieves.problem.nobs):
            return


def shape_steps(
    fit: Estimate, settings: Settings, null: str, axis: int, most: int | None = None
) -> tuple[Sieves, list[Step]]:
    if finer := Sieves.held_finer(fit, settings, axis):
        with suppress(NotIdentifiedError, TooLargeError):
            return finer, _steps(finer, null, most)
    sieves = Sieves.held_as_fitted(fit, settings, axis)
    return sieves, _steps(sieves, null, most)


def _steps(sieves: Sieves, null: str, most: int | None) -> list[Step]:
    """Ever finer sieves, until the instruments or the rows give out."""
    steps: list[Step] = []
    sample, (order, sign) = sieves.problem.sample, NULLS[null]
    for segments, rung in sample.workers.track(sieves.rungs(), None, "test's sieves"):
        if not sieves.restricts(rung.sieve, order):
            continue
        try:
            step = _step(sieves, segments, rung, order, sign)
        except (NotIdentifiedError, TooLargeError):
            if not steps:
                raise
            break
        steps.append(step)
        if step.is_last(sample.nobs) or len(steps) == most:
            break
    if not steps:
        raise NotIdentifiedError(
            f"Every curve on these data is {null}, so there is nothing to test."
        )
    return steps


def _step(sieves: Sieves, segments: int, rung: Rung, order: int, sign: int) -> Step:
    rungs, sample = [rung], sieves.problem.sample
    if sign:
        rungs.append(Rung(sieves.finer(segments), rung.instruments).within_limits())
    system = sieves.problem.system(rungs)
    level = system.levels[0]
    equations = level.equations

    # Work with orthonormal functions, of which the first are the smooth ones, net of the rest.
    root = linalg.cholesky(equations.gram[::-1, ::-1])[::-1, ::-1]
    orthonormal = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    cross = equations.cross @ orthonormal
    influence = _least_squares(cross)[1]
    free = influence @ equations.outcome
    constraints = sieves.constraints(level.sieve, order)[:, level.kept] @ orthonormal

    # The directions in which the distance from the null is measured.
    if len(sample.smooth) == 1:
        smooth = int(np.sum(level.kept < level.sieve.size - len(sample.linear)))
        measured, strength = np.eye(smooth, len(free)), level.strength
    else:  # only those that the null restricts, or the others' noise would swamp them
        measured = linalg.orth(constraints.T, rcond=1e-10).T
        strength = 1 / float(np.linalg.norm(measured @ influence, 2))

    # The fit under the null. `span` holds the functions that meet every constraint exactly.
    span = linalg.null_space(constraints, rcond=1e-10)
    null_hat, under_constraints = _least_squares(cross @ span)
    if sign:
        # What this sieve would estimate, without noise, for each function of the finer one.
        columns = system.moments.columns
        products = level.instrument_products(columns.psi, system.moments)
        images = influence @ (columns.regressors.embeddings[1] @ products.T).T
        cone = sign * sieves.constraints(rungs[1].sieve, order)
        restricted, freedom = _onto_cone(free, images, cone)
    else:
        restricted, freedom = span @ (under_constraints @ equations.outcome), len(measured)

    # The variance of the measured directions, at the residuals under the null.
    sandwich = system.sandwich
    score = system.score(level, Solution(orthonormal @ restricted, measured @ influence), null_hat)
    if len(sample.smooth) == 1:
        unrestricted = system.score(level, Solution(orthonormal @ free, measured @ influence))
        under_null, spread = sandwich.covariances([[score], [unrestricted]], definite=False)
        ceiling = math.inf
    else:  # a finely held sieve fits some rows almost exactly, so its own residuals mislead
        (under_null,) = sandwich.covariances([[score]], definite=False)
        spread, ceiling = under_null, reachable(sandwich, score) - 1  # T_J is net of its mean
    require_variance(np.trace(under_null))

    return Step(
        excess=np.sum((measured @ (free - restricted)) ** 2) - np.trace(under_null),
        spread=spread,
        units=sample.units,
        freedom=freedom,
        least_pvalue=_pvalue(ceiling, freedom),
        segments=segments,
        dim=sieves.dim(level.sieve),
        strength=strength,
    )


def _least_squares(matrix: Array) -> tuple[Array, Array]:
    """For independent columns: orthonormal ones with their span, and their pseudo-inverse."""
    q, r = np.linalg.qr(matrix)
    return q, linalg.solve_triangular(r, q.T)


def _pvalue(statistic: float, freedom: int) -> float:
    return float(chdtrc(freedom, max(freedom + math.sqrt(freedom) * statistic, 0)))


def _onto_cone(point: Array, images: Array, constraints: Array) -> tuple[Array, int]:
    """The nearest `images` c with `constraints` c >= 0, and how many directions bind, at least 1.

    The rows of `constraints` are independent.
    """
    across = linalg.null_space((images @ linalg.null_space(constraints)).T, rcond=1e-9)
    rays = across.T @ images @ np.linalg.pinv(constraints)
    # Where a joint smooth has no rows, a ray is mere rounding, which a huge weight would exploit.
    lengths = np.linalg.norm(rays, axis=0)
    rays[:, lengths < 1e-9 * lengths.max()] = 0.0
    weights = _non_negative(rays, across.T @ point)
    nearest = point + across @ (rays @ weights - across.T @ point)
    return nearest, max(len(rays) - _rank(rays[:, weights > 0]), 1)


def _non_negative(matrix: Array, target: Array) -> Array:
    from scipy.optimize import nnls  # it is slow to load

    solution: Array = nnls(matrix, target, maxiter=100 * matrix.size)[0]
    return solution


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0
