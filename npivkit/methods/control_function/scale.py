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
from npivkit.engine.products import cross
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix
from npivkit.methods.control_function.columns import Factored, Functions, snapped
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
    instruments: Factored  # B
    nobs: int
    positions: Positions

    # Both functions of a block give B as `instruments.rows`, and then two columns: for the
    # constant, and for b. `loading` does the rest.

    def sensitivity(self, block: Block) -> BasisMatrix:
        """dV / dtheta, by row."""
        d, v = block.column(self.positions.d), block.column(self.positions.v)
        factor = factors(self.b, d)
        stretched = np.where(factor > LEAST_STRETCH, v, 0.0)  # the floor does not move
        on_b = self.instruments.rows(block).scale_rows(-(1 + self.b * stretched) / factor)
        return BasisMatrix.hstack([on_b, np.column_stack([-1 / factor, -stretched * d / factor])])

    def equations(self, block: Block) -> BasisMatrix:
        """Each row's terms in the equations that theta solves."""
        d = block.column(self.positions.d)
        r = block.column(self.positions.v) * factors(self.b, d)
        on_spread = np.abs(r) - self.spread - self.mean_sign * r  # centring R gives the last term
        of_b = (
            d * (np.abs(r) - self.spread * (1 + self.b * d)) - self.b * self.sd_of_d**2 * on_spread
        )
        on_b = self.instruments.rows(block).scale_rows(r)
        return BasisMatrix.hstack([on_b, np.column_stack([r, of_b])])

    def loading(self, response: Array) -> Array:
        """From k sums of `sensitivity`, G, to the k columns that turn `equations` into G'f.

        f is a row's part in the error of theta; see step 6.
        """
        coef = self.instruments.coef
        of_b = response[-1] / (self.nobs * self.sd_of_d**2 * self.spread)
        of_coefficients = coef.T @ response[:-2] - np.outer(self.tilt, of_b)
        return np.vstack([coef @ of_coefficients, response[-2] / self.nobs, of_b])


def with_scale(shift: Shift) -> tuple[Sample, Scale]:
    """The sample with the columns of `Positions`: one pass, and another to keep them."""
    sample, regression = shift.sample, shift.regression
    parts, instruments = shift.parts, shift.instruments
    size = block_size(regression.moments.prototype.columns.width)
    total, signs, with_d, of_columns = sample.rows.sum(partial(_sums, parts), size, "stretch")
    spread, mean_sign = float(total) / sample.nobs, float(signs) / sample.nobs
    b = float(with_d) / (regression.explained * spread)
    # The sum of B D is the coefficients.
    tilt = of_columns @ instruments.coef + b * spread * regression.coef
    sample, columns = sample.with_columns(
        partial(_columns, parts, b), len(Positions._fields), keep=True
    )
    positions, sd_of_d = Positions(*columns), float(np.sqrt(regression.explained / sample.nobs))
    factored = Factored.of(instruments)
    return sample, Scale(b, spread, mean_sign, sd_of_d, tilt, factored, sample.nobs, positions)


def factors(b: float, d: Array) -> Array:
    """The (rows,) factors 1 + b D by which the instruments stretch V, kept above a floor."""
    return np.maximum(1 + b * d, LEAST_STRETCH)


def _sums(parts: Functions, block: Block) -> tuple[Array, ...]:
    """A block's sums of |R|, sign(R), D |R|, and D sign(R) times each column that makes B."""
    wide = parts.columns.unweighted(block).with_dummies
    values, weights = wide @ parts.coef, block.relative_weights(parts.columns.mean_weight)
    d, r = values[:, 1], snapped(values[:, 2])
    sizes, signs = weights * np.abs(r), weights * np.sign(r)
    return sizes.sum(), signs.sum(), d @ sizes, cross(BasisMatrix.of((d * signs)[:, None]), wide)[0]


def _columns(parts: Functions, b: float, block: Block) -> list[Array]:
    m, d, r = parts.as_columns(block)
    v = r / factors(b, d)
    return [d, snapped(v), snapped(m + v)]
