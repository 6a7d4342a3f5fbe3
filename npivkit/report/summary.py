"""The summary of a fit. It answers first, and then says how."""

import math
from collections.abc import Sequence
from itertools import groupby

from npivkit.fitting.run import Model
from npivkit.kernel.notes import Note, gravest_first
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.questions.anderson_rubin import set_for_tables
from npivkit.questions.answers import Answer, answers, held_terms, linear_slopes
from npivkit.questions.band import make_band
from npivkit.questions.coefficients import beside_averages
from npivkit.questions.first_stage import first_stages
from npivkit.questions.intervals import Effect
from npivkit.questions.linearity import Linearity
from npivkit.questions.shared.targets import coverage, slopes
from npivkit.report.details import details
from npivkit.report.rows import average_label
from npivkit.text.digits import f_text, in_full, p_clause, pvalue_text, x_text
from npivkit.text.document import Document, Grid, Section

FIRST_LINES = 35  # hold the answer, and every warning or its headline
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
EFFECT_HEADER = ["", "estimate", "se", "lower", "upper", "p"]
BOTH_TRUE = (
    "Both can be true: the test pools all the rows, while a band must hold at every point of its "
    "grid, and sees no others. So the curve seems to bend, but the band does not say where."
)
CONSTRAINED = (
    "The solver constrains the estimates. Standard errors, intervals and p-values are those of the "
    "unconstrained fit."
)
BRIEF = 'It tried only a few curves, to be quick. `test("linear")` tries more, so its p may differ.'


def summarise(model: Model, linearity: Linearity | None, alpha: float) -> list[Section]:
    fit, found = model.fit, answers(model, QUANTILES, alpha)
    method = method_of(fit)
    facts, title = model_facts(model) + _first_stage(fit) + method.facts(fit), method.title(fit)
    parts: list[Grid | str] = [Grid(facts), *_averages(model, found, alpha)]
    if weak_set := set_for_tables(fit, alpha):
        parts.append(str(weak_set))
    if fit.is_restricted:
        parts.append(CONSTRAINED)
    parts.append(is_it_a_line(fit, linearity, found, alpha))
    curves = [at_quantiles(fit, answer) for answer in found]
    bounds = f"These bounds are those of the {coverage(alpha)} uniform bands."
    if fit.curve.sieve.arity > 1:
        bounds += " The other regressors of a joint smooth are at their medians."
    if len(curves) == 1:
        sections = with_warnings(Section(title, [*parts, *curves, bounds]), model.notes)
    else:  # they would push the warnings out of sight
        sections = with_warnings(Section(title, parts), model.notes)
        sections.insert(1 + bool(model.notes), Section("Along each regressor", [*curves, bounds]))

    if method.fits_curve:
        sections.append(flexibility(fit))
    sections += method.sections(fit)
    if effects := beside_averages(fit, alpha):
        sections.append(_linear_terms(fit, effects))
    return [*sections, details(model)]


def with_warnings(answer: Section, notes: Sequence[Note]) -> list[Section]:
    if not notes:
        return [answer]
    notes = gravest_first(notes)
    in_full = [f"{note.severity.capitalize()} ({note.code}): {note}" for note in notes]
    whole = [answer, Section("Warnings", in_full)]
    if len(Document.of(whole).splitlines()) <= FIRST_LINES:
        return whole
    brief = Grid([(note.severity.capitalize(), note.headline) for note in notes])
    return [answer, Section("Warnings", [brief]), Section("The warnings in full", in_full)]


def model_facts(model: Model) -> list[tuple[str, str]]:
    layout, sample = model.dataset.encoder.layout, model.fit.sample.as_typed
    controls = [variable for variable in sample.typed_linear if sample.is_exogenous(variable)]
    regressors = [v for v in sample.terms if not (v.linear and sample.is_exogenous(v))]
    text = f"{sample.outcome.name} on {_names(regressors)}"
    if sample.endogenous:
        which = "" if len(regressors) == 1 else f"with {_names(sample.endogenous)} "
        text += f", {which}instrumented by {_names(sample.excluded)}"
    facts = [("Model", text)]

    held = [_names(controls)] if controls else []
    if sample.bends:
        held.append(f"{_names(sample.bends.bent)} may bend")
    if layout.absorb:
        sets = zip(layout.absorb, sample.effect_levels, strict=True)
        listing = ", ".join(f"{layout.label(alias)} ({levels:,})" for alias, levels in sets)
        held.append(f"effects for {listing}{', two_step' if model.fit.settings.two_step else ''}")
    if held:
        facts.append(("Controls", "; ".join(held)))

    rows = [f"{sample.nobs:,} used, {model.dataset.dropped:,} dropped as missing"]
    if layout.weights:
        rows.append(f"weighted by {layout.label(layout.weights)}")
    if layout.clusters:
        ways = zip(layout.clusters, sample.clusterings, strict=False)
        rows.append("clustered by " + ", ".join(f"{layout.label(k)} ({len(s):,})" for k, s in ways))
    return [*facts, ("Rows", "; ".join(rows))]


def _first_stage(fit: Estimate) -> list[tuple[str, str]]:
    stages, facts = first_stages(fit), []
    for name, one in stages.items():
        text = f"F = {f_text(one.F)}, {p_clause(one.pvalue)}, partial R2 = {one.partial_r2:.2g}"
        if math.isnan(one.F):
            text = "Its strength cannot be measured"
        if method_of(fit).fits_curve and not math.isnan(one.sieve_F):
            text += f"; for the curve, F = {f_text(one.sieve_F)}"
        if len(stages) > 1 and not math.isnan(one.conditional_F):
            text += f"; conditional F = {f_text(one.conditional_F)}"
        facts.append(("First stage", f"{name}: {text}" if len(stages) > 1 else text))
    return facts


def _averages(model: Model, found: Sequence[Answer], alpha: float) -> list[Grid | str]:
    sample, lines, rows = model.fit.sample, linear_slopes(model, alpha), []
    for answer in found:
        if answer.average:
            rows.append(effect_row(average_label(model, answer.axis), answer.average))
        if lines:
            method = "Linear IV" if sample.instruments else "Least squares"
            rows.append(effect_row(f"{method} slope", lines[answer.axis]))
    return [Grid(rows, EFFECT_HEADER)] if rows else []


def effect_row(name: str, e: Effect) -> list[str]:
    return [
        name,
        *(in_full(v, e.se) for v in (e.estimate, e.se, e.lower, e.upper)),
        pvalue_text(e.pvalue),
    ]


def is_it_a_line(
    fit: Estimate, linearity: Linearity | None, found: Sequence[Answer], alpha: float
) -> str:
    if linearity is None:
        return "This fit assumes the form that was typed. `nk.compare` asks if a line is enough."
    name = linearity.name(fit)
    if linearity.pvalue is None:
        return f'{name}: these data allow none. `test("linear")` says why.'
    verdict = "rejected" if linearity.rejects(alpha) else "not rejected"
    text = f"{name}: {p_clause(linearity.pvalue)}, so a line is {verdict} at {100 * alpha:g}%."
    if linearity.is_open:
        text += f" {BRIEF}"
    (answer,) = (one for one in found if one.axis == linearity.axis)
    if linearity.rejects(alpha) and answer.slope and answer.slope.admits("constant"):
        slope = slopes(answer.target)[answer.target.axes.index(answer.axis)]
        if make_band(fit, None, slope, alpha, "uniform").admits("constant"):
            text += f" Yet the slope's band admits a constant. {BOTH_TRUE}"
    return text


def at_quantiles(fit: Estimate, answer: Answer) -> Grid:
    """Quantiles that fall on one value share a row."""
    variable, rows = fit.sample.smooth[answer.axis], []
    bands = {"curve": answer.curve}
    # A line's slope is its average, unless other terms follow the regressor.
    if answer.slope and (method_of(fit).fits_curve or fit.sample.paths):
        bands["slope"] = answer.slope
    for x, same in groupby(range(len(answer.x)), answer.x.__getitem__):
        first, *others = same
        shares = " to ".join(f"{answer.shares[j]:.0%}" for j in (first, *others[-1:]))
        cells = [
            in_full(values[first], band.se[first])
            for band in bands.values()
            for values in (band.estimate, band.lower, band.upper)
        ]
        rows.append([shares, x_text(x, variable.scale), *cells])
    return Grid(
        rows,
        ["quantile", variable.name, *(w for label in bands for w in (label, "lower", "upper"))],
    )


def flexibility(fit: Estimate) -> Section:
    choice, evidence = fit.choice, fit.choice.evidence
    parts = [*choice.reasons]
    if evidence and evidence.options is None and not choice.details:
        pairs = zip(fit.system.levels, evidence.values, strict=False)
        values = ", ".join(f"{value:.3g} at J = {level.dim}" for level, value in pairs)
        parts.append(f"{evidence.name}: {values}.")
    if not evidence and fit.sample.instruments is not None and fit.level.free is None:
        parts.append(
            f"The rank test has {p_clause(fit.system.rank_pvalues[fit.chosen])}. A small p is "
            "evidence that the instruments move all J functions."
        )
    more = " `result.selection.summary()` has the rest." if evidence else ""
    return Section("Flexibility", [*parts, choice.band_note + more])


def _linear_terms(fit: Estimate, effects: dict[str, Effect]) -> Section:
    endogenous = {variable.name for variable in fit.sample.endogenous}
    rows = [
        effect_row(f"{k} (endogenous)" if k in endogenous else k, e) for k, e in effects.items()
    ]
    grid = Grid(rows, EFFECT_HEADER)
    note = "The curve is drawn at their means."
    if fit.sample.paths:
        note = (
            "Along each regressor, the terms that hold it follow it. The rest are at their means."
        )
    if fit.sample.bends:
        note += (
            " The coefficient of a control that bends is that of the best line through its curve."
        )
    stored = [v for some in fit.sample.stored_functions.values() for v in some]
    if held := [variable for variable in held_terms(fit) if variable not in stored]:
        note += (
            f" That holds {_names(held)} fixed too, though the "
            "regressor is in it. It enters `average_derivative()`, and `predict` and `band` at a "
            "table that has its columns."
        )
    return Section("Linear terms", [grid, note] if fit.sample.linear else [grid])


def _names(variables: Sequence[Variable]) -> str:
    names = [variable.name for variable in variables]
    more = f" and {len(names) - 5} more" if len(names) > 6 else ""
    return ", ".join(names[:5] if more else names) + more or "none"
