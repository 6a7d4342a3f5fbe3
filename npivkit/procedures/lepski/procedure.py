"""Procedure 1: the choice of J."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.kernel.problem import Draws
from npivkit.procedures.curves import Curves
from npivkit.procedures.lepski import safeguards
from npivkit.procedures.lepski.candidates import Candidates, Search
from npivkit.procedures.lepski.contrasts import compare_candidates
from npivkit.procedures.problem import workers_of


@attrs.frozen(eq=False)
class Selected:
    """What Procedure 1 found. With a single candidate, only the first two fields are set."""

    candidates: Candidates
    draws: Draws
    chosen: int = 0  # the position of J-tilde
    capped: bool = False
    unguarded: int = 0  # its position without the guard on contrasts
    theta: float = 0.0  # theta*
    alpha: float = 0.0  # alpha-hat
    statistics: Sequence[float] = ()  # for each candidate, its largest t-distance from a larger one


def procedure_1(search: Search, threshold: float) -> Selected:
    """The smallest J whose curve is within `threshold` theta* standard errors of all larger."""
    # Step 1: the candidates, each with its curve and its bootstrap draws.
    candidates = search.candidates()
    problem, system = search.problem, candidates.system
    solutions = problem.solver.solve(system.equations, system.variances)
    draws = system.draw(solutions)
    if len(system.levels) == 1:
        return Selected(candidates, draws)
    curves = Curves.of(system.levels, draws, problem.regressors)
    distances, bootstrap_statistics = compare_candidates(curves, system.grid, workers_of(problem))

    # Step 2: theta*.
    largest = system.levels[-1].dim
    alpha = min(0.5, math.sqrt(math.log(largest) / largest))
    theta = float(np.quantile(bootstrap_statistics, 1 - alpha))

    # Step 3: J-hat is the first to pass, as the largest always does. IV caps it, for J-tilde.
    limit, cap = threshold * theta, len(distances) - (2 if problem.instruments else 1)
    unguarded = min(int(np.argmax(distances.max(axis=1) <= limit)), cap)
    if search.safeguards:
        distances = safeguards.guard(distances, limit, problem, system, solutions, curves)
    statistics = distances.max(axis=1)
    first = int(np.argmax(statistics <= limit))
    chosen, capped = min(first, cap), first > cap
    return Selected(candidates, draws, chosen, capped, unguarded, theta, alpha, statistics.tolist())
