"""The problems that tests solve: the fit's sample and `vcov`, on sieves of their own."""

from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import Score
from npivkit.kernel import registry
from npivkit.kernel.basis import Basis, Sieve
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable
from npivkit.procedures import defaults
from npivkit.procedures.defaults import wrapped
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.lepski.rule import Lepski
from npivkit.procedures.problem import SampleProblem
from npivkit.procedures.settings import Settings

LEAST_UNITS = 6
# Of a variance, as with effects of eight rows. A 5% test of ten restrictions then rejects 10%.
LEAST_SHORTFALL = 0.12


def settings_for_tests(fit: Estimate) -> Settings:
    """The fit's, less what would make a test invalid.

    The two-step method leaves the effects in X and in the instruments, and their estimation error
    out of the variance. And a variance that is known to fall short is scaled up.
    """
    sample, vcov = fit.sample, fit.settings.vcov
    if round(units := vcov.units(sample)) < LEAST_UNITS:
        if sample.periods is not None:
            cause = f"{sample.units:,} periods at `lags={vcov.lags}` are worth about {units:.1f}"
            remedy = "Use fewer `lags`."
            if sample.units < LEAST_UNITS:
                remedy = "In a short panel, cluster on the unit instead."
        else:
            cause = f"these {sample.units:,} {sample.unit_name}s are worth about {units:.1f}"
            finer = "a shorter `cutoff`" if sample.places else "finer clusters"
            remedy = f"Use {finer} if the design allows, or more data."
        raise NpivError(
            f"A test needs {LEAST_UNITS} independent units of equal size, and {cause}. With so few "
            f"it either cannot reject, or rejects far too often. {remedy}"
        )
    missed = fit.shortfall(LEAST_SHORTFALL)
    vcov = attrs.evolve(vcov, inflation=1 / (1 - missed))
    return attrs.evolve(fit.settings, vcov=vcov, two_step=False, grid=None)


def on_bases(
    fit: Estimate, settings: Settings, basis: Basis, instrument_basis: Basis
) -> SampleProblem:
    """The same model under the paper's rule, with these bases for each variable.

    A side that was fitted on a reduced product gets one again.
    """
    if fit.level.sieve.is_reduced:
        basis = registry.basis(defaults.SPARSE, basis=basis)
    if fit.level.instrument_sieve.is_reduced:
        instrument_basis = registry.basis(defaults.SPARSE, basis=instrument_basis)
    regressors = _grouped(fit.sample.regressors, fit.level.sieve)
    instruments = fit.sample.instruments
    instruments = instruments and _grouped(instruments, fit.level.instrument_sieve)
    settings = attrs.evolve(
        settings,
        basis=wrapped(basis, regressors),
        instrument_basis=wrapped(instrument_basis, instruments or regressors),
        solver=registry.solver(defaults.SOLVER),
        bootstrap=registry.bootstrap(defaults.BOOTSTRAP),
        rule=Lepski(),
        dim=None,
        instrument_dim=None,
        draws=1000,
    )
    sample = attrs.evolve(fit.sample, regressors=regressors, instruments=instruments)
    return SampleProblem.of(sample, settings, np.random.default_rng(0))


def reachable(sandwich: Sandwich, score: Score) -> float:
    """The Wald statistic of a grossly false null.

    Only identical units reach the ceiling. This is for scores that vary by half their mean.
    """
    return sandwich.ceiling(score) / (1 + 0.5**2)


def require_power(pvalue: float, least_pvalue: float, sample: Sample) -> None:
    """Refuse a failure to reject, if even the statistic that is `reachable` would not reject."""
    if pvalue > 0.05 and least_pvalue > 0.05:
        if sample.periods is not None:
            units, remedy = "periods for its lags", "Use fewer `lags`, or a longer sample."
        elif sample.places:
            units, remedy = "places for its cutoff", "Use a shorter `cutoff` if the design allows."
        elif sample.clusterings:
            units, remedy = "clusters", "Use finer clusters if the design allows."
        else:
            units, remedy = "rows", "Use more data."
        raise NpivError(
            f"With so few {units}, this test cannot reject reliably however false the null, so "
            f"its p = {pvalue:.2f} says nothing. {remedy}"
        )


def require_variance(trace: float) -> None:
    """Two-way clusters subtract one variance from two others, and Conley's can be negative too."""
    if trace < -1e-20:
        raise NpivError(
            "The variance of this test is negative, as it can be with few two-way clusters or a "
            "long `cutoff`. Cluster one way, on the variable whose rows share more of their error; "
            "or use a shorter cutoff."
        )


def _grouped(variables: Sequence[Variable], sieve: Sieve) -> tuple[Variable, ...]:
    """The variables, in terms that are the sieve's additive components."""
    terms = {axis: term for term, axes in enumerate(sieve.components) for axis in axes}
    return tuple(attrs.evolve(v, term=terms.get(j)) for j, v in enumerate(variables))
