"""The curve beyond its support, continued along the tangent at the nearest point inside."""

from collections.abc import Callable

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.procedures.curves import Target


def along_tangent(
    evaluate: Callable[[Array, Target], Array], x: Array, target: Target, support: Array
) -> Array:
    """The target of g(x) = h(e) + h'(e) (x - e), where e is x clipped to the support.

    A derivative is that of g. Linear terms need no continuing, and stay as `x` gives them.

    Args:
        evaluate: Gives a value, or a row of the basis, for each point inside the support.
        x: (points, axes), and then any linear terms.
        support: (axes, 2), the ends of each of the target's regressors.
    """
    count = len(target.axes)
    edge = x.copy()
    edge[:, :count] = np.clip(x[:, :count], *support.T)
    beyond = (x - edge)[:, :count]
    values = evaluate(edge, target)

    # g is linear in the regressors that are outside. One derivative in them leaves the slope at
    # the edge, and a second leaves nothing.
    order_outside = (beyond != 0) @ np.array(target.deriv)
    values[order_outside > 1] = 0.0
    for position, distance in enumerate(beyond.T):
        rows = (distance != 0) & (order_outside == 0)
        if rows.any():
            deriv = tuple(order + (j == position) for j, order in enumerate(target.deriv))
            slope = attrs.evolve(target, deriv=deriv, has_linear=False)
            values[rows] += (distance[rows] * evaluate(edge[rows, :count], slope).T).T
    return values
