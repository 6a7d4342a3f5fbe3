"""The battery's designs with several instruments. They share a curve and the error U."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from npivkit.kernel.arrays import Array

SETTING = "instruments"


def truth(x: Array) -> Any:
    return x + 0.3 * np.tanh(x)


def derivative(x: Array) -> Any:
    return 1 + 0.3 / np.cosh(x) ** 2


def _sum(z: Array) -> Any:
    return z.sum(axis=0) / np.sqrt(len(z))


# From (instruments, n) standard normals: the instruments, and X's signal, which has variance one.
KINDS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "normal": lambda z: (z, _sum(z)),
    "skewed": lambda z: (np.exp(z), _sum(z)),
    "binary": lambda z: (1.0 * (z > 0), _sum(np.sign(z) * np.linspace(0.6, 1.34, len(z))[:, None])),
    "useless": lambda z: (z, z[0]),
    "product": lambda z: (z, z[0] * z[1]),
}


@attrs.frozen
class Several:
    kind: str
    count: int  # of the instruments
    r2: float  # of the first stage
    rows: int

    @property
    def formula(self) -> str:
        return "y ~ x | " + " + ".join(f"w{j + 1}" for j in range(self.count))

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        instruments, signal = KINDS[self.kind](rng.standard_normal((self.count, n)))
        v, e = rng.standard_normal((2, n))
        x = np.sqrt(self.r2) * signal + np.sqrt(1 - self.r2) * v
        columns = {f"w{j + 1}": w for j, w in enumerate(instruments)}
        return {"y": truth(x) + 0.6 * v + 0.8 * e, "x": x, **columns}


DESIGNS = {
    "two-small": Several("normal", 2, 0.25, 100),
    "two-modest": Several("normal", 2, 0.1, 500),
    "three": Several("normal", 3, 0.2, 2000),
    "eight": Several("normal", 8, 0.2, 2000),
    "three-skewed": Several("skewed", 3, 0.2, 2000),
    "five-binary": Several("binary", 5, 0.2, 2000),
    "four-useless": Several("useless", 5, 0.2, 2000),
    "product": Several("product", 2, 0.5, 2000),
}
