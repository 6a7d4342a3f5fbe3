"""Step 1: the first stage, T = M + D + R.

T is X, standardised, or its normal scores. M is the part of the controls and effects, D is the
instruments' part net of those, and R is the residual.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.linalg import TOLERANCE
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample, linear_variable
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable
from npivkit.methods.control_function.columns import Functions
from npivkit.procedures.first_stage.features import Features, feature_moments
from npivkit.procedures.first_stage.form import FeaturePool, best_form, least_bic
from npivkit.procedures.first_stage.regression import Regression, require_usable_instruments

PRODUCT = "their fitted part times that of the controls"


@attrs.frozen(eq=False)
class Shift:
    """The fitted first stage, for one choice of T."""

    sample: Sample  # with the columns that the regression needs
    target: Variable  # T
    regression: Regression
    form: str  # in words
    terms: tuple[Sequence[Variable], Features]  # the regression's, as `feature_moments` takes them

    @classmethod
    def of(cls, pool: FeaturePool, target: Variable, vcov: Vcov) -> Shift:
        """Fit the form that BIC picks: one pass. With controls or effects, another tries M D."""
        sample, form = pool.sample, best_form(pool, target, vcov)
        features = pool.features_of(form)
        regression = _regressions(pool, sample, target, features)[0]
        require_usable_instruments(regression.count, regression.controls.shape[1], sample)
        plain = cls(sample, target, regression, str(form), (pool.variables, features))
        _require_parts(plain)
        if not sample.linear and not sample.effect_levels:
            return plain
        wider, (column,) = sample.with_columns(partial(_product, plain.parts), 1)
        product = linear_variable(PRODUCT, column)
        fits = _regressions(pool, wider, target, features, [product])
        if least_bic(fits, wider, vcov) == 0:
            return plain
        terms = ([*pool.variables, product], features)
        with_product = cls(wider, target, fits[1], f"{form}, and {PRODUCT}", terms)
        _require_parts(with_product)
        return with_product

    @property
    def parts(self) -> Functions:
        """The function that gives M, D and R at a block's rows: (rows, 3)."""
        fit, moments = self.regression, self.regression.moments
        t, d = np.zeros((2, moments.columns.size))
        t[fit.target] = 1.0
        d[moments.columns.b] = fit.instruments @ fit.coef
        r = t - d
        r[moments.columns.b] -= fit.controls @ fit.products(fit.controls)
        net = moments.net_of_effects(np.column_stack([d, r]))
        m = np.pad(t, (0, len(net) - len(t))) - net.sum(axis=1)
        return Functions(moments.columns, np.column_stack([m, net]))

    @property
    def instruments(self) -> Functions:
        """B: the first stage's functions of the instruments, net and orthonormal."""
        moments = self.regression.moments
        wide = np.zeros((moments.columns.size, self.regression.count))
        wide[moments.columns.b] = self.regression.instruments
        return Functions(moments.columns, moments.net_of_effects(wide))


def _regressions(
    pool: FeaturePool,
    sample: Sample,
    target: Variable,
    features: Features,
    extra: Sequence[Variable] = (),
) -> list[Regression]:
    """T on one form, without and with the `extra` columns: one pass.

    The pool's moments have the first, but every later pass would then evaluate them all.
    """
    variables = [*pool.variables, *extra]
    moments, functions = feature_moments(sample, [target], variables, features)
    is_control = np.zeros(functions.shape[1], bool)
    is_control[0] = True
    is_control[features.size :] = [sample.is_exogenous(v) for v in variables[len(features.means) :]]
    controls, instruments = functions[:, is_control], functions[:, ~is_control]
    position, count = moments.columns.plain_position(target), instruments.shape[1]
    return [
        Regression.of(moments, position, controls, instruments[:, :used])
        for used in sorted({count - len(extra), count})
    ]


def _product(parts: Functions, block: Block) -> list[Array]:
    m, d, _ = parts(block).T
    return [m * d]


def _require_parts(shift: Shift) -> None:
    fit, name = shift.regression, shift.sample.smooth[0].name
    rounding = TOLERANCE * shift.sample.nobs
    if fit.total - fit.explained <= rounding:
        raise NpivError(
            f"The instruments, controls and effects determine `{name}` exactly, which leaves a "
            "control function no residual. If they are exogenous then so is it: fit a regression, "
            "with no `method` and no instruments."
        )
    if fit.explained <= TOLERANCE * rounding:
        raise NpivError(
            f"The instruments are irrelevant: they predict nothing of `{name}`. Find others."
        )
