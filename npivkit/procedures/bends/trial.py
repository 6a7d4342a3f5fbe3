"""What the controls' bends would do to a finished fit, from one step and no second fit.

The fit's error is L'U, for some functions L of the instruments. Let H be the hinges, and g their
coefficients. Taking H g out of Y moves the fit by -L'H g, and g is what then leaves the residuals
no product with H:

    (H - L Psi'H)' H g = H'u.

The rule's choice of flexibility stays as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import attrs
import numpy as np

from npivkit.engine.bends import HINGES
from npivkit.engine.linalg import Factor
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.terms import Product
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable
from npivkit.procedures.bends.controls import SPANNED, with_hinges
from npivkit.procedures.bends.gains import Gains, may_bend, plain_variance
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.residuals import Residuals


@attrs.frozen(eq=False)
class Move:
    """How far the curve would move at each point of the grid, in its standard errors there."""

    size: Array
    chance: Array  # its standard deviation, if the instruments had nothing to do with the bends
    most_to_blame: Variable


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
        """Two passes. None if a rough test finds nothing, or if the sums would pass a limit."""
        residuals, joint = Residuals.of(fit, fit.curve.coef), fit.system.joint
        if not may_bend(controls, residuals, joint, fit.sample):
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
        loading[columns.b] = _loading(fit)
        residual = level.residual_combination(fit.curve.coef, moments)
        net = hinges - loading @ (psi.T @ moments.gram @ hinges)
        gains = Gains.of(controls, hinges, net, residual, (moments, sample, fit.settings.vcov))
        return cls(fit, sample, moments, hinges, psi, loading, residual, gains)

    def move(self) -> Move:
        """One more pass."""
        fit, moments = self.fit, self.moments
        basis = fit.curve.basis(fit.grid, fit.whole_curve)

        def deviations(covariance: Array) -> Array:
            variances: Array = np.einsum("ij,ij->i", basis @ covariance, basis)
            return np.asarray(np.sqrt(variances.clip(1e-30)))

        def sizes(change: Array) -> Array:
            return np.asarray(np.abs(basis @ change) / errors)

        errors, controls = deviations(fit.covariance), self.gains.controls
        alone = [sizes(self._step(own)[0]).max() for own in consecutive([HINGES] * len(controls))]
        change, removed = self._step(slice(None))
        chance = plain_variance(removed, self.loading, moments, self.sample, fit.settings.vcov)
        return Move(sizes(change), deviations(chance) / errors, controls[int(np.argmax(alone))])

    def _step(self, own: slice) -> tuple[Array, Array]:
        """With some of the hinges: the change in the coefficients, and what the residuals lose."""
        gram, hinges = self.moments.gram, self.hinges[:, own]
        norms = np.sqrt(self.moments.raw.diagonal() @ hinges**2)
        net = hinges - self.loading @ (self.psi.T @ gram @ hinges)
        hinges = Factor.of(net.T @ gram @ net, norms, SPANNED).whiten(hinges.T).T
        responses = self.loading.T @ gram @ hinges
        left = hinges - self.psi @ responses
        g = np.linalg.lstsq(hinges.T @ gram @ left, hinges.T @ gram @ self.residual, rcond=None)[0]
        return -responses @ g, left @ g


def _loading(fit: Estimate) -> Array:
    """L, on the columns of B. If the rule does not give it, that of two-stage least squares."""
    with suppress(NpivError):
        (term,) = fit.score().terms
        assert isinstance(term, Product)
        return term.loading.coef
    influence = np.linalg.pinv(fit.level.equations.cross)
    return fit.level.instrument_combination(influence.T, fit.system.moments)
