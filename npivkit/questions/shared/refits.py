"""Other fits of the same sample, to draw beside the curve."""

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.fitting.run import Model, estimate_or_advise
from npivkit.kernel import registry
from npivkit.kernel.rule import Rule
from npivkit.methods.linear import for_a_line
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.settings import Settings


def linear_iv(model: Model) -> Estimate:
    """Two-stage least squares with every variable linear, and any effects estimated jointly."""
    settings = attrs.evolve(
        for_a_line(model.fit.settings),
        solver=registry.solver("tsls"),
        bootstrap=registry.bootstrap("gaussian"),
        grid=None,
        draws=2,
        vcov=attrs.evolve(model.fit.settings.vcov, is_default=False),
        two_step=False,
    )
    return _refit(model, model.dataset.sample, settings)


def regression(model: Model) -> Estimate:
    """The same model with the regressors taken to be exogenous."""
    settings = attrs.evolve(model.fit.settings, solver=registry.solver("tsls"))
    return _refit(model, model.dataset.sample.as_regression, without_control_function(settings))


def without_control_function(settings: Settings) -> Settings:
    if settings.method != "control_function":
        return settings
    return attrs.evolve(settings, method="npiv")


def under_rule(model: Model, rule: str | Rule) -> Estimate:
    """The same model, with its flexibility chosen by another rule."""
    return _refit(model, model.dataset.sample, chosen_by(rule, model.fit.settings))


def chosen_by(rule: str | Rule, settings: Settings) -> Settings:
    method = "npiv" if settings.method == "linear" else settings.method
    return attrs.evolve(
        settings, method=method, rule=registry.rule(rule), dim=None, instrument_dim=None
    )


def _refit(model: Model, sample: Sample, settings: Settings) -> Estimate:
    return estimate_or_advise(sample, settings, np.random.default_rng(model.seed or 0))
