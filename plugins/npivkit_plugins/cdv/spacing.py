"""Maps from the support to [0, 1].

Wavelet cells are equal on [0, 1], so skewed data leave most of them empty. Quantiles cannot be
used as splines use them: their kinks and noise would pass into the curve. A smooth map can.
"""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk


@attrs.frozen
class Spacing:
    """The affine map, which keeps polynomials in the span."""

    name: ClassVar[str] = "uniform"

    low: float
    high: float

    def unit(self, x: NDArray[Any]) -> NDArray[Any]:
        start, stop = self._ends
        result: NDArray[Any] = np.clip((self._forward(x) - start) / (stop - start), 0.0, 1.0)
        return result

    def derivatives(self, x: NDArray[Any]) -> NDArray[Any]:
        """The first and second derivatives of `unit`: (2, n)."""
        result: NDArray[Any] = self._forward_derivatives(x) / np.ptp(self._ends)
        return result

    def edges(self, cells: int) -> NDArray[Any]:
        start, stop = self._ends
        edges = self._backward(np.linspace(start, stop, cells + 1))
        edges[[0, -1]] = self.low, self.high
        return edges

    @property
    def _ends(self) -> NDArray[Any]:
        return self._forward(np.array([self.low, self.high]))

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return x

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return z

    def _forward_derivatives(self, x: NDArray[Any]) -> NDArray[Any]:
        return np.stack([np.ones(len(x)), np.zeros(len(x))])


@attrs.frozen
class AsinhSpacing(Spacing):
    """Linear near the centre of the data, and logarithmic in the tails."""

    name: ClassVar[str] = "asinh"

    centre: float
    scale: float

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        result: NDArray[Any] = np.arcsinh((x - self.centre) / self.scale)
        return result

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        result: NDArray[Any] = self.centre + self.scale * np.sinh(z)
        return result

    def _forward_derivatives(self, x: NDArray[Any]) -> NDArray[Any]:
        slope = 1 / np.hypot(self.scale, x - self.centre)
        return np.stack([slope, -(x - self.centre) * slope**3])


def choose_spacing(name: str, variable: nk.Variable, low: float, high: float) -> Spacing:
    """By default, bend the axis when the middle half of the data is cramped or far off centre."""
    first, median, third = variable.quantile([0.25, 0.5, 0.75])
    spread = (third - first) or variable.scale
    is_skewed = spread < 0.11 * (high - low) or not 0.2 < (median - low) / (high - low) < 0.8
    if name == "asinh" or (name == "auto" and is_skewed):
        return AsinhSpacing(low, high, median, spread / 2)
    return Spacing(low, high)
