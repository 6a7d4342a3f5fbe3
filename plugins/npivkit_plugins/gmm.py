"""Two-step efficient GMM."""

import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk
from npivkit_plugins.tsls import TwoStage, left_inverse, solution

SINGULAR = 1e-12


@attrs.frozen
class Gmm(nk.Solver):
    """Two-step efficient GMM, weighted by the uncentred variance at the TSLS residuals.

    Where that variance is singular there is no efficient weight, and the level keeps TSLS.
    """

    def solve(self, levels: Sequence[nk.Equations], variances: nk.Variances) -> list[nk.Solution]:
        solutions = TwoStage().solve(levels, variances)
        # With as many equations as coefficients, every weight gives the same answer.
        spare = [i for i, level in enumerate(levels) if len(level.outcome) > len(level.gram)]
        if not spare:
            return solutions
        first_step, singular = variances([first.coef for first in solutions]), []
        for i in spare:
            root = _inverse_root(first_step[i])
            if root is None:
                singular.append(str(len(levels[i].outcome)))
            else:
                solutions[i] = solution(levels[i], left_inverse(root @ levels[i].cross) @ root)
        if singular:
            warnings.warn(
                f"The GMM weight does not exist with {', '.join(singular)} instruments, because "
                "the moments' variance is singular (too few clusters or rows, or an exact fit). "
                "Those levels keep two-stage least squares. Fewer instruments would avoid this.",
                nk.NpivWarning,
                stacklevel=2,
            )
        return solutions


def _inverse_root(variance: NDArray[Any]) -> NDArray[Any] | None:
    values, vectors = np.linalg.eigh(variance)
    if values[0] <= SINGULAR * values[-1]:
        return None
    root: NDArray[Any] = (vectors / np.sqrt(values)).T
    return root


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"gmm": Gmm}
