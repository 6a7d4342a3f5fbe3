"""The battery: plain smooth curves on ordinary laws of X, which the paper's designs do not have."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.special import expit, log_ndtr, ndtr, stdtrit

from npivkit.kernel.arrays import Array
from npivkit.simulation import processes

Function = Callable[[Array], Any]

# Each law's quantile function, applied to Phi.
MARGINS: dict[str, Function] = {
    "uniform": ndtr,
    "normal": lambda z: z,
    "lognormal": np.exp,
    "exponential": lambda z: -log_ndtr(-z),
    "t3": lambda z: stdtrit(3, ndtr(z)),
    "narrow_lognormal": lambda z: np.exp(z / 2),
}

_LINE = (lambda x: x / 2, lambda x: np.full_like(x, 0.5))
_LOG = (lambda x: np.log(x) / 2, lambda x: 0.5 / x)
# By law and name: h, and its derivative.
CURVES: dict[str, tuple[Function, Function]] = {
    "uniform-sine": (lambda x: np.sin(3 * x), lambda x: 3 * np.cos(3 * x)),
    "uniform-probit": (processes.engel_truth, processes.engel_derivative),
    "normal-line": _LINE,
    "normal-sine": (lambda x: np.sin(1.5 * x), lambda x: 1.5 * np.cos(1.5 * x)),
    "normal-logistic": (lambda x: 2 * expit(2 * x), lambda x: 4 * expit(2 * x) * expit(-2 * x)),
    "normal-kink": (lambda x: np.logaddexp(0, 3 * x) / 3, lambda x: expit(3 * x)),
    "lognormal-line": _LINE,
    "lognormal-log1p": (np.log1p, lambda x: 1 / (1 + x)),
    "lognormal-log": _LOG,
    "lognormal-hump": (
        lambda x: 2 * x * np.exp(-x / 1.5),
        lambda x: 2 * (1 - x / 1.5) * np.exp(-x / 1.5),
    ),
    "lognormal-quadratic": (lambda x: 0.3 * x + 0.05 * x**2, lambda x: 0.3 + 0.1 * x),
    "exponential-root": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "exponential-saturating": (lambda x: 2 * x / (1 + x), lambda x: 2 / (1 + x) ** 2),
    "t3-arctan": (np.arctan, lambda x: 1 / (1 + x**2)),
    "t3-line": _LINE,
    "narrow_lognormal-log": _LOG,
}


@attrs.frozen
class Setting:
    rows: int
    rho: float | None  # the correlation of the normal indexes behind X and W; None is regression
    is_heteroskedastic: bool = True

    def sample(self, curve: str, n: int, rng: np.random.Generator) -> dict[str, Array]:
        margin, truth = MARGINS[curve.partition("-")[0]], CURVES[curve][0]
        z, v, e = rng.standard_normal((3, n))
        spread = 0.5 * np.exp(0.4 * z - 0.16) if self.is_heteroskedastic else 0.5
        if self.rho is None:
            return {"y": truth(margin(z)) + spread * e, "x": margin(z)}
        x = margin(self.rho * z + np.sqrt(1 - self.rho**2) * v)
        return {"y": truth(x) + spread * (0.6 * v + 0.8 * e), "x": x, "w": margin(z)}


SETTINGS = {
    "iv": Setting(2000, 0.8, is_heteroskedastic=False),
    "iv-weak": Setting(1000, 0.5),
    "iv-small": Setting(150, 0.7),
    "regression": Setting(2000, None),
    "regression-small": Setting(100, None),
}


def evaluate(curve: str, deriv: int, x: Array) -> Any:
    """A curve by name, which pickles where its lambda would not."""
    return CURVES[curve][deriv](x)
