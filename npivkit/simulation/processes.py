"""The samples and true curves of the paper's section 5 and its Engel appendix."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from npivkit.kernel.arrays import Array

FREQUENCY = 15 * np.pi
ENGEL_CORRELATION = 0.52


def _correlated_normals(n: int, rho: float, rng: np.random.Generator) -> tuple[Array, Array]:
    first, other = rng.standard_normal((2, n))
    return first, rho * first + np.sqrt(1 - rho**2) * other


def npiv_truth(x: Array) -> Any:
    return np.sin(4 * x) * np.log(x)


def npiv_derivative(x: Array) -> Any:
    return 4 * np.cos(4 * x) * np.log(x) + np.sin(4 * x) / x


def npiv_sample(n: int, rng: np.random.Generator) -> dict[str, Array]:
    u, v = _correlated_normals(n, 0.75, rng)
    z = rng.standard_normal(n)
    x = ndtr(v + z * (rng.random(n) < 0.5))
    return {"y": npiv_truth(x) + u, "x": x, "w": ndtr(z)}


def regression_truth(x: Array) -> Any:
    return np.sin(FREQUENCY * x) * np.cos(x)


def regression_derivative(x: Array) -> Any:
    return FREQUENCY * np.cos(FREQUENCY * x) * np.cos(x) - np.sin(FREQUENCY * x) * np.sin(x)


def regression_sample(n: int, rng: np.random.Generator) -> dict[str, Array]:
    x = rng.random(n)
    return {"y": regression_truth(x) + rng.standard_normal(n), "x": x}


def engel_truth(x: Array) -> Any:
    return ndtr(5 * x - 2.5)


def engel_derivative(x: Array) -> Any:
    return 5 * np.exp(-((5 * x - 2.5) ** 2) / 2) / np.sqrt(2 * np.pi)


def engel_sample(n: int, rng: np.random.Generator) -> dict[str, Array]:
    rho = ENGEL_CORRELATION
    income, spending = _correlated_normals(n, rho, rng)
    # E[h(X) | W], by Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    at_nodes = (engel_truth(ndtr(rho * income + np.sqrt(1 - rho**2) * node)) for node in nodes)
    expected = sum(map(np.multiply, weights / weights.sum(), at_nodes))
    curve = engel_truth(ndtr(spending))
    u = curve - expected + 0.1 * rng.standard_normal(n)
    return {"y": curve + u, "x": ndtr(spending), "w": ndtr(income)}
