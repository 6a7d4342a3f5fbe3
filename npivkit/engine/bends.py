"""The nonlinear part of a natural cubic spline in some controls, as more linear terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable

HINGES = 3  # for each control: one at each inner knot


class Hinges(NamedTuple):
    """With a constant and z, these span the natural cubic splines on five rising knots.

    Each is a hinge at an inner knot, rounded off between the knots on either side.
    """

    knots: Array
    # Either way gives the same span. But one that rose into a long tail would be nearly z itself.
    rise_leftwards: bool

    def __call__(self, z: Array) -> list[Array]:
        found, knots = [], self.knots
        for a, b, c in zip(knots, knots[1:], knots[2:], strict=False):
            left, right = z.clip(a, b) - a, c - z.clip(b, c)
            rounding = left * left * left / (b - a) + right * right * right / (c - b) - (c - b) ** 2
            hinge = np.maximum(b - z if self.rise_leftwards else z - b, 0.0)
            found.append((hinge + rounding / (3 * (c - a))) / (knots[-1] - knots[0]))
        return found


@attrs.frozen(eq=False)
class Bends:
    """Hinges of some controls, net of the controls themselves, with mean zero and variance one.

    Being net, they leave each control its coefficient in the best line. Workers receive this, so it
    holds no rows.
    """

    controls: tuple[Variable, ...]  # the numeric ones, bent or not
    hinges: Mapping[int, Hinges]  # by position among `controls`
    means: Array  # of the columns of `raw`
    matrix: Array  # (columns of `raw`, bends)
    is_asked: bool  # by the user, as opposed to a method that saw the need

    @property
    def count(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def bent(self) -> list[Variable]:
        return [self.controls[position] for position in self.hinges]

    def raw(self, z: Array) -> Array:
        """From the (rows, controls) values to the same, centred, and then all the hinges."""
        centred = [own - variable.mean for own, variable in zip(z.T, self.controls, strict=True)]
        curved = [one for j, hinges in self.hinges.items() for one in hinges(z[:, j])]
        return np.array([*centred, *curved]).T

    def __call__(self, z: Array, is_unknown: Array | None = None) -> Array:
        """The (rows, bends) values. An unknown control's hinges stay at their means."""
        centred = self.raw(z) - self.means
        if is_unknown is not None:
            centred[:, np.r_[is_unknown, np.repeat(is_unknown[list(self.hinges)], HINGES)]] = 0.0
        values: Array = centred @ self.matrix
        return values

    def as_columns(self, block: Block) -> list[Array]:
        return list(self(block.take(self.controls)).T.copy())
