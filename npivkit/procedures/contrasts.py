"""Steps 2 and 3 of Procedure 1: Lepski's rule."""

import math
from itertools import combinations

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.procedures.curves import Curves, Target, inverse_sd, raise_to_largest
from npivkit.procedures.settings import Lepski

# In units of the variance of Y. Below this, two candidates both fit Y exactly.
EXACT_FIT = 1e-18


@attrs.frozen(eq=False)
class Choice:
    """The outcome of Procedure 1. Candidates are known by their position."""

    chosen: int  # J-tilde
    lepski: int  # J-hat
    theta: float  # theta*
    alpha: float  # alpha-hat
    statistics: Array  # for each candidate, its largest t-distance from a larger one

    @property
    def capped(self) -> bool:
        return self.chosen < self.lepski


def choose(curves: Curves, grid: Array, rule: Lepski, is_regression: bool) -> Choice:
    """Procedure 1, given the candidates that `climb` found in its step 1."""
    largest = curves.candidates[-1].sieve.dim
    statistics, bootstrap_statistics = _compare_candidates(curves, grid)

    # Step 2.
    alpha = min(0.5, math.sqrt(math.log(largest) / largest))
    theta = float(np.quantile(bootstrap_statistics, 1 - alpha))

    # Step 3. The largest candidate has nothing to differ from, so it always passes.
    lepski = int(np.argmax(statistics <= rule.threshold * theta))
    second_largest = len(statistics) - 2
    chosen = lepski if is_regression else min(lepski, second_largest)
    return Choice(chosen, lepski, theta, alpha, statistics)


def _compare_candidates(curves: Curves, grid: Array) -> tuple[Array, Array]:
    """Suprema of |h_J - h_J2| / sigma_{J,J2}: one for each J, and one for each bootstrap draw."""
    count, target = len(curves.candidates), Target.curve(grid.shape[1])
    statistics, bootstrap_statistics = np.zeros(count), np.zeros(curves.draws.shape[1])
    for x in curves.chunks(grid):
        at = [curves.at(index, x, target) for index in range(count)]
        draws = [curves.bootstrap(candidate) for candidate in at]
        ratios = np.empty_like(draws[0])
        for i, j in combinations(range(count), 2):
            rounding = at[i].rounding + at[j].rounding + EXACT_FIT
            scale = inverse_sd(curves.contrast_variance(at[i], at[j]), rounding)
            distance = np.abs(at[i].estimate - at[j].estimate) * scale
            statistics[i] = max(statistics[i], distance.max())
            np.subtract(draws[i], draws[j], out=ratios)
            ratios *= scale[:, None]
            raise_to_largest(bootstrap_statistics, ratios)
    return statistics, bootstrap_statistics
