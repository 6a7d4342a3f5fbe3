"""A Legendre basis for npivkit."""

import attrs
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

import npivkit as nk


@attrs.frozen
class Legendre(nk.UnitBasis):
    """Legendre polynomials."""

    def dim(self, resolution: int) -> int:
        return resolution + 3

    def values(self, u: NDArray[np.float64], dim: int, deriv: int) -> NDArray[np.float64]:
        # Column j holds the derivative of P_j(2u - 1), as a Legendre series.
        series = legendre.legder(np.eye(dim), deriv, scl=2)
        return np.asarray(legendre.legvander(2 * u - 1, len(series) - 1) @ series, float)


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"legendre": Legendre}
