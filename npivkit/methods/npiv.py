"""`method="npiv"`: the paper's model. It also decides whether several instruments become one."""

import attrs

from npivkit.engine.sample import Sample
from npivkit.kernel.rule import Rule
from npivkit.methods.base import Method
from npivkit.methods.control_function.method import offer
from npivkit.procedures.defaults import wrapped
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.index import can_be_indexed, with_index
from npivkit.procedures.settings import Settings


class Npiv(Method):
    """The paper's model, and the default."""

    name, label = "npiv", ""

    def prepare(self, sample: Sample, settings: Settings) -> tuple[Sample, Settings]:
        """Several instruments become an index, unless the user asked for them as typed."""
        if settings.index_basis is None or not can_be_indexed(sample):
            return sample, settings
        if not _options_against_index(settings):
            sample = with_index(sample, settings.vcov)
        # The settings may be those of another fit, which had an index where this has none.
        basis = wrapped(settings.index_basis, sample.instruments or ())
        return sample, attrs.evolve(settings, instrument_basis=basis)

    def why_no_curve(self, sample: Sample) -> str:
        if [variable.distinct for variable in sample.excluded] != [2]:
            return ""
        return (
            f"`{sample.excluded[0].name}` takes 2 values. Without a further assumption, that "
            "reveals one slope, and not a curve."
        )

    def fewer_instruments(self, sample: Sample, settings: Settings) -> str:
        if not can_be_indexed(sample):
            return ""
        options = ", and no ".join(_options_against_index(settings))
        return f"With no {options}, the instruments are combined into one index."

    def alternative(self, sample: Sample, settings: Settings) -> str:
        return offer(sample.as_typed, settings)

    def title(self, fit: Estimate) -> str:
        model = "regression" if fit.sample.instruments is None else "instrumental variables"
        source = fit.choice.source or f"rule {type(fit.settings.rule).__name__}"
        return f"Nonparametric {model} ({source})"


def _options_against_index(settings: Settings) -> list[str]:
    """What the user gave that asks for the instruments as they were typed."""
    options = []
    if settings.index_basis is None:
        options.append("`instrument_basis`, or sieve such as `s(w1, w2)` in the formula")
    if settings.dim is not None:
        options.append("`dim`" if settings.instrument_dim is None else "`dim` and `instrument_dim`")
    if settings.rule.wants_typed_instruments:
        options.append(_option_at_fault(settings.rule))
    return options


def _option_at_fault(rule: Rule) -> str:
    """The rule's option that makes it want the instruments as typed, or else the rule itself."""
    for field in attrs.fields(type(rule)):
        is_flag = isinstance(field.default, bool) and field.init
        if (
            is_flag
            and not attrs.evolve(rule, **{field.alias: field.default}).wants_typed_instruments
        ):
            return f"`{field.alias}={not field.default}`"
    return "`selection`"
