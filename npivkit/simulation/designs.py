"""Data-generating processes with a known curve."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.kernel import registry
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, suggest
from npivkit.procedures.lepski.rule import Lepski
from npivkit.simulation import control, processes, several, trade
from npivkit.simulation.everyday import CURVES, SETTINGS, evaluate

GRID_POINTS = 100
# By setting and design, the rows of a sample.
BATTERY_ROWS = {
    **{name: dict.fromkeys(CURVES, setting.rows) for name, setting in SETTINGS.items()},
    several.SETTING: {name: one.rows for name, one in several.DESIGNS.items()},
    **{
        setting: {name: one.rows for name, one in designs.items()}
        for setting, designs in control.SETTINGS.items()
    },
}
BATTERY = [f"{setting}/{name}" for setting, designs in BATTERY_ROWS.items() for name in designs]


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
    """One of the paper's designs, fitted by its rule as printed; or one of the battery's."""
    if name in BATTERY:
        return _everyday(name)
    if name not in DESIGNS:
        raise NpivError(f"There is no design `{name}`. {suggest(str(name), [*DESIGNS, *BATTERY])}")
    found = DESIGNS[name]()
    options = {**found.options, "selection": Lepski(safeguards=False)}
    return attrs.evolve(found, name=name, options=options)


def _everyday(name: str) -> Design:
    setting, curve = name.split("/")
    if setting in control.SETTINGS:
        shifted = control.SETTINGS[setting][curve]
        return Design(
            name=name,
            sample=partial(control.sample, setting, curve),
            truth=partial(control.evaluate, shifted.curve, 0),
            derivative=partial(control.evaluate, shifted.curve, 1),
            options={
                "method": "control_function",
                "controls": "z" if shifted.has_control else None,
            },
        )
    if setting == several.SETTING:
        own = several.DESIGNS[curve]
        return Design(
            name=name,
            sample=own.sample,
            formula=own.formula,
            truth=several.truth,
            derivative=several.derivative,
        )
    return Design(
        name=name,
        sample=partial(SETTINGS[setting].sample, curve),
        formula="y ~ x | w" if SETTINGS[setting].rho else "y ~ x",
        truth=partial(evaluate, curve, 0),
        derivative=partial(evaluate, curve, 1),
    )


def _unit_splines(degree: int) -> Any:
    return registry.basis("bspline", degree=degree, knots="uniform", support=(0, 1))


def _unit_iv(sample: Any, truth: Any, derivative: Any) -> Design:
    """Section 5.1, and the Engel appendix."""
    grid = np.linspace(0.01, 0.99, GRID_POINTS)
    return Design(
        sample=sample,
        truth=truth,
        derivative=derivative,
        options={"basis": _unit_splines(3), "instrument_basis": _unit_splines(4), "grid": grid},
        fixed_dims=(4, 5, 7, 11),
    )


def _regression() -> Design:
    """Section 5.2."""
    return Design(
        sample=processes.regression_sample,
        formula="y ~ x",
        truth=processes.regression_truth,
        derivative=processes.regression_derivative,
        options={"basis": _unit_splines(3), "grid": np.linspace(0, 1, GRID_POINTS)},
        fixed_dims=(11, 19, 35, 67),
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
    "npiv": partial(
        _unit_iv, processes.npiv_sample, processes.npiv_truth, processes.npiv_derivative
    ),
    "regression": _regression,
    "engel": partial(
        _unit_iv, processes.engel_sample, processes.engel_truth, processes.engel_derivative
    ),
    "trade-lognormal": partial(_trade, trade.LOGNORMAL, True),
    "trade-lognormal-no-effects": partial(_trade, trade.LOGNORMAL, False),
    "trade-pareto": partial(_trade, trade.PARETO, True),
    "trade-pareto-no-effects": partial(_trade, trade.PARETO, False),
}
