"""The rows that a fit has in a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from npivkit.fitting.run import Model
from npivkit.methods import method_of
from npivkit.questions.answers import Answer, answers
from npivkit.questions.band import Band
from npivkit.questions.coefficients import linear_effects
from npivkit.questions.first_stage import first_stages
from npivkit.questions.intervals import Effect
from npivkit.questions.linearity import Linearity
from npivkit.questions.shared.reference import whole_reference
from npivkit.text.digits import f_text, pvalue_text, to_error

QUANTILES = (0.25, 0.5, 0.75)

Rows = dict[str, list[str]]  # a label, and the one or two cells that stand one above the other


def _cells(effect: Effect) -> list[str]:
    return [to_error(effect.estimate, effect.se), f"({to_error(effect.se, effect.se)})"]


def band_rows(labels: Sequence[str], band: Band) -> Rows:
    rows: Rows = {}
    for j, label in enumerate(labels):
        values = (band.estimate[j], band.lower[j], band.upper[j])
        estimate, lower, upper = (to_error(value, band.se[j]) for value in values)
        rows[label] = [estimate, f"[{lower}, {upper}]"]
    return rows


def slope_rows(model: Model, alpha: float, reference: Any = None) -> Rows:
    """With a `reference`, the curve less its value there follows the slopes."""
    rows: Rows = {}
    for answer in answers(model, QUANTILES, alpha, whole_reference(model, reference)):
        if answer.average:
            rows[average_label(model, answer)] = _cells(answer.average)
        if answer.slope:
            rows |= band_rows(_quantile_labels(model, answer, "Slope"), answer.slope)
        if answer.curve.reference:
            place = ", ".join(f"{x:g}" for x in answer.curve.reference)
            labels = _quantile_labels(model, answer, "Curve")
            rows |= band_rows([f"{label}, less at {place}" for label in labels], answer.curve)
        elif not answer.slope:
            rows |= band_rows(_quantile_labels(model, answer, "Curve"), answer.curve)
    return rows


def average_label(model: Model, answer: Answer) -> str:
    return f"Average slope in {model.fit.sample.smooth[answer.axis].name}"


def _quantile_labels(model: Model, answer: Answer, what: str) -> list[str]:
    name = model.fit.sample.smooth[answer.axis].name
    return [f"{what} at the {share:.0%} quantile of {name}" for share in answer.shares]


def linear_rows(models: Sequence[Model]) -> list[Rows]:
    """A dummy whose base category differs between the fits has a row for each base."""
    effects = [linear_effects(model.fit) for model in models]
    bases = [m.dataset.encoder.base_categories(own) for m, own in zip(models, effects, strict=True)]

    def label(name: str, own: Mapping[str, str]) -> str:
        is_shared = len({other[name] for other in bases if name in other}) == 1
        return name if is_shared or not own[name] else f"{name}, against {own[name]}"

    return [
        {label(name, own_bases): _cells(effect) for name, effect in own.items()}
        for own, own_bases in zip(effects, bases, strict=True)
    ]


def check_rows(model: Model, linearity: Linearity | None) -> Rows:
    """The first stage, and the test of linearity."""
    stages = first_stages(model.fit)
    rows = {
        "First-stage F" + f", {name}" * (len(stages) > 1): [f_text(one.F)]
        for name, one in stages.items()
    }
    if linearity and linearity.pvalue is not None:
        rows[f"{linearity.name(model.fit)}, p"] = [pvalue_text(linearity.pvalue)]
    return rows


def fact_rows(model: Model) -> Rows:
    fit, layout = model.fit, model.dataset.encoder.layout
    instruments = (fit.sample.as_typed if fit.sample.generated else fit.sample).excluded
    facts = {
        "Outcome": fit.sample.outcome.name,
        "Instruments": ", ".join(variable.name for variable in instruments),
        "Method": method_of(fit).label,
        "Rule": "Fixed" if fit.settings.dim else type(fit.settings.rule).__name__,
        "Effective parameters": f"{round(fit.edf, 1):g}",
        "Fixed effects": ", ".join(map(layout.label, layout.absorb)),
        "Clusters": ", ".join(map(layout.label, layout.clusters)),
        "Weights": layout.label(layout.weights or ""),
        "Variance": fit.settings.vcov.kind
        + (f", {layout.space.cutoff:g} km" if layout.space else ""),
        "Rows": f"{fit.sample.nobs:,}",
    }
    return {label: [value] for label, value in facts.items()}
