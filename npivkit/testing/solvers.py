"""Checks of a `Solver`, on small linear IV problems."""

from collections.abc import Sequence

import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.solver import Equations, Solution, Solver
from npivkit.testing.common import require, require_pickles, require_sound_fit

SHAPES = ((3, 3), (4, 9))  # (J, instruments): just identified, and over-identified


def _solve(solver: Solver, noise: float) -> list[tuple[Equations, Solution, Array]]:
    """Each problem, with its solution and its true coefficients."""
    rng = np.random.default_rng(0)
    levels, truths, data = [], [], []
    for dim, count in SHAPES:
        q = np.linalg.qr(rng.normal(size=(500, count)))[0]
        psi = 20 * q[:, :dim] + rng.normal(size=(500, dim))
        truths.append(rng.normal(size=dim))
        y = psi @ truths[-1] + noise * rng.normal(size=500) * (1 + 20 * np.abs(q[:, 0]))
        levels.append(Equations(q.T @ psi, q.T @ y, psi.T @ psi))
        data.append((q, psi, y))

    def variances(coefs: Sequence[Array]) -> list[Array]:
        scores = [q.T * (y - psi @ c) for (q, psi, y), c in zip(data, coefs, strict=True)]
        return [score @ score.T for score in scores]

    solutions = solver.solve(levels, variances)
    require(len(solutions) == len(levels), "`solve` must return one solution for each level.")
    return list(zip(levels, solutions, truths, strict=True))


def check_solutions_have_the_stated_shape(solver: Solver) -> None:
    for level, solution, _ in _solve(solver, 1.0):
        count, dim = level.cross.shape
        require(
            solution.coef.shape == (dim,) and solution.influence.shape == (dim, count),
            f"`coef` has shape {solution.coef.shape} and `influence` {solution.influence.shape}. "
            f"With J = {dim} and {count} instruments they must be ({dim},) and ({dim}, {count}).",
        )


def check_recovers_true_coefficients(solver: Solver) -> None:
    for _, solution, truth in _solve(solver, 1e-6):
        require(
            np.allclose(solution.coef, truth, atol=1e-4),
            "With almost no noise, `coef` is not the truth. It must solve cross @ coef = outcome; "
            "constraints and shrinkage belong in `restrict`.",
        )


def check_influence_matches_coefficients(solver: Solver) -> None:
    for level, solution, _ in _solve(solver, 1.0):
        require(
            np.allclose(solution.influence @ level.cross, np.eye(len(solution.coef)), atol=1e-6)
            and np.allclose(solution.influence @ level.outcome, solution.coef, atol=1e-6),
            "`influence` does not belong to `coef`, so standard errors would be wrong. It must "
            "give influence @ outcome = coef, and influence @ cross = I.",
        )


def check_tightening_only_narrows(solver: Solver) -> None:
    x = np.linspace(0, 1, 50)[:, None]
    lower, upper = np.sin(9 * x[:, 0]) - 2, np.sin(9 * x[:, 0]) + 2
    for order in (0, 1):
        low, high = solver.tighten(x, lower.copy(), upper.copy(), (0,), (order,))
        require(
            np.all((lower <= low) & (low <= high) & (high <= upper)),
            "`tighten` widened the band or crossed its bounds. It may only move them inwards.",
        )


def check_pickles(solver: Solver) -> None:
    require_pickles(solver)


def check_fits(solver: Solver) -> None:
    require_sound_fit(solver=solver)
