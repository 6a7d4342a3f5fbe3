"""The cost of a price change, as users see it."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from npivkit.engine.limits import GRID_POINTS
from npivkit.fitting.run import Model
from npivkit.kernel.errors import NpivError
from npivkit.procedures import bands
from npivkit.procedures.grid import require_inside
from npivkit.questions.band import Band, plain_band
from npivkit.questions.shared.targets import check_alpha
from npivkit.questions.welfare.demand import Demand

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False)
class Welfare:
    """The effects of moving the price from each of the bands' `x` to `new_price`.

    Attributes:
        surplus: The exact consumer surplus lost: the income whose loss would hurt as much.
        deadweight_loss: The surplus lost, less the revenue if the change is a tax.
    """

    surplus: Band
    deadweight_loss: Band
    new_price: float

    def to_frame(self) -> pd.DataFrame:
        """A row for each `measure` and price, with the columns of a band."""
        import pandas as pd

        frames = {name: getattr(self, name).to_frame() for name in ("surplus", "deadweight_loss")}
        return pd.concat(frames, names=["measure"]).reset_index(0).reset_index(drop=True)

    def plot(self, ax: Any = None) -> Any:
        """Draw the two bands side by side, and return the axes."""
        from npivkit.drawing import axes_for

        ax, grid = axes_for(ax, 1, 2)
        for band, panel in zip((self.surplus, self.deadweight_loss), grid[0], strict=True):
            band.plot(panel).set_xlabel(
                f"{panel.get_xlabel()}, before it moves to {self.new_price:g}"
            )
        return ax


def welfare_of(
    model: Model,
    price: str,
    prices: Any,
    new_price: float,
    income: str | None,
    at: Any,
    logs: Collection[str],
    alpha: float,
) -> Welfare:
    from npivkit.questions.welfare.surplus import solve

    fit, demand = model.fit, Demand.of(model, price, income, at, logs)
    try:
        old, new = np.asarray(prices, float).ravel(), float(np.asarray(new_price, float).item())
    except (TypeError, ValueError):
        old, new = np.empty(0), np.nan
    if not np.isfinite([*old, new]).all() or not np.any(old != new):
        raise NpivError("`prices` and `new_price` must be finite numbers, and not all the same.")

    if len(old) > GRID_POINTS:
        raise NpivError(f"`prices` has {len(old):,} values. Use at most {GRID_POINTS:,}.")

    def require_support(along: Any, compensation: Any, remedy: str) -> None:
        require_inside(
            demand.points(along, compensation), fit.curve.sieve.domain, fit.sample.smooth, remedy
        )

    require_support(np.append(old, new), 0.0, "Use prices, and values in `at`, inside it.")
    step = 1e-6 * (abs(demand.at[demand.income]) or 1.0) if demand.income else 0.0
    path = shown = solve(partial(demand, fit.curve.coef), old, new, step)
    remedy = "Income less the surplus leaves it. Use another income, or prices closer together."
    require_support(path.nodes, path.compensation, remedy)
    if not np.array_equal(fit.coef, fit.curve.coef):
        shown = solve(partial(demand, fit.coef), old, new, step)

    def band(label: str, *values: Any) -> Band:
        estimate, centre, gradient = values
        bounds = bands.delta_band(
            fit, old[:, None], estimate, centre, gradient, check_alpha(alpha), "uniform"
        )
        found = plain_band(bounds, (demand.price,), label, alpha, "uniform")
        return attrs.evolve(found, notes=model.doubts)

    return Welfare(
        band("Consumer surplus lost", shown.surplus, path.surplus, path.surplus_gradient),
        band("Deadweight loss", shown.loss, path.loss, path.loss_gradient),
        new,
    )
