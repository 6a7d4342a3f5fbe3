"""Data-generating processes with a known curve."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr

from npivkit.kernel import registry
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, suggest
from npivkit.simulation import trade

GRID_POINTS = 100


@attrs.frozen(eq=False, kw_only=True)
class Design:
    """A way to draw samples, and the truth to judge their fits by.

    Attributes:
        name: For reports.
        sample: `sample(n, rng)` gives a table, such as a dict of arrays.
        formula: The model to fit to it.
        truth, derivative: h and its first derivative, at a band's `x`.
        options: Keywords for `fit`, such as `grid`.
        fixed_dims: The fixed dimensions to compare with the data-driven one.
    """

    name: str = "custom"
    sample: Callable[[int, np.random.Generator], Any]
    formula: str = "y ~ x | w"
    truth: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    options: Mapping[str, Any] = attrs.field(factory=dict)
    fixed_dims: tuple[int, ...] = ()


def design(name: str) -> Design:
    """One of the designs that ship with npivkit."""
    if name not in DESIGNS:
        raise NpivError(f"There is no design `{name}`. {suggest(str(name), DESIGNS)}")
    return attrs.evolve(DESIGNS[name](), name=name)


def _unit_splines(degree: int) -> Any:
    return registry.basis("bspline", degree=degree, knots="uniform", support=(0, 1))


def _unit_iv_options() -> dict[str, Any]:
    grid = np.linspace(0.01, 0.99, GRID_POINTS)
    return {"basis": _unit_splines(3), "instrument_basis": _unit_splines(4), "grid": grid}


def _correlated_normals(n: int, rho: float, rng: np.random.Generator) -> tuple[Array, Array]:
    first, other = rng.standard_normal((2, n))
    return first, rho * first + np.sqrt(1 - rho**2) * other


def _npiv() -> Design:
    """Section 5.1."""

    def truth(x: Array) -> Any:
        return np.sin(4 * x) * np.log(x)

    def sample(n: int, rng: np.random.Generator) -> dict[str, Array]:
        u, v = _correlated_normals(n, 0.75, rng)
        z = rng.standard_normal(n)
        x = ndtr(v + z * (rng.random(n) < 0.5))
        return {"y": truth(x) + u, "x": x, "w": ndtr(z)}

    return Design(
        sample=sample,
        truth=truth,
        derivative=lambda x: 4 * np.cos(4 * x) * np.log(x) + np.sin(4 * x) / x,
        options=_unit_iv_options(),
        fixed_dims=(4, 5, 7, 11),
    )


def _regression() -> Design:
    """Section 5.2."""
    k = 15 * np.pi

    def truth(x: Array) -> Any:
        return np.sin(k * x) * np.cos(x)

    def sample(n: int, rng: np.random.Generator) -> dict[str, Array]:
        x = rng.random(n)
        return {"y": truth(x) + rng.standard_normal(n), "x": x}

    return Design(
        sample=sample,
        formula="y ~ x",
        truth=truth,
        derivative=lambda x: k * np.cos(k * x) * np.cos(x) - np.sin(k * x) * np.sin(x),
        options={"basis": _unit_splines(3), "grid": np.linspace(0, 1, GRID_POINTS)},
        fixed_dims=(11, 19, 35, 67),
    )


def _engel() -> Design:
    """The online appendix's Engel curve."""
    rho = 0.52
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def truth(x: Array) -> Any:
        return ndtr(5 * x - 2.5)

    def sample(n: int, rng: np.random.Generator) -> dict[str, Array]:
        income, spending = _correlated_normals(n, rho, rng)
        given_income = (truth(ndtr(rho * income + np.sqrt(1 - rho**2) * node)) for node in nodes)
        expected = sum(map(np.multiply, weights / weights.sum(), given_income))
        curve = truth(ndtr(spending))
        u = curve - expected + 0.1 * rng.standard_normal(n)
        return {"y": curve + u, "x": ndtr(spending), "w": ndtr(income)}

    return Design(
        sample=sample,
        truth=truth,
        derivative=lambda x: 5 * np.exp(-((5 * x - 2.5) ** 2) / 2) / np.sqrt(2 * np.pi),
        options=_unit_iv_options(),
        fixed_dims=(4, 5, 7, 11),
    )


def _trade(margin: trade.Margin, with_effects: bool) -> Design:
    """Section 3.4 and appendix B."""
    effects = {"absorb": ["exporter", "importer"], "absorb_method": "two_step"}
    return Design(
        sample=partial(trade.sample, margin),
        formula="y ~ np.clip(np.log(share), -10, 0) | ecdf(cost)",
        truth=margin.curve,
        derivative=margin.elasticity,
        options={
            "basis": registry.basis("bspline", support=(-10, 0)),
            "instrument_basis": _unit_splines(4),
            "grid": np.linspace(np.log(0.001), np.log(0.5), GRID_POINTS),
            **(effects if with_effects else {}),
        },
        fixed_dims=(4, 5, 7, 11),
    )


DESIGNS: dict[str, Callable[[], Design]] = {
    "npiv": _npiv,
    "regression": _regression,
    "engel": _engel,
    "trade-lognormal": partial(_trade, trade.LOGNORMAL, True),
    "trade-lognormal-no-effects": partial(_trade, trade.LOGNORMAL, False),
    "trade-pareto": partial(_trade, trade.PARETO, True),
    "trade-pareto-no-effects": partial(_trade, trade.PARETO, False),
}
