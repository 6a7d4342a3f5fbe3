"""Two-step efficient GMM."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

import npivkit as nk
from npivkit_plugins.tsls import TwoStage, solution

SINGULAR = 1e-12
# With k spare conditions and G units, the true variance is about 1 + 2 k / G times the stated one.
UNITS_PER_CONDITION = 15


class EstimatedWeight(nk.Note):
    """GMM estimates its weights from under 15 rows or clusters for each spare instrument, and takes
    them as known. Its standard errors are then too small.

    Use `solver="tsls"`, the default.
    """

    code, severity = "gmm-estimated-weight", "caution"


class NoWeight(nk.Note):
    """The moments' variance is singular, so GMM has no weight at some candidates. Those are fitted
    by two-stage least squares.

    Nothing, if that will do. Fewer instruments or more clusters would give a weight.
    """

    code, severity = "gmm-no-weight", "info"


@attrs.frozen
class Gmm(nk.Solver):
    """Two-step efficient GMM, weighted by the uncentred variance at the TSLS residuals.

    Where that variance is singular there is no efficient weight, and the level keeps TSLS.
    """

    def solve(self, levels: Sequence[nk.Equations], variances: nk.Variances) -> list[nk.Solution]:
        first_step = TwoStage().solve(levels, variances)
        # With as many equations as coefficients, every weight gives the same answer.
        if all(len(level.outcome) == len(level.gram) for level in levels):
            return first_step
        found = variances([first.coef for first in first_step])
        efficient = list(map(_efficient, levels, first_step, found))
        singular = [len(v.outcome) for v, one in zip(levels, efficient, strict=True) if not one]

        solutions = []
        for level, first, one in zip(levels, first_step, efficient, strict=True):
            warnings = _of_estimated_weight(level) if one else []
            if singular:
                warnings.append(_of_no_weight(singular, is_kept=one is None))
            solutions.append(attrs.evolve(one or first, warnings=warnings))
        return solutions


def _efficient(
    level: nk.Equations, first: nk.Solution, variance: NDArray[Any]
) -> nk.Solution | None:
    """TSLS, less the part of its error that the spare conditions predict; or None.

    That is GMM with the weight `variance`^-1, but it inverts only the variance of those conditions.
    The whole is singular if effects are nested in the clusters, as residuals sum to zero in each.
    """
    spare = linalg.null_space(level.cross.T)
    if not spare.size:
        return first
    own = spare.T @ variance @ spare
    # If the whole is singular for want of units, a weight on over half as many conditions is noise.
    lacks_units = 2 * len(own) > level.units and _is_singular(variance)
    if lacks_units or _is_singular(own):
        return None
    predicted = first.influence @ variance @ spare @ np.linalg.solve(own, spare.T)
    return solution(level, first.influence - predicted)


def _is_singular(variance: NDArray[Any]) -> bool:
    values = np.linalg.eigvalsh(variance)
    return bool(values[0] <= SINGULAR * values[-1])


def _of_estimated_weight(level: nk.Equations) -> list[nk.Note]:
    count = len(level.outcome) - len(level.gram)
    if UNITS_PER_CONDITION * count <= level.units:
        return []
    note = EstimatedWeight(
        "GMM's standard errors are too small, and bands cover less often than stated.",
        f"It estimates the weights of {count} spare instrument conditions from the equivalent of "
        f"{level.units:,.0f} independent units, and takes them as known.",
        'Use `solver="tsls"`.',
    )
    return [note]


def _of_no_weight(counts: Sequence[int], is_kept: bool) -> nk.Note:
    who = "This fit is" if is_kept else "Those candidates, though not this fit, are"
    return NoWeight(
        f"The GMM weight does not exist with {', '.join(map(str, counts))} instruments.",
        f"The moments' variance is singular (too few clusters or rows, or an exact fit). {who} "
        "two-stage least squares.",
        "Fewer instruments would avoid this.",
    )


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"gmm": Gmm}
