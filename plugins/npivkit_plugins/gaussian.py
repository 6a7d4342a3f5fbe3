"""The paper's Gaussian multiplier bootstrap, drawn without touching the rows."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk


@attrs.frozen
class Gaussian(nk.Bootstrap):
    """Standard normal multipliers, drawn exactly from the scores' covariance.

    Given the data, a sum of scores times normal multipliers is normal with that covariance.
    """

    def draw(self, scores: nk.Scores, draws: int, rng: np.random.Generator) -> NDArray[Any]:
        sd = np.sqrt(np.maximum(scores.covariance.diagonal(), 0.0))
        divisor = np.where(sd > 0, sd, 1.0)
        # The covariance is nearly singular. Unlike a Cholesky or eigenvector factor, the symmetric
        # root is continuous in it, so rounding cannot change what a seed gives.
        values, vectors = np.linalg.eigh(scores.covariance / divisor / divisor[:, None])
        half = vectors * np.maximum(values, 0.0) ** 0.25
        root = sd[:, None] * (half @ half.T)
        result: NDArray[Any] = root @ rng.standard_normal((len(sd), draws))
        return result


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"gaussian": Gaussian}
