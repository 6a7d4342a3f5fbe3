"""The coordinate t in which a variable's curve is taken to be smooth.

On a skewed X, one smoothness cannot suit both the crowded end and the long tail.
"""

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

SHARES = np.arange(1, 200) / 200
BEYOND = np.array([0.1, 0.3, 1.0])  # centres past each end, in interquartile ranges
SCALES = 2.0 ** np.arange(-4, 3)  # likewise
LEAST_GAIN = 0.03  # in log-likelihood, for each quantile


@attrs.frozen
class Coordinate:
    """t = sinh(asinh(z) / 3), a cube root in the tails; or t = z. Here z = (x - centre) / scale."""

    centre: float
    scale: float
    is_warped: bool

    @classmethod
    def plain(cls, variable: nk.Variable) -> "Coordinate":
        return cls(variable.mean, variable.scale, False)

    @classmethod
    def of(cls, variable: nk.Variable) -> "Coordinate":
        """The centre and scale that make asinh(z) most nearly normal, if that gains enough."""
        # Tied quantiles would draw the centre to themselves, so they are spread out first.
        values, first, counts = np.unique(
            variable.quantile(SHARES), return_index=True, return_counts=True
        )
        x = np.interp(np.arange(len(SHARES)), first + (counts - 1) / 2, values)
        spread = (x[149] - x[49]) or variable.scale
        plain = cls.plain(variable)
        if x[0] == x[-1]:
            return plain
        inside = x[np.linspace(0, len(x) - 1, 9).round().astype(int)]
        centres = np.concatenate([inside, x[0] - BEYOND * spread, x[-1] + BEYOND * spread])
        scales = SCALES * spread
        z = (x - centres[:, None, None]) / scales[:, None]
        log_jacobian = -np.log1p(z**2).mean(axis=2) / 2 - np.log(scales)
        gains = log_jacobian - np.log(np.arcsinh(z).std(axis=2) / x.std())
        # Symmetric data tie, and rounding must not decide.
        i, j = np.unravel_index(np.argmax(gains > gains.max() - 1e-9), gains.shape)
        return cls(float(centres[i]), float(scales[j]), True) if gains[i, j] > LEAST_GAIN else plain

    def __call__(self, x: Array) -> Array:
        z = (x - self.centre) / self.scale
        return np.sinh(np.arcsinh(z) / 3) if self.is_warped else z

    def inverse(self, t: Array) -> Array:
        return self.centre + self.scale * (3 * t + 4 * t**3 if self.is_warped else t)

    def chain_rule(self, t: Array, order: int) -> dict[int, Array]:
        """By k, the weight of the k-th derivative in t, in the derivative of this order in x."""
        if not self.is_warped:
            return {order: np.full(len(t), self.scale**-order)}
        first = 1 / (self.scale * (3 + 12 * t**2))
        bend = 24 * self.scale * t
        second = -bend * first**3
        third = 3 * bend**2 * first**5 - 24 * self.scale * first**4
        by_order = (
            {1: first},
            {1: second, 2: first**2},
            {1: third, 2: 3 * first * second, 3: first**3},
        )
        return by_order[order - 1]

    def describe(self, name: str) -> str:
        if not self.is_warped:
            return f"{name} itself"
        shift = f"{'-' if self.centre >= 0 else '+'} {abs(self.centre):.3g}"
        return f"sinh(asinh(({name} {shift}) / {self.scale:.3g}) / 3), a cube root in the tails"
