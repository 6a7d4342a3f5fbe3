"""The summary of a fit."""

import math
from collections.abc import Sequence

import numpy as np

from npivkit.engine.sandwich.variances import Vcov
from npivkit.fitting.control import ASSUMPTION
from npivkit.fitting.lepski import Lepski
from npivkit.fitting.run import Model
from npivkit.kernel.variable import Variable
from npivkit.procedures.control import ControlStage
from npivkit.procedures.control.stretch import factors
from npivkit.procedures.estimate import Estimate
from npivkit.questions.answers import answers, linear_slopes
from npivkit.questions.band import make_band
from npivkit.questions.coefficients import linear_effects
from npivkit.questions.digits import in_full
from npivkit.questions.first_stage import first_stages
from npivkit.questions.intervals import Effect
from npivkit.questions.targets import coverage, main_targets
from npivkit.report.document import Grid, Section
from npivkit.report.selection import LadderTable

JOINT = (
    "One joint smooth of these regressors, a {} product. For linear controls, use "
    '`controls=`, or mark the smooth terms: "y ~ s(x) + z | s(w) + z"'
)
INDEX = (
    "The excluded instruments are combined into one, their fitted part in the first stage. This is "
    "not the paper's method; `s(w1, w2)` asks for its tensor product"
)
GENERATED = (
    ". The splines are of where the regressor would be without the instruments, times their fitted "
    "part"
)
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
EFFECT_HEADER = ["", "estimate", "se", "lower", "upper", "p"]
LADDER_COLUMNS = {
    "dim": ("J", "{}"),
    "instrument_dim": ("K", "{}"),
    "s_hat": ("s_J", "{:.4f}"),
    "rank_pvalue": ("rank test p", "{:.3f}"),
    "statistic": ("", "{:.3f}"),
}


def summarise(model: Model, table: LadderTable, alpha: float) -> list[Section]:
    sections = [_model(model), _estimates(model, alpha)]
    if model.fit.sample.endogenous:
        sections.append(_first_stage(model.fit))
    if model.fit.control:
        sections.append(_control_function(model.fit.control, model.fit))
    if model.fit.settings.method != "linear":
        sections.append(_dimension(model.fit, table))
    sections.append(_bands(model.fit, alpha))
    if effects := linear_effects(model.fit, alpha):
        sections.append(_linear_terms(model.fit, effects))
    if model.notes:
        sections.append(Section("Warnings", model.notes))
    return sections


def _model(model: Model) -> Section:
    fit, layout, sample = model.fit, model.dataset.encoder.layout, model.fit.sample
    rung = fit.level.rung
    facts = [
        ("Outcome", sample.outcome.name),
        ("Regressors", _names(sample.regressors)),
    ]
    if layout.is_unmarked and rung.sieve.arity > 1:
        facts.append(("Form", JOINT.format("sparse" if rung.sieve.is_reduced else "tensor")))
    if sample.instruments is not None:
        facts.append(("Instruments", _names(sample.as_typed.instruments or ())))
        facts.append(("Endogenous", _names(sample.endogenous)))
    if sample.index:
        facts.append(("Index", INDEX))
    facts.append(("Rows", f"{sample.nobs:,} used, {model.dataset.dropped:,} dropped as missing"))
    if layout.weights:
        facts.append(("Weights", layout.label(layout.weights)))
    if layout.clusters:
        ways = zip(layout.clusters, sample.clusterings, strict=False)
        facts.append(("Clusters", ", ".join(f"{layout.label(k)} ({len(s):,})" for k, s in ways)))
    if fit.settings.vcov != Vcov(is_default=True):
        facts.append(("Variance", _variance(model)))
    if layout.absorb:
        sets = zip(layout.absorb, sample.effect_levels, strict=True)
        listing = ", ".join(f"{layout.label(alias)} ({levels:,})" for alias, levels in sets)
        method = "two_step" if fit.settings.two_step else "joint"
        facts.append(("Fixed effects", f"{listing}; {method}"))
    is_linear = fit.settings.method == "linear"
    if not is_linear:
        facts.append(("Basis", f"J = {rung.sieve.dim}: {rung.sieve.description}"))
    if sample.instruments is not None and not is_linear:
        instruments = rung.instruments
        generated = GENERATED if fit.control else ""
        if sample.generated and (powers := len(sample.generated.instruments)):
            generated += f". Powers of that part add {powers} instruments"
        size = f"K = {instruments.dim}: {instruments.description}{generated}"
        facts.append(("Instrument basis", size))
    seed = "from the generator passed as rng" if model.seed is None else f"seed {model.seed}"
    ranges = zip(sample.smooth, fit.grid.min(axis=0), fit.grid.max(axis=0), strict=True)
    region = ", ".join(f"{v.name} from {low:.4g} to {high:.4g}" for v, low, high in ranges)
    solver = _about(fit.settings.solver)
    facts += [
        ("Solver", f"{solver}; but see the warnings" if fit.solver_warnings else solver),
        (
            "Bootstrap",
            f"{type(fit.settings.bootstrap).__name__}, {fit.settings.draws:,} draws, {seed}",
        ),
        ("Grid", f"{len(fit.grid):,} points, {region}"),
    ]
    source = fit.choice.source or f"rule {type(fit.settings.rule).__name__}"
    title = "regression" if sample.instruments is None else "instrumental variables"
    if is_linear:
        return Section(f"Linear {title}", [Grid(facts)])
    if fit.control:
        rule = "fixed J" if fit.settings.dim else f"rule {type(fit.settings.rule).__name__}"
        return Section(f"Instrumental variables by a control function ({rule})", [Grid(facts)])
    return Section(f"Nonparametric {title} ({source})", [Grid(facts)])


def _variance(model: Model) -> str:
    fit, layout = model.fit, model.dataset.encoder.layout
    sample, vcov, dummies = fit.sample, fit.settings.vcov, fit.system.moments.dummies
    if layout.time:
        assert sample.periods is not None
        return (
            f"HAC, {vcov.lags} lags of {layout.label(layout.time)} "
            f"({len(np.unique(sample.periods)):,} periods), in steps of {model.dataset.step}"
        )
    if sample.places and layout.space:
        return (
            f"Conley, {layout.space.kernel} weights within {layout.space.cutoff:g} km "
            f"({sample.units:,} places, with {sample.places.neighbours:,.1f} neighbours on average)"
        )
    text, freedom = vcov.kind, fit.freedom
    if math.isfinite(freedom):
        text += f", with Student's t on {freedom:,.0f} degrees of freedom"
    if vcov.power and dummies and not dummies.has_root:
        text += "; its leverage leaves out the fixed effects that have too many levels"
    if vcov.is_default and isinstance(fit.settings.rule, Lepski):
        size = f"{sample.effective_units:.0f} {'effective clusters' if layout.clusters else 'rows'}"
        text += f". A safeguard chose it in place of HC0, as there are only {size}"
    return text


def _estimates(model: Model, alpha: float) -> Section:
    sample, parts, averages = model.fit.sample, list[Grid | str](), []
    lines = linear_slopes(model, alpha)
    for answer in answers(model, QUANTILES, alpha):
        name = sample.smooth[answer.axis].name
        header, columns = ["quantile", name], [[f"{x:.4g}" for x in answer.x]]
        slope = None if model.fit.settings.method == "linear" else answer.slope  # it is the average
        for label, band in (("curve", answer.curve), ("slope", slope)):
            if band:
                header += [label, "lower", "upper"]
                columns += [
                    list(map(in_full, values, band.se))
                    for values in (band.estimate, band.lower, band.upper)
                ]
        rows = zip(answer.shares, *columns, strict=True)
        parts.append(Grid([[f"{q:.0%}", *row] for q, *row in rows], header))
        if answer.average:
            averages.append(_effect_row(f"Average slope in {name}", answer.average))
        if lines:
            method = "Linear IV" if sample.instruments else "Least squares"
            averages.append(_effect_row(f"{method} slope", lines[answer.axis]))
    note = f"The bounds are those of the {coverage(alpha)} uniform bands."
    if model.fit.curve.sieve.arity > 1:
        note += " The other regressors of a joint smooth are at their medians."
    if averages:
        parts.append(Grid(averages, EFFECT_HEADER))
        note += " Those of an average slope are an ordinary interval."
    return Section("Estimates", [*parts, note])


def _effect_row(name: str, e: Effect) -> list[str]:
    return [
        name,
        *(in_full(v, e.se) for v in (e.estimate, e.se, e.lower, e.upper)),
        f"{e.pvalue:.3f}",
    ]


def _first_stage(fit: Estimate) -> Section:
    rows = [
        [name, f"{one.F:.4g}", f"{one.pvalue:.3f}", f"{one.partial_r2:.3g}", f"{one.sieve_F:.4g}"]
        for name, one in first_stages(fit).items()
    ]
    header = ["", "F", "p", "partial R2", "sieve F"]
    note = "F is the effective F of the instruments as typed (Montiel Olea and Pflueger, 2013)."
    if fit.settings.method == "linear":
        return Section("First stage", [Grid([row[:-1] for row in rows], header[:-1]), note])
    if fit.control:
        note += " The sieve F is that of the control function's first stage."
    else:
        note += " The sieve F is that of all the instrument functions in use."
    if index := fit.sample.index:
        note += f" The index has {index.columns:,} columns, chosen by BIC: {index.form}."
    return Section("First stage", [Grid(rows, header), note])


def _control_function(stage: ControlStage, fit: Estimate) -> Section:
    name, checked = fit.sample.smooth[0].name, stage.checked
    low, high = factors(checked.stretch.b, np.array([-1, 1]) * checked.stretch.scale)
    facts = [
        ("First stage of", f"the normal scores of {name}" if stage.scores else name),
        ("Form", f"{checked.shift.form}; chosen by BIC"),
        ("Strength", f"F = {fit.sieve_strengths[0].F:.4g}"),
        ("Stretch", f"{low:.3f} to {high:.3f}, as the fitted part goes from -1 to +1 s.d."),
        ("Check", f"p = {checked.pvalue:.3f} in the test of independence"),
    ]
    text = (
        f"It assumes that {ASSUMPTION.format(name)}. This is not the paper's method (Chen, "
        "Christensen and Kankanala, 2024), which assumes less. Its coverage is measured by "
        "simulation, not proved. Every standard error allows for the first stage."
    )
    return Section("Control function", [text, Grid(facts)])


def _dimension(fit: Estimate, table: LadderTable) -> Section:
    parts: list[Grid | str] = [*fit.choice.reasons]
    if "s_hat" in table.columns:
        parts.insert(0, _candidates(fit, table))
    if "rank_pvalue" in table.columns:
        parts.append(
            "s_J is the smallest canonical correlation of the two bases; a small rank test p is "
            "evidence that it is above zero."
        )
    return Section("Sieve dimension", parts)


def _candidates(fit: Estimate, table: LadderTable) -> Grid:
    is_iv, evidence = fit.sample.instruments is not None, fit.choice.evidence
    shown = [
        k for k in LADDER_COLUMNS if k in table.columns and (is_iv or k in ("dim", "statistic"))
    ]
    rows = [
        [LADDER_COLUMNS[key][1].format(table.columns[key][i]) for key in shown]
        for i in range(len(fit.system.levels))
    ]
    header = [LADDER_COLUMNS[key][0] for key in shown]
    if evidence and "statistic" in shown:
        for row in rows[len(evidence.values) :]:
            row[-1] = "-"
        rows = [[*row, "<- chosen" if i == fit.chosen else ""] for i, row in enumerate(rows)]
        header[-1:] = [evidence.name, ""]
    return Grid(rows, header)


def _bands(fit: Estimate, alpha: float) -> Section:
    rows = []
    for target in main_targets(fit):
        band = make_band(fit, None, target, alpha, "uniform")
        low, high = np.min(band.critical_value), np.max(band.critical_value)
        value = f"{low:.3f}" if high - low < 5e-4 else f"{low:.3f} to {high:.3f}"
        half_width = np.median(band.upper - band.lower) / 2
        rows.append([band.label, f"{band.z:.3f}", value, f"{half_width:.4g}"])
    grid = Grid(rows, ["", "z*", "critical value", "median half-width"])
    return Section(f"{coverage(alpha)} uniform bands", [grid, fit.choice.band_note])


def _linear_terms(fit: Estimate, effects: dict[str, Effect]) -> Section:
    endogenous = {v.name for v in fit.sample.linear if not fit.sample.is_exogenous(v)}
    rows = [
        _effect_row(f"{k} (endogenous)" if k in endogenous else k, e) for k, e in effects.items()
    ]
    grid = Grid(rows, EFFECT_HEADER)
    note = "The curve is drawn at their means."
    places = sorted({j for terms in fit.sample.linear_slopes.values() for j in terms})
    if places:
        note += (
            f" That holds {_names([fit.sample.linear[j] for j in places])} fixed too, though the "
            "regressor is in it. It enters `average_derivative()`, and `predict` and `band` at a "
            "table that has its columns."
        )
    return Section("Linear terms", [grid, note])


def _names(variables: Sequence[Variable]) -> str:
    names = [variable.name for variable in variables]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more or "none"


def _about(component: object) -> str:
    """A component's one-line description, with its options if it has any."""
    line = (component.__doc__ or type(component).__name__).strip().splitlines()[0].rstrip(".")
    options = repr(component).partition("(")[2].removesuffix(")")
    return f"{line} ({options})" if options else line
