"""The t-distances between candidates' curves, on which Lepski's rule rests."""

from functools import partial
from itertools import combinations

import numpy as np

from npivkit.engine.runtime import Workers
from npivkit.kernel.arrays import Array
from npivkit.procedures.curves import Curves, Target, inverse_sd, raise_to_largest

# In units of the variance of Y. Below this, two candidates both fit Y exactly.
EXACT_FIT = 1e-18


def compare_candidates(curves: Curves, grid: Array, workers: Workers) -> tuple[Array, Array]:
    """The suprema over the grid of |h_J(x) - h_J2(x)| / sigma_{J,J2}(x).

    Args:
        grid: (points, smooth regressors).

    Returns:
        The (candidates, candidates) distances, with each pair J < J2 above the diagonal. And for
        each bootstrap draw, its largest distance over all the pairs: (draws,).
    """
    parts = curves.over_chunks(partial(_suprema, curves), grid, workers, "candidates")
    statistics, bootstrap_statistics = zip(*parts, strict=True)
    return np.max(statistics, axis=0), np.max(bootstrap_statistics, axis=0)


def _suprema(curves: Curves, x: Array) -> tuple[Array, Array]:
    """As `compare_candidates`, over a few points."""
    count, target = len(curves.candidates), Target.curve(x.shape[1])
    statistics, bootstrap_statistics = np.zeros((count, count)), np.zeros(curves.draws.shape[1])
    at = [curves.at(index, x, target) for index in range(count)]
    draws = [curves.bootstrap(candidate) for candidate in at]
    ratios = np.empty_like(draws[0])
    for i, j in combinations(range(count), 2):
        rounding = at[i].rounding + at[j].rounding + EXACT_FIT
        scale = inverse_sd(curves.contrast_variance(at[i], at[j]), rounding)
        statistics[i, j] = np.max(np.abs(at[i].estimate - at[j].estimate) * scale)
        np.subtract(draws[i], draws[j], out=ratios)
        ratios *= scale[:, None]
        raise_to_largest(bootstrap_statistics, ratios)
    return statistics, bootstrap_statistics


def guarded_distance(curves: Curves, grid: Array, pair: tuple[int, int], null: Array) -> float:
    """One pair's distance, with the larger of two standard errors at each point.

    One is the usual. The other is that under the null that the smaller candidate is adequate.

    Args:
        pair: The two candidates' positions, the smaller first.
        null: The joint covariance of the smaller and all above it, at the smaller's residuals.
    """
    start, distance = curves.candidates[pair[0]].slot.start, 0.0
    for x in curves.chunks(grid):
        a, b = (curves.at(index, x, Target.curve(grid.shape[1])) for index in pair)
        contrast, columns = np.hstack([a.matrix, -b.matrix]), np.r_[a.columns, b.columns] - start
        under_null = np.einsum("ij,ij->i", contrast @ null[columns[:, None], columns], contrast)
        variance = np.maximum(curves.contrast_variance(a, b), under_null)
        scale = inverse_sd(variance, a.rounding + b.rounding + EXACT_FIT)
        distance = max(distance, np.max(np.abs(a.estimate - b.estimate) * scale))
    return distance
