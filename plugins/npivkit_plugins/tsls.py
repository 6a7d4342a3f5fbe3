"""Sieve two-stage least squares, the paper's estimator."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

import npivkit as nk


@attrs.frozen
class TwoStage(nk.Solver):
    """Two-stage least squares."""

    @property
    def is_plain_two_stage(self) -> bool:
        """So is a subclass, unless it changes one of the steps."""
        steps = ("solve", "restrict", "tighten")
        return all(getattr(type(self), step) is getattr(TwoStage, step) for step in steps)

    def solve(self, levels: Sequence[nk.Equations], variances: nk.Variances) -> list[nk.Solution]:
        return [solution(level, left_inverse(level.cross)) for level in levels]


def left_inverse(matrix: NDArray[Any]) -> NDArray[Any]:
    """(A'A)^-1 A', without squaring A's condition number."""
    if matrix.shape[0] == matrix.shape[1]:  # as in regression
        return np.linalg.inv(matrix)
    q, r = np.linalg.qr(matrix)
    inverse: NDArray[Any] = solve_triangular(r, q.T, check_finite=False)
    return inverse


def solution(level: nk.Equations, influence: NDArray[Any]) -> nk.Solution:
    return nk.Solution(influence @ level.outcome, influence)


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"tsls": TwoStage}
