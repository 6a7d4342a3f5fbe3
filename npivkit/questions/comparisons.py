"""Other fits of the same sample, to draw beside the curve."""

import attrs
import numpy as np

from npivkit.fitting.lepski import Lepski
from npivkit.fitting.options import wrapped
from npivkit.fitting.run import Model, estimate_or_advise
from npivkit.kernel import registry
from npivkit.kernel.rule import Rule
from npivkit.kernel.variable import Variable
from npivkit.procedures.estimate import Estimate


def linear_iv(model: Model) -> Estimate:
    """Two-stage least squares with every variable linear, and any effects estimated jointly."""
    sample, fit = model.fit.sample, model.fit
    line = registry.basis("bspline", degree=1)
    sample = attrs.evolve(
        sample,
        regressors=_separately(sample.regressors),
        instruments=sample.instruments and _separately(sample.instruments),
    )
    instruments = sample.instruments or sample.regressors
    settings = attrs.evolve(
        fit.settings,
        basis=wrapped(line, sample.regressors),
        instrument_basis=wrapped(line, instruments),
        solver=registry.solver("tsls"),
        bootstrap=registry.bootstrap("gaussian"),
        rule=Lepski(),
        dim=2,
        instrument_dim=1 if instruments[0].linear else 2,
        grid=None,
        draws=2,
        vcov=attrs.evolve(fit.settings.vcov, is_default=False),
        two_step=False,
    )
    return estimate_or_advise(sample, settings, np.random.default_rng(model.seed or 0))


def regression(model: Model) -> Estimate:
    """The same model with the regressors taken to be exogenous."""
    sample = attrs.evolve(model.fit.sample, instruments=None)
    settings = attrs.evolve(model.fit.settings, solver=registry.solver("tsls"))
    return estimate_or_advise(sample, settings, np.random.default_rng(model.seed or 0))


def under_rule(model: Model, rule: str | Rule) -> Estimate:
    """The same model, with its flexibility chosen by another rule."""
    settings = attrs.evolve(
        model.fit.settings, rule=registry.rule(rule), dim=None, instrument_dim=None
    )
    return estimate_or_advise(model.fit.sample, settings, np.random.default_rng(model.seed or 0))


def _separately(variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
    """Each variable as a term of its own, which rules out interactions."""
    return tuple(attrs.evolve(variable, term=j) for j, variable in enumerate(variables))
