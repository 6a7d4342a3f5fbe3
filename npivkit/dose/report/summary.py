"""The summary of a dose-response curve. It answers first, and then says how."""

import math

import numpy as np

from npivkit.dose.checks import serving
from npivkit.dose.report.findings import Findings
from npivkit.procedures.defaults import SECOND_RULE, may_offer_second_rule
from npivkit.questions.linearity import Linearity
from npivkit.questions.shared.targets import coverage
from npivkit.report.details import details
from npivkit.report.rows import average_label
from npivkit.report.summary import (
    CONSTRAINED,
    EFFECT_HEADER,
    QUANTILES,
    at_quantiles,
    effect_row,
    flexibility,
    is_it_a_line,
    with_warnings,
)
from npivkit.text.digits import p_clause
from npivkit.text.document import Grid, Section
from npivkit.text.lists import counted, sentences

LEVEL_ASSUMES = (
    "The curve at a dose is the effect on the units that had that dose, if units at every dose "
    "would have kept the comparison units' trend."
)
DIFFERENCE_ASSUMES = (
    "The curve compares the effects on units that had different doses, if units at every dose "
    "would have kept the same trend."
)
SLOPE_ASSUMES = (
    "A slope is the effect of more dose only if, besides, units at different doses would respond "
    'alike to the same dose ("strong parallel trends"). No pre-trend can show that.'
)
NARROW = f'At a small J the slope\'s can be too narrow: check with `selection="{SECOND_RULE}"`.'
ONE_SHAPE = "The cohorts are taken to share one shape, each at a level of its own."
UNEQUAL_WINDOWS = "Early cohorts average over more periods, unless `horizons` fixes the window."


def summarise(found: Findings, alpha: float) -> list[Section]:
    study, curve = found.study, found.curve
    effects, along, tests = [], list[Grid | str](), []
    if overall := study.overall(alpha):
        effects.append(effect_row("Overall effect", overall))
    if curve:
        fit, answer = curve.model.fit, curve.answer(QUANTILES, alpha)
        if answer.average:
            effects.append(effect_row(average_label(curve.model, 0), answer.average))
        bounds = f"These bounds are those of the {coverage(alpha)} uniform bands."
        is_from_a_ladder = fit.settings.dim is None and fit.level.free is None
        if is_from_a_ladder and may_offer_second_rule(fit.system.problem):
            bounds += f" {NARROW}"
        if curve.reference is not None:
            bounds += f" The curve is less its value at the lowest dose, {curve.reference[0]:.4g}."
        along = [
            at_quantiles(fit, answer),
            f"{bounds} {CONSTRAINED}" if fit.is_restricted else bounds,
        ]
        tests = [
            _is_it_flat(found.flatness, alpha),
            is_it_a_line(fit, found.linearity, [answer], alpha),
        ]

    parts = [
        Grid(_facts(found)),
        *([Grid(effects, EFFECT_HEADER)] if effects else []),
        *along,
        *([sentences(*tests)] if tests else []),
        _are_trends_parallel(found, alpha),
    ]
    title = "Placebo curve" if study.is_placebo else "Dose-response"
    sections = with_warnings(Section(f"{title}, by difference-in-differences", parts), found.notes)
    sections += [_assumptions(found), _cohorts(found)]
    if not curve:
        return [*sections, Section("How it was fitted", [Grid(_method(found))])]
    how = details(curve.model, _method(found))
    return [*sections, flexibility(curve.model.fit), how]


def _facts(found: Findings) -> list[tuple[str, str]]:
    study, names = found.study, found.names
    panel, formula, periods = study.panel, study.formula, study.panel.periods
    cohorts = study.gaps.cohorts
    first, last = (periods[cohort.start] for cohort in (cohorts[-1], cohorts[0]))
    starts = f"which start from {first} to {last}" if cohorts[1:] else f"which starts in {first}"
    units = [f"{len(panel.starts):,} ({names['unit']})"]
    if formula.weights:
        units.append(f"weighted by {formula.weights}")
    if names["cluster"]:
        units.append(f"clustered by {names['cluster']} ({study.variance.count:,})")
    base = f"{panel.anticipation + 1} periods" if panel.anticipation else "the period"
    facts = {
        "Model": f"{formula.outcome} on {formula.dose}",
        "Controls": ", ".join(formula.controls),
        "Units": "; ".join(units),
        "Periods": f"{len(periods):,} ({names['time']}), from {periods[0]} to {periods[-1]}",
        "Treated": f"{counted(len(study.gaps.units), 'unit')} in "
        f"{counted(len(cohorts), 'cohort')}, {starts}",
        "Compared with": _compared_with(found),
        "Horizons": f"{found.horizons}, against {base} before the start",
    }
    return [(name, text) for name, text in facts.items() if text]


def _compared_with(found: Findings) -> str:
    study, panel = found.study, found.study.panel
    if not panel.has_comparisons:
        return "each other alone"
    if not (count := serving(panel, study.window, study.gaps)):
        return "the cohorts that are not yet treated"
    what = "untreated throughout" if panel.has_later_starts else "never treated"
    units = f"{counted(count, 'unit')} {what}"
    return f"{units}, and the cohorts not yet treated" if panel.compares_cohorts else units


def _is_it_flat(test: Linearity | None, alpha: float) -> str:
    if test is None or test.pvalue is None:
        return ""
    verdict = "rejected" if test.rejects(alpha) else "not rejected"
    name = "Brief test" if test.is_brief else "Test"
    return f"{name} of a flat curve: {p_clause(test.pvalue)}, so equal effects are {verdict}."


def _are_trends_parallel(found: Findings, alpha: float) -> str:
    if (test := found.pre_trends) is None:
        return "Pre-trends cannot be tested, for want of a period before the base."
    verdict = "rejected" if test.pvalue < alpha else "not rejected"
    return f"Test of pre-trends: {p_clause(test.pvalue)}, so parallel trends are {verdict}."


def _assumptions(found: Findings) -> Section:
    study = found.study
    parts = [LEVEL_ASSUMES if study.panel.has_comparisons else DIFFERENCE_ASSUMES, SLOPE_ASSUMES]
    if len(study.gaps.cohorts) > 1:
        parts += [ONE_SHAPE, UNEQUAL_WINDOWS if study.horizons is None else ""]
    if study.is_placebo:
        parts.insert(0, "These horizons lie before treatment, so the curve should be zero.")
    return Section("What it assumes", [sentences(*parts)])


def _cohorts(found: Findings) -> Section:
    study, rows = found.study, []
    for cohort, own in reversed(list(study.gaps.by_cohort())):
        doses = study.panel.doses[study.gaps.units[own]]
        counts = (len(doses), len(study.window[cohort]))
        spread = np.quantile(doses, [0, 0.5, 1])
        start = study.panel.periods[cohort.start]
        rows.append([start, *(f"{count:,}" for count in counts), *(f"{d:.4g}" for d in spread)])
    header = ["start", "units", "periods", "least dose", "median", "most"]
    return Section("Cohorts", [Grid(rows, header)])


def _method(found: Findings) -> list[tuple[str, str]]:
    study = found.study
    text = "Callaway, Goodman-Bacon and Sant'Anna (2024)"
    if len(study.gaps.cohorts) > 1 or study.panel.controls:
        text = f"After {text}. Pooled cohorts and controls are our additions"
    if study.panel.controls or study.formula.weights:
        text += ". A unit's controls and weight are those of its first period"
    variance = study.variance.vcov.kind
    if study.panel.has_comparisons:
        freedom = study.variance.freedom(study.gaps.influence)
        if math.isfinite(freedom):
            variance += f", with Student's t on {freedom:,.0f} degrees of freedom"
    return [("Method", text), ("Variance of levels", variance)]
