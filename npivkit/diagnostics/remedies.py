"""Remedies, above all for a sieve that the data cannot support.

Each must work on the input that drew it.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.kernel import registry
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable
from npivkit.methods import METHODS
from npivkit.procedures import defaults
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.ladder import rungs
from npivkit.procedures.problem import SampleProblem
from npivkit.procedures.settings import Settings
from npivkit.text.lists import listed, sentences

FEW_VALUES = 200
CATEGORY = " A category has a term for each level. If it is a quantity, convert it to numbers."
CUBIC = 4  # functions, and so the values that the default basis needs
LINE = '`method="linear"` (on the command line, `--method linear`)'


def when_not_identified(sample: Sample, settings: Settings) -> str:
    typed, method = sample.as_typed, METHODS[settings.method]
    if len({v.column for v in typed.excluded}) < len(typed.endogenous):
        return (
            "Each regressor that is not also right of `|` needs an instrument. Here that is "
            f"{listed(typed.endogenous)}, and the instruments number {len(typed.excluded)}. Add "
            "instruments, or move what is exogenous to `controls`."
        ) + (CATEGORY if any("[T." in variable.name for variable in typed.endogenous) else "")
    if remedy := method.when_not_identified(sample):
        return remedy
    if remedy := as_controls(sample, settings):
        return sentences(remedy, _to_sparse(sample, settings))
    return sentences(
        _facts(typed if sample.generated else sample),
        _other_sieve(sample, settings),
        method.alternative(sample, settings),
        f"For a line, use {LINE}.",
    )


def when_too_large(sample: Sample, settings: Settings) -> str:
    if not METHODS[settings.method].fits_curve:
        return "Use fewer terms, or move large categories to `absorb`."
    if remedy := as_controls(sample, settings) or _fewer_instruments(sample, settings):
        return sentences(remedy, _to_sparse(sample, settings))
    instruments = settings.instrument_basis.sieve(sample.instruments or sample.regressors, 1)
    if _is_a_product(sample, settings) or instruments.arity > 1:
        cause = "A tensor product grows exponentially with its variables."
        if _is_sparse(sample, settings):
            cause = "Even a sparse product grows quickly with its variables."
        return sentences(cause, _ADDITIVE, _to_sparse(sample, settings))
    if settings.dim is not None:
        return "Use a smaller `dim` or `instrument_dim`, or leave them out."
    return "Leave out the rule's `q` or `segments`, or move large categories to `absorb`."


def or_second_rule(fit: Estimate) -> str:
    """The end of a remedy's sentence, which offers the second rule if that would take this fit."""
    may_offer = defaults.may_offer_second_rule(fit.system.problem)
    return f', or with `selection="{defaults.SECOND_RULE}"`.' if may_offer else "."


def smaller_sieve(fit: Estimate) -> str:
    """The option that keeps J below the chosen one. In IV, the largest candidate is never taken."""
    largest = fit.chosen if fit.sample.instruments else fit.chosen - 1
    return f"`selection=nk.Lepski(max_dim={fit.system.levels[largest].dim})`"


def _fewer_instruments(sample: Sample, settings: Settings) -> str:
    return METHODS[settings.method].fewer_instruments(sample, settings)


_ADDITIVE = (
    'Use the additive form, "y ~ s(x1) + s(x2) | s(w1) + s(w2)", or move some variables to '
    "`controls`."
)


def _is_a_product(sample: Sample, settings: Settings) -> bool:
    return settings.basis.sieve(sample.regressors, 1).arity > 1


def _is_sparse(sample: Sample, settings: Settings) -> bool:
    return settings.basis.sieve(sample.regressors, 1).is_reduced


def _to_sparse(sample: Sample, settings: Settings) -> str | None:
    """The sparse product in place of a tensor product, if one pass shows that it would fit."""
    if settings.dim is not None or _is_sparse(sample, settings):
        return None
    if not _is_a_product(sample, settings) or settings.rule.ladder_q is None:
        return None
    basis, wrapped = registry.basis(defaults.SPARSE), defaults.wrapped
    trial = attrs.evolve(
        settings,
        basis=wrapped(basis, sample.regressors),
        instrument_basis=wrapped(basis.smoother(), sample.instruments or sample.regressors),
    )
    problem = SampleProblem.of(sample, trial, np.random.default_rng(0))
    smallest = next(rungs(problem, settings.rule.ladder_q))
    try:
        settings.rule.require_usable(problem)
        problem.system([smallest])
    except NpivError:
        return None
    return (
        '`basis="sparse"` (on the command line, `--basis sparse`) keeps the simpler interactions, '
        f"and starts at {smallest.sieve.dim:,} functions."
    )


def as_controls(sample: Sample, settings: Settings) -> str:
    """The call that was probably meant, if controls were typed as part of the curve."""
    typed, exogenous = sample.as_typed, [v for v in sample.smooth if sample.is_exogenous(v)]
    controls = [v for v in exogenous if v.distinct < CUBIC]
    if len(exogenous) < len(sample.smooth) and _is_a_product(sample, settings):
        controls = exogenous
    if not controls or len(controls) == len(sample.smooth):
        return ""

    formula = f"{sample.outcome.name} ~ {_sum([v for v in sample.smooth if v not in controls])}"
    if typed.excluded and not any(v.linear for v in (*typed.endogenous, *typed.excluded)):
        formula += f" | {_sum([*typed.excluded, *(v for v in exogenous if v not in controls)])}"
    elif typed.excluded:
        formula += " | ..."
    coarse = [f"`{v.name}` takes {v.distinct} values" for v in controls if v.distinct < CUBIC]
    cause = f"{coarse[0]}, too few for a smooth" if coarse else "the curve is a tensor product"
    if _is_sparse(sample, settings):
        cause = "the curve is a sparse product"
    others = ", with any other controls" if sample.linear else ""
    if sample.effect_levels:
        others += ", and the fixed effects as `absorb`"
    return (
        f"The formula makes {listed(controls)} part of the curve, and {cause}. For linear "
        f'controls, write "{formula}" and pass `controls="{_sum(controls)}"`{others}.'
    )


def _sum(variables: Sequence[Variable]) -> str:
    """As a formula has them."""
    names = (variable.name for variable in variables)
    return " + ".join(name if name.isidentifier() or "(" in name else f"`{name}`" for name in names)


def _facts(sample: Sample) -> str:
    variables = {v.column: v for v in (*(sample.instruments or ()), *sample.regressors)}.values()
    counts = [(v.name, v.distinct) for v in variables if not v.linear]
    facts = [f"`{name}` takes {count} values" for name, count in counts if count <= FEW_VALUES]
    rows = f"there are {sample.nobs:,} rows"
    return f"Here {', '.join(facts[:5])}, and {rows}." if facts else f"Here {rows}."


def _other_sieve(sample: Sample, settings: Settings) -> str | None:
    """A way to a curve, unless some variable has too few values for any."""
    if any(
        v.distinct < CUBIC for v in (*sample.smooth, *(sample.instruments or ())) if not v.linear
    ):
        return _fewer_instruments(sample, settings)
    if sample.excluded and all(variable.linear for variable in sample.excluded):
        name = next((v.name for v in sample.excluded if not v.is_binary), None)
        return name and f"`{name}` enters linearly, so it gives one instrument: write `s({name})`."
    if settings.dim is not None:
        sizes = "`dim`" if settings.instrument_dim is None else "`dim` and `instrument_dim`"
        return f"Leave {sizes} out, and the data choose a size that they can support."
    if _is_a_product(sample, settings):
        return sentences(_ADDITIVE, _to_sparse(sample, settings))
    if settings.basis.sieve(sample.regressors, 1).dim > CUBIC:
        return f"Leave `basis` out: the default starts at {CUBIC} functions."
    return None
