"""What the controls' bends would do to a finished fit, from one step and no second fit.

The fit's error is L'U, for some functions L of the instruments. Let H be the hinges, and g their
coefficients. Taking H g out of Y moves the fit by -L'H g, and g is what then leaves the residuals
no product with H:

    (H - L Psi'H)' H g = H'u.

The rule's choice of flexibility stays as it is. A and B are the matrices of `engine`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import attrs
import numpy as np

from npivkit.engine import limits
from npivkit.engine.bends import HINGES
from npivkit.engine.columns import Columns
from npivkit.engine.linalg import Factor
from npivkit.engine.moments import Moments
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.terms import Product
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable
from npivkit.procedures.bends.controls import SPANNED, with_hinges
from npivkit.procedures.bends.gains import Gains, plain_variance
from npivkit.procedures.bends.screen import screened
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.residuals import Residuals


class Step(NamedTuple):
    change: Array  # in the coefficients
    noise: Array  # (coefficients, hinges): a root of its variance, if the errors are alike
    removed: Array  # what the residuals lose, as a combination of A's columns


class Move(NamedTuple):
    """How far the curve would move at each point of the grid, in its standard errors there."""

    size: Array
    chance: Array  # its standard deviation, if the instruments had nothing to do with the bends


@attrs.frozen(eq=False)
class Trial:
    """Every array combines the columns of A, which has the hinges among its plain ones."""

    fit: Estimate
    sample: Sample
    moments: Moments
    hinges: Array  # H, centred: (columns, 3 controls)
    psi: Array  # (columns, coefficients)
    loading: Array  # L, likewise
    residual: Array  # u
    gains: Gains

    @classmethod
    def of(cls, fit: Estimate, controls: Sequence[Variable]) -> Trial | None:
        """Two passes. None if the rough test clears them all, or the sums would pass a limit."""
        residuals, joint = Residuals.of(fit, fit.curve.coef), fit.system.joint
        moments, on_b = fit.system.moments, _loading(fit)
        fitted = partial(_on_instruments, moments.columns, on_b)
        if not (controls := screened(controls, residuals, fitted, joint, fit.sample)):
            return None
        size = joint.columns.size + HINGES * len(controls)
        if sum(fit.sample.effect_levels) * size > limits.ARRAY_ENTRIES:
            return None
        sample, added = with_hinges(fit.sample, controls)
        moments = fit.system.moments_with(sample, added)
        columns, level = moments.columns, fit.level

        positions = list(map(columns.plain_position, added))
        hinges = np.eye(columns.size)[:, positions]
        hinges[columns.constant] = -moments.raw[columns.constant, positions] / sample.nobs
        each = np.eye(len(level.kept))
        psi = np.column_stack([level.regressor_combination(coef, moments) for coef in each])
        loading = np.zeros_like(psi)
        loading[columns.b] = on_b
        residual = level.residual_combination(fit.curve.coef, moments)
        net = hinges - loading @ (psi.T @ moments.gram @ hinges)
        gains = Gains.of(controls, hinges, net, residual, moments, sample, fit.settings.vcov)
        return cls(fit, sample, moments, hinges, psi, loading, residual, gains)

    @cached_property
    def step(self) -> Step:
        """With all the hinges."""
        return self._step(self.hinges)

    def move(self) -> Move:
        """One more pass."""
        context = (self.moments, self.sample, self.fit.settings.vcov)
        chance = plain_variance(self.step.removed, self.loading, *context)
        return Move(self._sizes(self.step), self._deviations(chance) / self._errors)

    def most_to_blame(self) -> Variable:
        """The control whose hinges alone would move the curve most."""
        controls = self.gains.controls
        alone = (self._step(own) for own in np.hsplit(self.hinges, len(controls)))
        return controls[int(np.argmax([self._sizes(step).max() for step in alone]))]

    def _step(self, hinges: Array) -> Step:
        gram, norms = self.moments.gram, self.moments.norms(hinges)
        net = hinges - self.loading @ (self.psi.T @ gram @ hinges)
        # The same span, in functions that are orthonormal once they are net of the fit.
        white = Factor.of(net.T @ gram @ net, norms, SPANNED).whiten(hinges.T).T
        responses = self.loading.T @ gram @ white
        left = white - self.psi @ responses
        inverse = np.linalg.pinv(white.T @ gram @ left)
        g = inverse @ (white.T @ gram @ self.residual)
        spread = np.sqrt(max(self.residual @ gram @ self.residual, 0.0) / self.sample.nobs)
        return Step(-responses @ g, spread * responses @ inverse, left @ g)

    @cached_property
    def _on_grid(self) -> Array:
        return self.fit.curve.basis(self.fit.grid, self.fit.whole_curve)

    @cached_property
    def _errors(self) -> Array:
        return self._deviations(self.fit.covariance)

    def _deviations(self, covariance: Array) -> Array:
        variances = np.einsum("ij,ij->i", self._on_grid @ covariance, self._on_grid)
        return np.asarray(np.sqrt(variances.clip(1e-30)))

    def _sizes(self, step: Step) -> Array:
        return np.asarray(np.abs(self._on_grid @ step.change) / self._errors)


def _loading(fit: Estimate) -> Array:
    """L, on the columns of B."""
    try:
        (term,) = fit.score().terms
    except NpivError:  # the rule does not say, so that of two-stage least squares stands in
        influence = np.linalg.pinv(fit.level.equations.cross)
        return fit.level.instrument_combination(influence.T, fit.system.moments)
    return cast(Product, term).loading.coef


def _on_instruments(columns: Columns, coef: Array, block: Block) -> Array:
    return columns.unweighted(block).instruments @ coef
