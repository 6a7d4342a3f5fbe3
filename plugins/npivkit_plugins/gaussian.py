"""The paper's Gaussian multiplier bootstrap, drawn without touching the rows."""

from contextlib import suppress
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk

LARGE = 1_000  # coefficients; with more, the symmetric root would be half of the fit's time
RIDGE = 1e-10  # of each variance: far above rounding, and far below the draws' own noise


@attrs.frozen
class Gaussian(nk.Bootstrap):
    """Standard normal multipliers, drawn exactly from the scores' covariance.

    Given the data, a sum of scores times normal multipliers is normal with that covariance.
    """

    def draw(self, scores: nk.Scores, draws: int, rng: np.random.Generator) -> NDArray[Any]:
        sd = np.sqrt(np.maximum(scores.covariance.diagonal(), 0.0))
        divisor = np.where(sd > 0, sd, 1.0)
        root = _root(scores.covariance / divisor / divisor[:, None])
        result: NDArray[Any] = (sd[:, None] * root) @ rng.standard_normal((len(sd), draws))
        return result


def _root(correlation: NDArray[Any]) -> NDArray[Any]:
    """A square R with R R' = `correlation`, and continuous in it.

    The matrix is nearly singular, so rounding could change a plain Cholesky or eigenvector factor
    entirely, and with it what a seed gives.
    """
    if len(correlation) > LARGE:
        # Only a variance that is not a sum of squares can be too far from definite for this.
        with suppress(np.linalg.LinAlgError):
            return _ridged_cholesky(correlation)
    values, vectors = np.linalg.eigh(correlation)
    half = vectors * np.maximum(values, 0.0) ** 0.25
    symmetric: NDArray[Any] = half @ half.T
    return symmetric


def _ridged_cholesky(correlation: NDArray[Any]) -> NDArray[Any]:
    """The largest candidate, which is last, goes first: it explains nearly all of the others."""
    backwards = correlation[::-1, ::-1].copy()
    backwards[np.diag_indices_from(backwards)] += RIDGE
    return np.linalg.cholesky(backwards)[::-1, ::-1]


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"gaussian": Gaussian}
