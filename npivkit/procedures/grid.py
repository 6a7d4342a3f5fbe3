"""The points over which suprema are taken."""

import math
from collections.abc import Sequence

import numpy as np

from npivkit.engine.levels import FactoredLevel
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import values_at
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable

LEAST_POINTS = 100
POINTS_PER_CELL = 4
FEW_VALUES = 30  # with no more, a control function's grid is the values themselves
# A point is among the data if its leverage is within this multiple of the rows' average.
# The corners of a uniform square reach about 13.
LEVERAGE_MULTIPLE = 25


def default_grid(sample: Sample, finest: FactoredLevel) -> Array:
    """(points, smooth regressors): their central region, in enough detail for the finest level."""
    variables, breaks = sample.smooth, finest.sieve.breaks
    if sample.generated and variables[0].distinct <= FEW_VALUES:
        values, (low, high) = np.unique(variables[0].ordered), variables[0].region
        return np.asarray(values[(values >= low) & (values <= high), None])
    if len(variables) == 1:
        return axis_grid(variables[0], breaks[0])
    count = max(4 * LEAST_POINTS, POINTS_PER_CELL * finest.sieve.size)
    for attempt in (count, 4 * count):
        unit = _unit_points(attempt, breaks)
        points = np.column_stack(
            [_spread(unit[:, j], variable, breaks[j]) for j, variable in enumerate(variables)]
        )
        if finest.sieve.is_reduced:
            points = np.column_stack(list(map(_at_its_values, points.T, variables)))
        distance = remoteness(points, sample, finest)
        inside = distance <= 1
        if inside.sum() >= LEAST_POINTS:
            return points[inside]
    return points[np.sort(np.argsort(distance)[:LEAST_POINTS])]


def axis_grid(variable: Variable, breaks: Array) -> Array:
    """The default grid for one variable: (points, 1)."""
    count = max(LEAST_POINTS, POINTS_PER_CELL * (len(breaks) - 1))
    return _spread(np.linspace(0, 1, count), variable, breaks)[:, None]


def require_inside(x: Array, support: Array, variables: Sequence[Variable], remedy: str) -> None:
    for values, (low, high), variable in zip(x.T, support, variables, strict=False):
        outside = (values < low) | (values > high)
        if outside.any():
            raise NpivError(
                f"`{variable.name}` = {values[outside][0]:.10g} is outside the support, "
                f"{low:.10g} to {high:.10g}, where the curve is not estimated. {remedy}"
            )


def _spread(unit: Array, variable: Variable, breaks: Array) -> Array:
    """Map [0, 1] to the region, half evenly in length and half evenly in cells."""
    low, high = variable.region
    nodes = np.concatenate([[low], breaks[(breaks > low) & (breaks < high)], [high]])
    cells = np.interp(nodes, breaks, np.arange(len(breaks)))
    share = ((nodes - low) / (high - low) + (cells - cells[0]) / (cells[-1] - cells[0])) / 2
    result: Array = np.clip(np.interp(unit, share, nodes), low, high)
    return result


def _at_its_values(points: Array, variable: Variable) -> Array:
    """A variable with too few values for a cubic, such as a dummy, has none between them."""
    if variable.distinct >= 4:
        return points
    values = np.unique(variable.ordered)
    return np.asarray(values[np.abs(points[:, None] - values).argmin(axis=1)])


def _unit_points(count: int, breaks: Sequence[Array]) -> Array:
    """About `count` points of the unit cube that resolve each variable's cells."""
    d = len(breaks)
    side = max(math.ceil(count ** (1 / d)), 2 * max(map(len, breaks)) - 1)
    if side**d <= 4 * count:
        axes = np.meshgrid(*[np.linspace(0, 1, side)] * d, indexing="ij")
        return np.column_stack([axis.ravel() for axis in axes])
    # A lattice would be far larger than the sieve. These points have even margins at any count.
    from scipy.stats import qmc

    points: Array = qmc.Halton(d, scramble=False).random(count)
    return points


def remoteness(points: Array, sample: Sample, level: FactoredLevel) -> Array:
    """For each of (m, smooth regressors) points, how far it is from the data: over one is outside.

    It is the leverage psi(x)' (Psi'Psi)^-1 psi(x), over a multiple of the rows' average.
    """
    means = np.tile([variable.mean for variable in sample.linear], (len(points), 1))
    values = values_at(level.sieve, np.hstack([points, means])).toarray().T
    leverage: Array = (level.regressors.whiten(values) ** 2).sum(axis=0)
    return leverage / min(1.0, LEVERAGE_MULTIPLE * len(level.kept) / sample.nobs)
