"""What the instruments do to X's distribution, beside what a control function assumes."""

from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.methods.control_function.generated import ControlStage, first_stage, stage_of
from npivkit.methods.control_function.method import obstacle
from npivkit.methods.control_function.scale import Positions, factors
from npivkit.procedures.estimate import Estimate

MOST_ROWS = 200_000
RANKS = np.arange(2, 99) / 100
EVEN = (np.arange(300) + 0.5) / 300


class Half(NamedTuple):
    """X's quantiles at `RANKS`, in the rows where the instruments' fitted part is low, or high."""

    seen: Array
    assumed: Array  # if V had one distribution in both halves


@attrs.frozen(eq=False)
class Shifts:
    name: str
    is_net: bool  # of controls or effects
    ranks: Array
    low: Half
    high: Half
    pvalue: float  # of the test of independence


def shifts_of(fit: Estimate) -> Shifts:
    """One pass; and the first stage's, unless the fit has made them."""
    typed = fit.sample.as_typed
    if not typed.endogenous:
        raise NpivError("A regression has no first stage to draw. Fit with an instrument.")
    if found := obstacle(typed, attrs.evolve(fit.settings, two_step=False)):
        cause = f"The picture is of a control function's first stage, which {found[0]}"
        raise NpivError(cause, remedy=found[1])
    stage = stage_of(fit.sample) if fit.sample.generated else first_stage(typed, fit.settings.vcov)
    checked, scale = stage.checked, stage.checked.scale
    some = partial(_some_rows, scale.positions, MOST_ROWS / typed.nobs)
    size = block_size(checked.shift.regression.moments.prototype.columns.width)
    d, v, baseline, weights = np.hstack(checked.sample.rows.sum(some, size, "first stage"))

    level, residuals = np.average(baseline - v, weights=weights), _quantiles(v, weights, EVEN)
    halves = []
    for rows in (d < 0, d >= 0):
        if not rows.any():
            raise NpivError("The instruments move too few rows for a picture. Draw those rows.")
        shifts = _quantiles(d[rows], weights[rows], EVEN)[:, None]
        seen = _quantiles((d + factors(scale.b, d) * v)[rows], weights[rows], RANKS)
        assumed = np.quantile(shifts + factors(scale.b, shifts) * residuals, RANKS)
        halves.append(Half(_in_x(stage, level + seen), _in_x(stage, level + assumed)))
    is_net = bool(typed.linear or typed.effect_levels)
    return Shifts(typed.smooth[0].name, is_net, RANKS, halves[0], halves[1], checked.pvalue)


def _some_rows(positions: Positions, share: float, block: Block) -> list[Array]:
    block = block.thinned(share)
    return [np.array([*map(block.column, positions), block.relative_weights(1.0)])]


def _quantiles(values: Array, weights: Array, shares: Array) -> Array:
    order = np.argsort(values)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.asarray(np.interp(shares, below, values[order]))


def _in_x(stage: ControlStage, t: Array) -> Array:
    """From T back to the units of X."""
    if stage.scores:
        return np.asarray(np.interp(t, stage.scores.scores, stage.scores.values))
    x = stage.checked.shift.target
    return x.mean + x.scale * t
