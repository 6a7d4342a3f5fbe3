"""`method="control_function"`: the models that it takes, its defaults, and when it is offered."""

import attrs

from npivkit.engine.sample import Sample
from npivkit.kernel import registry
from npivkit.kernel.basis import Basis
from npivkit.kernel.errors import NpivError
from npivkit.kernel.rule import Rule
from npivkit.procedures.lepski.rule import has_bayes_components
from npivkit.procedures.settings import Settings

METHOD = '`method="control_function"`'
ASSUMPTION = (
    "the instruments shift and stretch `{}` without reordering the units, and are independent of "
    "both its error and the outcome's"
)
LEAST_VALUES = 6  # of X; `bayes` needs as many


def for_a_control_function(
    settings: Settings, sample: Sample, instrument_basis: Basis | None, rule: Rule | None
) -> Settings:
    """Given what the user chose, if anything, for the baseline's basis and for the rule."""
    if cause := obstacle(sample, settings):
        raise NpivError(f"{METHOD} {cause}")
    if rule is None and _takes_bayes(sample, settings):
        rule = registry.rule("bayes")
    basis = registry.basis("partially_linear", basis=instrument_basis or "bspline")
    return attrs.evolve(settings, instrument_basis=basis, rule=rule or settings.rule)


def offer(sample: Sample, settings: Settings) -> str | None:
    """A sentence that offers the method, if the paper's model was fitted where it could be."""
    typed = sample.as_typed
    if settings.method != "npiv" or obstacle(typed, settings):
        return None
    (x,) = typed.smooth
    if x.distinct < LEAST_VALUES:
        return None
    return (
        f"{METHOD} (on the command line, `--method control_function`) finds a curve from binary, "
        f"coarse or modest instruments, by assuming more: that {ASSUMPTION.format(x.name)}."
    )


def too_few_values(sample: Sample) -> str | None:
    """Of the regressor, if the sample is a control function's."""
    if not sample.generated or (x := sample.smooth[0]).distinct >= LEAST_VALUES:
        return None
    return (
        f"A control function reads each row's error from its rank in `{x.name}`, and "
        f"{x.distinct} values are too few to show that."
    )


def _takes_bayes(sample: Sample, settings: Settings) -> bool:
    """If not, the default is the paper's rule."""
    return (
        settings.dim is None
        and sample.smooth[0].distinct >= LEAST_VALUES
        and has_bayes_components(settings.basis, settings.solver, sample.regressors)
    )


def obstacle(sample: Sample, settings: Settings) -> str | None:
    """Why the method cannot take this model, and the way out. It continues the method's name."""
    endogenous, leave_out = sample.endogenous, "or leave `method` out."
    if not endogenous:
        return (
            'needs an endogenous regressor and its instruments, as in "y ~ x | w", and this is a '
            f"regression. Add an instrument, {leave_out}"
        )
    if len(endogenous) > 1 or endogenous[0].linear:
        names = ", ".join(f"`{variable.name}`" for variable in endogenous[:5])
        return (
            "models the first stage of one endogenous regressor, which is smooth. Here the "
            f"regressors that stand left of `|` only are {names}. Move any that are exogenous to "
            f"`controls`, {leave_out}"
        )
    if len(sample.smooth) > 1:
        others = [variable.name for variable in sample.smooth if variable is not endogenous[0]]
        return (
            f"fits a curve in one regressor, and the formula also makes `{others[0]}` part of it. "
            f'Take that out, and pass `controls="{" + ".join(others)}"`; a control may bend, as in '
            f"`bs({others[0]}, df=5)`."
        )
    if not sample.excluded:
        return (
            f"needs an instrument for `{endogenous[0].name}`, and every one here is also a "
            "regressor. Add one that is not."
        )
    if settings.two_step and sample.effect_levels:
        return 'needs the fixed effects in its first stage too. Use `absorb_method="joint"`.'
    return None
