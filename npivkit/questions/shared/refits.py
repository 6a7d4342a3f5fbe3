"""Other fits of the same sample, to draw beside the curve."""

import copy
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.fitting.run import Model, prepare_and_estimate
from npivkit.kernel import registry
from npivkit.kernel.rule import Rule
from npivkit.kernel.variable import Variable
from npivkit.methods import LINE, PAPER, method_of
from npivkit.procedures import defaults
from npivkit.procedures.bends.controls import with_bends
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.settings import Settings


def linear_iv(model: Model) -> Estimate:
    """Two-stage least squares with every variable linear, and any effects estimated jointly."""
    settings = attrs.evolve(
        LINE.settings_from(model.fit.settings),
        solver=registry.solver(defaults.SOLVER),
        bootstrap=registry.bootstrap(defaults.BOOTSTRAP),
        grid=None,
        draws=2,
        vcov=attrs.evolve(model.fit.settings.vcov, is_default=False),
        two_step=False,
    )
    bends = model.fit.sample.bends
    is_bent = bends and bends.is_asked  # what a method bends unasked is no part of linear IV
    return _refit(model, model.fit.sample.as_typed if is_bent else model.dataset.sample, settings)


def regression(model: Model) -> Estimate:
    """The same curve or line, with the regressors taken to be exogenous."""
    method = PAPER if method_of(model.fit).fits_curve else LINE
    solver = registry.solver(defaults.SOLVER)
    settings = attrs.evolve(model.fit.settings, method=method.name, solver=solver)
    return _refit(model, model.fit.sample.as_regression, settings)


def under_rule(model: Model, rule: str | Rule) -> Estimate:
    """The same model, with its flexibility chosen by another rule."""
    return _refit(model, for_a_curve(model.fit.sample.as_typed), chosen_by(rule, model.fit))


def bent(model: Model, controls: Sequence[Variable]) -> Estimate:
    """As under `bend_controls=True`, given the controls which that bends."""
    sample = with_bends(model.dataset.sample, controls, is_asked=True)
    return prepare_and_estimate(sample, model.fit.settings, copy.deepcopy(model.rng))


def for_a_curve(sample: Sample) -> Sample:
    """A curve is a term in each of a line's axes, even one that was only a placeholder."""
    return attrs.evolve(sample, has_placeholder=False)


def chosen_by(rule: str | Rule, fit: Estimate) -> Settings:
    """The fit's settings, for a curve that this rule chooses. A line's become the paper's."""
    method = method_of(fit) if method_of(fit).fits_curve else PAPER
    return attrs.evolve(
        fit.settings, method=method.name, rule=registry.rule(rule), dim=None, instrument_dim=None
    )


def _refit(model: Model, sample: Sample, settings: Settings) -> Estimate:
    return prepare_and_estimate(sample, settings, np.random.default_rng(model.seed or 0))
