"""Sines and cosines."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import npivkit as nk


@attrs.frozen
class Fourier(nk.UnitBasis):
    """A constant, sines and cosines on the support; meant for instruments.

    The paper's guarantees do not cover it as a basis for the regressors.
    """

    def dim(self, resolution: int) -> int:
        return 2 * resolution + 1

    def values(self, u: NDArray[Any], dim: int, deriv: int) -> NDArray[Any]:
        harmonics = np.arange(1, dim // 2 + 1)
        waves = np.cumprod(np.tile(np.exp(2j * np.pi * u)[:, None], len(harmonics)), axis=1)
        waves *= (2j * np.pi * harmonics) ** deriv
        # Read as reals, each wave is its cosine followed by its sine.
        return np.column_stack([np.full(len(u), float(deriv == 0)), waves.view(float)])

    def refinement(self, coarse_dim: int, dim: int) -> Any:
        return sparse.eye_array(dim, coarse_dim)


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"fourier": Fourier}
