"""Step 3: the controls L(V), and the test that the instruments do not move V's distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.engine.columns import block_size
from npivkit.engine.linalg import Factor
from npivkit.engine.moments import Moments, collect
from npivkit.engine.products import cross
from npivkit.engine.rows import Block
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample, linear_variable
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.shortfall import shortfall
from npivkit.engine.sandwich.terms import RowValues, Score
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable
from npivkit.methods.control_function.columns import Functions, smooth_variable
from npivkit.methods.control_function.scale import Scale, with_scale
from npivkit.methods.control_function.shift import Shift
from npivkit.procedures import defaults
from npivkit.procedures.first_stage.regression import net_of, orthonormal, sizes
from npivkit.procedures.moment_tests import sum_of_squares_pvalue

DEGREE, SEGMENTS = 3, 4
DOUBTFUL = 0.1  # below this p-value, another T is tried


@attrs.frozen(eq=False)
class Controls:
    """L(V): splines in V, centred and orthonormal. Workers receive it, so it holds no rows."""

    spline: Sieve
    coef: Array  # (the spline's size, controls)
    column: int  # of V

    def values(self, block: Block, order: int = 0) -> Array:
        """(rows, controls), or their derivative in V."""
        return values_at(self.spline, block.column(self.column)[:, None], (order,)) @ self.coef

    def slopes(self, block: Block) -> Array:
        return self.values(block, 1)


@attrs.frozen(eq=False)
class Checked:
    """Steps 1 to 3, for one choice of T."""

    shift: Shift
    scale: Scale
    sample: Sample  # with the stretch's columns
    controls: Controls
    shortfall: float  # the share of a variance that HC0 misses, for the controls and effects
    statistic: float  # the sum of squares, over its mean under the null
    pvalue: float
    dependence: float  # n times the sum of L's squared correlations with D and D^2

    @classmethod
    def of(cls, shift: Shift, vcov: Vcov) -> Checked:
        """Fit the scale, make L(V), and test that the sum of D L(V) has mean zero.

        After step 2 it takes four passes: V's quantiles, the moments, `_response` and a variance.
        """
        sample, scale = with_scale(shift)
        v = smooth_variable("V", scale.positions.v, sample)
        basis = defaults.with_linear_terms(defaults.splines(DEGREE))
        sieve = basis.sieve([v, *sample.linear], SEGMENTS)
        sample, (column,) = sample.with_columns(partial(_square, scale.positions.d), 1)
        d, square = linear_variable("D", scale.positions.d), linear_variable("D^2", column)
        on_v = attrs.evolve(sample, regressors=(v, *sample.linear), instruments=None)
        moments = collect([Rung(sieve, sieve)], on_v, [d, square])
        splines = sieve.smooth_part() or sieve
        controls = Controls(splines, _centred_splines(splines, moments), v.column)

        # D is net of the user's controls and effects, so L's part in those adds nothing.
        net = _net_controls(controls, moments, sample)
        total = moments.gram[moments.columns.plain_position(d)] @ net
        missed, variance = _variance(controls, net, scale, moments, sample, vcov)
        squares, mean = float(total @ total), float(np.trace(variance))
        pvalue = sum_of_squares_pvalue(squares, variance)
        statistic, dependence = squares / (mean or np.inf), _dependence(net, [d, square], moments)
        return cls(shift, scale, sample, controls, missed, statistic, pvalue, dependence)

    @property
    def is_doubtful(self) -> bool:
        """Whether another T is worth trying.

        The test alone can miss a wrong T where the first stage bends, so L's correlation with D^2
        counts too.
        """
        rough_pvalue = chdtrc(2 * self.controls.coef.shape[1], self.dependence)
        return bool(min(self.pvalue, rough_pvalue) < DOUBTFUL)

    def is_better_than(self, other: Checked) -> bool:
        """Whether this T is the better: by the test, or by `dependence` if both pass the test."""
        if min(self.pvalue, other.pvalue) < DOUBTFUL:
            return self.pvalue > other.pvalue
        return self.dependence < other.dependence


def _variance(
    controls: Controls, net: Array, scale: Scale, moments: Moments, sample: Sample, vcov: Vcov
) -> tuple[float, Array]:
    """The share of a variance that HC0 misses here, and the (k, k) variance of the sum of D L(V).

    `net` holds the (columns of A, k) coefficients of L, net of the user's controls.
    """
    size = block_size(moments.prototype.columns.width + scale.instruments.width)
    responses = partial(_response, controls, scale, sample.mean_weight)
    response = sample.rows.sum(responses, size, "first stage")

    # No residual here has a hat matrix, so every `vcov` gets the average correction.
    vcov = vcov if vcov.kind == "HAC" else Vcov()
    missed = shortfall(sample, vcov, moments.dummies, sample.linear, 0.0)
    sandwich = Sandwich(moments, sample, attrs.evolve(vcov, inflation=1 / (1 - missed)))
    net_controls = Functions(moments.columns, moments.net_of_effects(net))
    scores: Callable[[Block], Array] = partial(
        _scores, net_controls, scale, scale.loading(response)
    )
    (variance,) = sandwich.covariances([[Score((RowValues(scores, np.eye(net.shape[1])),))]])
    return missed, variance


def _square(column: int, block: Block) -> list[Array]:
    return [block.column(column) ** 2]


def _dependence(controls: Array, variables: Sequence[Variable], moments: Moments) -> float:
    """n times the sum of L's squared correlations with `variables`.

    `controls` holds L's (columns of A, k) coefficients. The figure only ranks choices of T, and
    makes no allowance for the first stage.
    """
    positions = [moments.columns.constant, *map(moments.columns.plain_position, variables)]
    factor = Factor.of(
        moments.gram[np.ix_(positions, positions)], np.sqrt(moments.raw[positions, positions])
    )
    correlations = factor.whiten(moments.gram[positions] @ controls)
    return moments.columns.nobs * float(np.sum(correlations**2))


def _centred_splines(splines: Sieve, moments: Moments) -> Array:
    """The (splines, k) coefficients of orthonormal splines with mean zero.

    B-splines add up to one, so the constant's coefficients are all ones.
    """
    with_effects = moments.without_effects()
    functions = np.eye(moments.columns.b.stop, splines.size)
    constant = functions.sum(axis=1, keepdims=True) / np.sqrt(moments.columns.nobs)
    centred = net_of(constant, functions, with_effects)
    return orthonormal(centred, sizes(functions, moments), with_effects)[: splines.size]


def _net_controls(controls: Controls, moments: Moments, sample: Sample) -> Array:
    """L's (columns of A, controls) coefficients, net of the user's controls."""
    wide = np.pad(controls.coef, ((0, moments.columns.size - len(controls.coef)), (0, 0)))
    if sample.linear:
        b = moments.columns.b
        terms = moments.columns.linear_terms(sample.linear)[b]
        wide[b] = net_of(orthonormal(terms, sizes(terms, moments), moments), wide[b], moments)
    return wide


def _response(controls: Controls, scale: Scale, mean_weight: float, block: Block) -> Array:
    """The derivative of the sum of D L(V) in theta, as `Scale.loading` takes it."""
    weighted = block.relative_weights(mean_weight) * block.column(scale.positions.d)
    slopes = BasisMatrix.of(controls.slopes(block) * weighted[:, None])
    return cross(scale.sensitivity(block), slopes)


def _scores(net_controls: Functions, scale: Scale, loading: Array, block: Block) -> Array:
    own = net_controls(block) * block.column(scale.positions.d)[:, None]
    weights = block.relative_weights(net_controls.columns.mean_weight)
    scores: Array = (own + scale.equations(block) @ loading) * weights[:, None]
    return scores
