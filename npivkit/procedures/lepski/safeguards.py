"""Three departures from Procedure 1 as printed. They are ours, and measured, not proved.

The sandwich is noisy where a function rests on few rows or clusters, and the rule as printed
takes that noise for curvature.
"""

from collections.abc import Sequence

import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve
from npivkit.kernel.problem import Problem, System
from npivkit.kernel.solver import Solution
from npivkit.procedures.curves import Curves
from npivkit.procedures.lepski.contrasts import guarded_distance
from npivkit.procedures.problem import workers_of

UNITS_PER_FUNCTION = 100
ROWS_PER_INSTRUMENT = 10
FEW_CLUSTERS, FEW_ROWS = 100, 200


def guard(
    distances: Array,
    limit: float,
    problem: Problem,
    system: System,
    solutions: Sequence[Solution],
    curves: Curves,
) -> Array:
    """Safeguard 1: the distances, lowered where the larger candidate rests on few units.

    Such a pair is also judged at the smaller candidate's residuals. Those are right if it is
    adequate, and cannot collapse in a cell with few rows. The guard only lowers a distance, so it
    is computed, in one pass, only where it could change the choice.

    Args:
        distances: (candidates, candidates), from `compare_candidates`.
        limit: The threshold times theta*. A pair fails above it.
    """
    linear = sum(variable.linear for variable in problem.regressors)
    functions = np.array([level.sieve.size - linear for level in system.levels])
    is_thin, fails = problem.units < UNITS_PER_FUNCTION * functions, distances > limit
    as_printed = int(np.argmin(fails.any(axis=1)))
    nulls = [i for i in range(as_printed) if not fails[i, ~is_thin].any()]
    guarded = distances.copy()
    for i, null in zip(
        nulls, system.covariances_under(solutions, nulls) if nulls else [], strict=True
    ):
        thin = [j for j in range(i + 1, len(functions)) if is_thin[j]]
        for j in workers_of(problem).track(thin, len(thin), "thin candidates"):
            guarded[i, j] = guarded_distance(curves, system.grid, (i, j), null)
    return guarded


def has_too_many_instruments(instruments: Sieve, problem: Problem) -> bool:
    """Safeguard 2: whether there are under `ROWS_PER_INSTRUMENT` rows for each instrument.

    IV then drifts to regression, whose bias looks like curvature.
    """
    if problem.instruments is None:
        return False
    regressors = {variable.column for variable in problem.regressors}
    controls = sum(v.linear and v.column in regressors for v in problem.instruments)
    return ROWS_PER_INSTRUMENT * (instruments.size - controls) > problem.nobs


def is_small(problem: Problem) -> bool:
    """Safeguard 3: whether there are so few rows or clusters that the default variance is HC3."""
    is_clustered = problem.units < problem.nobs
    return problem.nobs < FEW_ROWS or (
        is_clustered and problem.effective_units < FEW_CLUSTERS - 1e-6
    )
