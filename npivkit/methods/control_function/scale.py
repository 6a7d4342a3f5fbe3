"""Step 2: the instruments may also stretch X, so that R = V (1 + b D).

V is what is left of X's own error, and the baseline M + V is where T would be without the
instruments. The parameters theta are the coefficients on B, the constant, and b.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array
from npivkit.methods.control_function.columns import Functions, snapped
from npivkit.methods.control_function.shift import Shift

LEAST_STRETCH = 0.25


class Positions(NamedTuple):
    """Where D, V and the baseline stand among a block's columns."""

    d: int
    v: int
    baseline: int


@attrs.frozen(eq=False)
class Scale:
    """The scale model R = V (1 + b D). Workers receive it, so it holds no rows.

    b is the slope of |R| on D, over the mean of |R|.
    """

    b: float
    spread: float  # the mean of |R|
    mean_sign: float  # of R
    sd_of_d: float  # the root of the mean of D^2
    tilt: Array  # the sum of B D (sign(R) + b spread): how b's equation moves with the coefficients
    instruments: Functions  # B
    positions: Positions

    @property
    def parameters(self) -> int:
        return len(self.tilt) + 2

    def influence(self, block: Block) -> Array:
        """(rows, parameters): each row's part in the error of theta, which step 6 calls f."""
        d = block.column(self.positions.d)
        r = block.column(self.positions.v) * factors(self.b, d)
        on_coefficients = self.instruments(block) * r[:, None]
        on_spread = np.abs(r) - self.spread - self.mean_sign * r  # centring R gives the last term
        own = (
            d * (np.abs(r) - self.spread * (1 + self.b * d)) - self.b * self.sd_of_d**2 * on_spread
        )
        n = self.instruments.columns.nobs
        on_b = (own - on_coefficients @ self.tilt) / (n * self.sd_of_d**2 * self.spread)
        return np.column_stack([on_coefficients, r / n, on_b])

    def sensitivity(self, block: Block) -> Array:
        """(rows, parameters): dV / dtheta."""
        d, v = block.column(self.positions.d), block.column(self.positions.v)
        factor = factors(self.b, d)
        stretched = np.where(factor > LEAST_STRETCH, v, 0.0)  # the floor does not move
        to_coefficients = self.instruments(block) * (-(1 + self.b * stretched) / factor)[:, None]
        return np.column_stack([to_coefficients, -1 / factor, -stretched * d / factor])


def with_scale(shift: Shift) -> tuple[Sample, Scale]:
    """The sample with the columns of `Positions`: one pass, and another to keep them."""
    sample, regression = shift.sample, shift.regression
    parts, instruments = shift.parts, shift.instruments
    both = attrs.evolve(parts, coef=np.hstack([parts.coef, instruments.coef]))
    size = block_size(regression.moments.prototype.columns.width + regression.count)
    total, signs, with_d, tilt = sample.rows.sum(partial(_sums, both), size, "stretch")
    spread, mean_sign = float(total) / sample.nobs, float(signs) / sample.nobs
    b = float(with_d) / (regression.explained * spread)
    tilt = tilt + b * spread * regression.coef  # the sum of B D is the coefficients
    sample, columns = sample.with_columns(
        partial(_columns, parts, b), len(Positions._fields), keep=True
    )
    positions, sd_of_d = Positions(*columns), float(np.sqrt(regression.explained / sample.nobs))
    return sample, Scale(b, spread, mean_sign, sd_of_d, tilt, instruments, positions)


def factors(b: float, d: Array) -> Array:
    """The (rows,) factors 1 + b D by which the instruments stretch V, kept above a floor."""
    return np.maximum(1 + b * d, LEAST_STRETCH)


def _sums(functions: Functions, block: Block) -> tuple[Array, ...]:
    """A block's sums of |R|, sign(R), D |R| and B D sign(R). `functions` gives M, D, R, then B."""
    values, weights = functions(block), block.relative_weights(functions.columns.mean_weight)
    d, r = values[:, 1], snapped(values[:, 2])
    sizes, signs = weights * np.abs(r), weights * np.sign(r)
    return sizes.sum(), signs.sum(), d @ sizes, d * signs @ values[:, 3:]


def _columns(parts: Functions, b: float, block: Block) -> list[Array]:
    m, d, r = parts.as_columns(block)
    v = r / factors(b, d)
    return [d, snapped(v), snapped(m + v)]
