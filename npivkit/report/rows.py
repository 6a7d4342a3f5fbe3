"""The rows that a fit has in a table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from npivkit.fitting.run import Model
from npivkit.kernel import registry
from npivkit.kernel.notes import Note
from npivkit.methods import method_of
from npivkit.procedures import defaults
from npivkit.procedures.estimate import Estimate
from npivkit.questions.anderson_rubin import set_for_tables, set_text
from npivkit.questions.answers import Answer, answers, held_terms
from npivkit.questions.band import Band
from npivkit.questions.coefficients import beside_averages
from npivkit.questions.first_stage import first_stages
from npivkit.questions.intervals import Effect
from npivkit.questions.linearity import Linearity
from npivkit.questions.shared.reference import whole_reference
from npivkit.questions.shared.targets import coverage
from npivkit.text.digits import f_text, pvalue_text, to_error
from npivkit.text.lists import joined

QUANTILES = (0.25, 0.5, 0.75)
WARNING = "Warning"  # the row of a fit's doubts

Rows = dict[str, list[str]]  # a label, and the one or two cells that stand one above the other


class TableColumn(NamedTuple):
    """A result's rows in each block of a table, and what the notes below it must say."""

    effects: Rows
    linear: Rows
    checks: Rows
    facts: Rows
    doubts: Sequence[Note]
    is_restricted: bool


def effect_cells(effect: Effect) -> list[str]:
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
            rows[average_label(model, answer.axis)] = effect_cells(answer.average)
        if answer.slope and method_of(model.fit).fits_curve:  # a line's are in its coefficients
            rows |= band_rows(quantile_labels(model, answer, "Slope"), answer.slope)
        if answer.curve.reference:
            place = ", ".join(f"{x:g}" for x in answer.curve.reference)
            labels = quantile_labels(model, answer, "Curve")
            rows |= band_rows([f"{label}, less at {place}" for label in labels], answer.curve)
        elif not answer.slope:
            rows |= band_rows(quantile_labels(model, answer, "Curve"), answer.curve)
    return rows


def average_label(model: Model, axis: int) -> str:
    """An average runs through every term that is typed with the regressor, but no stored one."""
    sample = model.fit.sample
    name = sample.smooth[axis].name
    if stored := sample.stored_functions.get(axis):
        return f"Slope in {name}, with {stored[0].name} held fixed"
    return f"Average slope in {name}"


def quantile_labels(model: Model, answer: Answer, what: str) -> list[str]:
    place = along(model.fit, answer.axis)
    return [f"{what} at the {share:.0%} quantile of {place}" for share in answer.shares]


def along(fit: Estimate, axis: int) -> str:
    """A smooth regressor's name, with any terms that hold it and yet do not move with it."""
    name, held = fit.sample.smooth[axis].name, [v.name for v in held_terms(fit, axis)]
    more = " and the like" if len(held) > 1 else ""
    return f"{name}, with {held[0]}{more} held fixed" if held else name


def once_each(models: Sequence[Model], slopes: Sequence[Rows], linear: Sequence[Rows]) -> None:
    """Leave each of a line's coefficients in one row, which is its row in the other columns too."""
    names = {name for own in linear for name in own}
    for model, averages, terms in zip(models, slopes, linear, strict=True):
        sample = model.fit.sample
        if method_of(model.fit).fits_curve:
            continue
        for axis, variable in enumerate(sample.smooth):
            if (label := average_label(model, axis)) not in averages:
                continue
            is_a_coefficient = axis not in sample.linear_slopes
            if is_a_coefficient and (variable.name in names or axis in sample.stored_functions):
                terms[variable.name] = averages.pop(label)
            elif variable not in sample.terms and averages[label] in terms.values():
                del averages[label]  # a category's, which is one of its dummies'


def linear_rows(models: Sequence[Model]) -> list[Rows]:
    """A dummy whose base category differs between the fits has a row for each base."""
    effects = [beside_averages(model.fit) for model in models]
    if any(method_of(model.fit).fits_curve for model in models):  # a curve has no intercept
        effects = [{k: e for k, e in own.items() if k != "Intercept"} for own in effects]
    bases = [m.dataset.encoder.base_categories(own) for m, own in zip(models, effects, strict=True)]

    def label(name: str, own: Mapping[str, str]) -> str:
        is_shared = len({other[name] for other in bases if name in other}) == 1
        return name if is_shared or not own[name] else f"{name}, against {own[name]}"

    return [
        {label(name, own_bases): effect_cells(effect) for name, effect in own.items()}
        for own, own_bases in zip(effects, bases, strict=True)
    ]


def check_rows(model: Model, linearity: Linearity | None, alpha: float) -> Rows:
    """The first stage, a line's Anderson-Rubin set, the test of linearity, and any doubts."""
    stages = first_stages(model.fit)
    rows = {
        "First-stage F" + f", {name}" * (len(stages) > 1): [f_text(one.F)]
        for name, one in stages.items()
    }
    if found := set_for_tables(model.fit, alpha):
        rows[f"Anderson-Rubin {coverage(alpha)} set, {found.term}"] = [set_text(found)]
    if linearity and linearity.pvalue is not None:
        rows[f"{linearity.name(model.fit)}, p"] = [pvalue_text(linearity.pvalue)]
    return rows | {WARNING: [doubts_text(model.doubts)]}


def doubts_text(doubts: Sequence[Note]) -> str:
    return "; ".join(dict.fromkeys(f"{note.severity}: {note.code}" for note in doubts))


def doubts_among(doubts: Mapping[str, Sequence[Note]]) -> dict[Note, str]:
    """Several fits' doubts, one for each label, with the names of the fits that have it."""
    labels = {name: {note.label: note for note in own} for name, own in doubts.items()}
    notes = {label: note for own in labels.values() for label, note in own.items()}
    return {n: joined(k for k in doubts if label in labels[k]) for label, n in notes.items()}


def unusual_components(fit: Estimate) -> dict[str, str]:
    """Those that are not the defaults, since each may have changed the figures."""
    settings, found = fit.settings, {}
    if method_of(fit).fits_curve:
        if settings.basis != defaults.wrapped(
            registry.basis(defaults.BASIS), fit.sample.regressors
        ):
            found["Basis"] = fit.level.sieve.description
        if settings.index_basis is None and fit.sample.instruments:
            found["Instrument basis"] = fit.level.instrument_sieve.description
    if not settings.solver.is_plain_two_stage:
        found["Solver"] = type(settings.solver).__name__ + (
            ", constrained" if fit.is_restricted else ""
        )
    if settings.bootstrap != registry.bootstrap(defaults.BOOTSTRAP):
        found["Bootstrap"] = type(settings.bootstrap).__name__
    return found


def fact_rows(model: Model) -> Rows:
    fit, layout = model.fit, model.dataset.encoder.layout
    instruments = (fit.sample.as_typed if fit.sample.generated else fit.sample).excluded
    facts = {
        "Outcome": fit.sample.outcome.name,
        "Instruments": ", ".join(variable.name for variable in instruments),
        "Method": method_of(fit).label,
        "Rule": "Fixed" if fit.settings.dim else type(fit.settings.rule).__name__,
        **unusual_components(fit),
        "Effective parameters": f"{round(fit.edf, 1):g}",
        "Bent controls": ", ".join(v.name for v in fit.sample.bends.bent)
        if fit.sample.bends
        else "",
        "Fixed effects": ", ".join(map(layout.label, layout.absorb)),
        "Clusters": ", ".join(map(layout.label, layout.clusters)),
        "Weights": layout.label(layout.weights or ""),
        "Variance": fit.settings.vcov.kind
        + (f", {layout.space.cutoff:g} km" if layout.space else ""),
        "Rows": f"{fit.sample.nobs:,}",
    }
    return {label: [value] for label, value in facts.items()}
