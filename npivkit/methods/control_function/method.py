"""`method="control_function"`: the models that it takes, its defaults, and its part in reports."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.kernel import registry
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods.base import Given, Method
from npivkit.methods.control_function import bends, notes
from npivkit.methods.control_function.generated import stage_of, with_control_function
from npivkit.methods.control_function.scale import factors
from npivkit.procedures import defaults
from npivkit.procedures.bends.trial import Trial
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.strength import Strength
from npivkit.procedures.moment_tests import TestResult
from npivkit.procedures.problem import SampleProblem
from npivkit.procedures.settings import Settings
from npivkit.text.digits import p_clause
from npivkit.text.document import Grid, Section

OPTION = '`method="control_function"`'
ASSUMPTION = (
    "the instruments shift and stretch `{}` without reordering the units, and are independent of "
    "both its error and the outcome's"
)


def independence(fit: Estimate) -> TestResult:
    """Step 3, which the fit has already taken."""
    checked = stage_of(fit.sample).checked
    text = (
        f"Tested that the instruments only shift and stretch `{fit.sample.smooth[0].name}`, so "
        "that they do not move the distribution of its residual. The test cannot see whether they "
        "are independent of the outcome's error, and a discrete or censored regressor can fail it."
    )
    return TestResult("independence", checked.pvalue, checked.statistic, text)


class ControlFunction(Method):
    """A curve from binary or modest instruments, if they only shift and stretch the regressor."""

    name, label, plots_first_stage = "control_function", "Control function", True
    tests: ClassVar[Mapping[str, Callable[[Estimate], TestResult]]] = {"independence": independence}
    belief = "the instruments move every unit a little"
    strengths_are = "in the form that was fitted"

    def configure(self, settings: Settings, sample: Sample, given: Given) -> Settings:
        """Its default rule is the second, if that can take the curve, and otherwise the paper's."""
        if found := obstacle(sample, settings):
            raise NpivError(f"{OPTION} {found[0]}", remedy=found[1])
        if given.rule is None and not notes.too_few_values(sample):
            # The instruments will be generated, so the rule is asked about the curve alone.
            curve = SampleProblem.of(sample.as_regression, settings, np.random.default_rng(0))
            if defaults.takes(rule := registry.rule(defaults.SECOND_RULE), curve):
                settings = attrs.evolve(settings, rule=rule)
        basis = defaults.with_linear_terms(given.instrument_basis or defaults.BASIS)
        return attrs.evolve(settings, instrument_basis=basis)

    def prepare(self, sample: Sample, settings: Settings) -> tuple[Sample, Settings]:
        return with_control_function(sample, settings.vcov), settings

    def controls_to_bend(
        self, fit: Estimate, straight: Sequence[Variable], trial: Trial | None
    ) -> list[Variable]:
        """Those that BIC keeps, in the first stage or in Y."""
        kept = {*bends.in_first_stage(fit, straight), *(trial.gains.kept_by_bic if trial else ())}
        return [control for control in straight if control in kept]

    def notes(self, fit: Estimate) -> Iterable[Note]:
        return [*notes.about_assumption(fit), *notes.about_form(fit)]

    def strengths(self, fit: Estimate) -> Sequence[Strength]:
        """Those of the first stage's own form. The generated instruments were made from X."""
        return stage_of(fit.sample).strengths(fit.settings.vcov)

    def when_not_identified(self, sample: Sample) -> str:
        remedy = 'For a line, use `method="linear"` (on the command line, `--method linear`).'
        cause = notes.too_few_values(sample)
        return cause and f"{cause} {remedy}"

    def facts(self, fit: Estimate) -> list[tuple[str, str]]:
        text = f"The instruments only shift and stretch {fit.sample.smooth[0].name}"
        return [("Assumed", f"{text}; checked, {p_clause(stage_of(fit.sample).checked.pvalue)}")]

    def sections(self, fit: Estimate) -> list[Section]:
        name, stage = fit.sample.smooth[0].name, stage_of(fit.sample)
        checked, scale = stage.checked, stage.checked.scale
        low, high = factors(scale.b, np.array([-1, 1]) * scale.sd_of_d)
        facts = [
            ("First stage of", f"the normal scores of {name}" if stage.scores else name),
            ("Form", f"{checked.shift.form}; chosen by BIC"),
            ("Strength", f"F = {self.strengths(fit)[0].F:.4g}"),
            ("Stretch", f"{low:.3f} to {high:.3f}, as the fitted part goes from -1 to +1 s.d."),
            ("Check", f"{p_clause(checked.pvalue)} in the test of independence"),
        ]
        text = (
            f"It assumes that {ASSUMPTION.format(name)}. This is not the paper's method (Chen, "
            "Christensen and Kankanala, 2024), which assumes less. Its coverage is measured by "
            "simulation, not proved. Every standard error allows for the first stage."
        )
        return [Section(self.label, [text, Grid(facts)])]

    def about_instruments(self, fit: Estimate) -> str:
        text = (
            f"{fit.level.instrument_sieve.description}. The splines are of where the regressor "
            "would be without the instruments, times their fitted part"
        )
        if fit.sample.generated and (powers := len(fit.sample.generated.instruments)):
            text += f". Powers of that part add {powers} instruments"
        return text


def offer(typed: Sample, settings: Settings) -> str:
    """A sentence that offers this method, if it could fit the sample."""
    if obstacle(typed, settings) or notes.too_few_values(typed):
        return ""
    return (
        f"{OPTION} (on the command line, `--method control_function`) finds a curve from binary, "
        "coarse or modest instruments, by assuming more: that "
        f"{ASSUMPTION.format(typed.smooth[0].name)}."
    )


def obstacle(sample: Sample, settings: Settings) -> tuple[str, str] | None:
    """Why the method cannot take this model, in words that follow its name; and the remedy."""
    endogenous, leave_out = sample.endogenous, "or leave `method` out."
    if not endogenous:
        return (
            'needs an endogenous regressor and its instruments, as in "y ~ x | w", and this is a '
            "regression.",
            f"Add an instrument, {leave_out}",
        )
    if len(endogenous) > 1 or endogenous[0].linear:
        names = ", ".join(f"`{variable.name}`" for variable in endogenous[:5])
        return (
            "models the first stage of one endogenous regressor, which is smooth. Here the "
            f"regressors that stand left of `|` only are {names}.",
            f"Move any that are exogenous to `controls`, {leave_out}",
        )
    if len(sample.smooth) > 1:
        others = [variable.name for variable in sample.smooth if variable is not endogenous[0]]
        return (
            f"fits a curve in one regressor, and the formula also makes `{others[0]}` part of it.",
            f'Take that out, and pass `controls="{" + ".join(others)}"`; a control may bend, as in '
            f"`bs({others[0]}, df=5)`.",
        )
    if not sample.excluded:
        return (
            f"needs an instrument for `{endogenous[0].name}`, and every one here is also a "
            "regressor.",
            "Add one that is not.",
        )
    if settings.two_step and sample.effect_levels:
        return "needs the fixed effects in its first stage too.", 'Use `absorb_method="joint"`.'
    return None
