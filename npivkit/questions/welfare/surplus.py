"""Exact consumer surplus and deadweight loss, after Chen and Christensen (2018).

S(p) solves S' = -h(p, y - S) with S(p1) = 0. Its gradient g in the coefficients solves
g' = -psi(p, y - S) + g dh/dy with g(p1) = 0.
"""

from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np
from scipy.interpolate import CubicSpline

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

NODES, MOST_ROUNDS = 2001, 100

Quantities: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""Given prices and losses of income, the quantities and their gradients in the coefficients."""


@attrs.frozen(eq=False)
class Path:
    """Values at each old price, with gradients; and the way there from the new price."""

    surplus: Array
    surplus_gradient: Array
    loss: Array
    loss_gradient: Array
    nodes: Array
    compensation: Array  # S at the nodes


def solve(demand: Quantities, prices: Array, new_price: float, income_step: float) -> Path:
    """`income_step` is for the derivative in income. Zero means that there is no income effect."""
    low, high = min(prices.min(), new_price), max(prices.max(), new_price)
    nodes = np.linspace(low, high, NODES)

    def integral(values: Array, start: Array) -> Array:
        """From `start` to the new price."""
        antiderivative = CubicSpline(nodes, values).antiderivative()
        result: Array = antiderivative(new_price) - antiderivative(start)
        return result

    # Successive approximation, which takes all the nodes at once.
    surplus = np.zeros(NODES)
    for _ in range(MOST_ROUNDS):
        quantity, gradient = demand(nodes, surplus)
        surplus, before = integral(quantity, nodes), surplus
        if not income_step or np.abs(surplus - before).max() <= 1e-12 * np.abs(surplus).max():
            break
    else:
        raise NpivError("The surplus did not converge. Use prices nearer to `new_price`.")

    income_effect = np.zeros(NODES)
    if income_step:
        richer, poorer = (demand(nodes, surplus + step)[0] for step in (-income_step, income_step))
        income_effect = (richer - poorer) / (2 * income_step)
    growth = np.exp(integral(income_effect, nodes))
    surplus_gradient = integral(gradient * growth[:, None], prices)
    surplus_gradient *= np.exp(-integral(income_effect, prices))[:, None]

    (bought,), (bought_gradient,) = demand(np.array([new_price]), np.zeros(1))
    rise, found = new_price - prices, integral(quantity, prices)
    loss_gradient = surplus_gradient - np.outer(rise, bought_gradient)
    return Path(found, surplus_gradient, found - rise * bought, loss_gradient, nodes, surplus)
