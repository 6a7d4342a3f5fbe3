"""Step 6: among the treated alone, an ordinary regression of the gap on the dose."""

from collections.abc import Iterator

import attrs
import numpy as np

from npivkit.data import memory
from npivkit.data.formulas.layout import Reference, Side
from npivkit.data.tables.column import Column
from npivkit.data.tables.names import alias, number_of
from npivkit.diagnostics.controls import AmbiguousBend, UnbentControl
from npivkit.diagnostics.curve import WildCurve
from npivkit.diagnostics.residuals import HeavyErrors
from npivkit.diagnostics.variance import RareTerm
from npivkit.dose.gaps import Gaps, own_controls
from npivkit.dose.notes import TooFewDoses
from npivkit.dose.panel import Panel
from npivkit.dose.reading.formula import DoseFormula
from npivkit.fitting.options import Options
from npivkit.fitting.run import Model, run
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note, listening, warn
from npivkit.procedures.defaults import MANY_VALUES, SECOND_RULE
from npivkit.procedures.lepski.rule import ShortLadder

BEND = 'Give that control a spline, as in `controls="bs(z, df=5)"`.'
SMALLER = (
    "Use a smaller `dim` or basis, or fewer `controls`: each cohort has its own slope on each."
)
# These notes' own remedies name options that `dose_response` does not have.
REMEDIES: dict[type[Note], str] = {
    UnbentControl: BEND,
    AmbiguousBend: BEND,
    WildCurve: "Look at the plot, and try a small `dim` or a narrower `grid`.",
    HeavyErrors: f'Compare with the outcome\'s arcsinh, or with `selection="{SECOND_RULE}"`.',
    ShortLadder: "Report the slopes of `by_horizon()` beside the curve.",
}


def fit_shape(
    panel: Panel, formula: DoseFormula, gaps: Gaps, options: Options, progress: bool
) -> Model | None:
    """None, with a note, if the doses are too few."""
    try:
        with listening(quietly=True):
            model = _regression(panel, formula, gaps, options, progress)
    except NpivError as error:
        model = None
        if _distinct_doses(panel, formula, gaps) >= MANY_VALUES:
            if error.cause:  # its own remedy may name options of `fit`
                raise NpivError(error.cause, remedy=SMALLER) from None
            raise
    # The trend drops out of this step only if every cohort keeps its slopes.
    if model is None or model.fit.level.omitted_linear(model.fit.sample):
        warn(_too_few_doses(panel, formula, gaps))
        return None
    for note in model.notes:
        if type(note) in REMEDIES:
            warn(type(note)(note.headline, note.cause, REMEDIES[type(note)]))
        elif not isinstance(note, RareTerm):  # no error of a cohort's own term is reported
            warn(note)
    return model


def _regression(
    panel: Panel, formula: DoseFormula, gaps: Gaps, options: Options, progress: bool
) -> Model:
    columns = formula.dose_columns(panel.doses[gaps.units])
    references = {code: formula.layout.references[code] for code in columns}

    def add(name: str, values: Array) -> str:
        code = alias(1 + max(map(number_of, columns)))
        columns[code], references[code] = Column(name, values), Reference(name)
        return code

    linear = tuple(add(name, values) for name, values in _cohort_slopes(panel, gaps))
    outcome = add(f"effect on {formula.outcome}", gaps.values)
    weights = add("weights", gaps.weights) if formula.layout.weights else None
    clusters = () if panel.clusters is None else (add("cluster", panel.clusters[gaps.units]),)
    cohorts = gaps.runs.repeated(np.arange(len(gaps.cohorts)))
    intercepts = (add("cohort", cohorts),) if len(gaps.cohorts) > 1 else ()
    layout = attrs.evolve(
        formula.layout,
        references=references,
        outcome=outcome,
        regressors=Side(formula.layout.regressors.smooth, linear),
        weights=weights,
        clusters=clusters,
        absorb=intercepts,
    )
    return run(memory.load(layout, columns, progress, options.jobs, False, ()), options)


def _cohort_slopes(panel: Panel, gaps: Gaps) -> Iterator[tuple[str, Array]]:
    """A name and a column for each cohort's own slope on each control."""
    for cohort, own in gaps.by_cohort():
        units, start = gaps.units[own], panel.periods[cohort.start]
        for row in own_controls(panel, units)[1:]:
            column = np.zeros(len(gaps.units))
            column[own] = panel.design[row, units] - panel.design[row, units].mean()
            yield f"{panel.controls[row - 1]} in cohort {start}", column


def _distinct_doses(panel: Panel, formula: DoseFormula, gaps: Gaps) -> int:
    """About the most functions of the dose that differences within the cohorts can tell apart."""
    doses = formula.transformed(panel.doses[gaps.units])
    differences = sum(len(np.unique(doses[own])) - 1 for own in gaps.runs.slices)
    return min(len(np.unique(doses)), 1 + differences)


def _too_few_doses(panel: Panel, formula: DoseFormula, gaps: Gaps) -> Note:
    count, name = _distinct_doses(panel, formula, gaps), formula.dose
    where = "within a cohort" if len(gaps.cohorts) > 1 else "among the treated"
    cause, remedy = f"`{name}` takes only one value {where}.", ""
    if count >= MANY_VALUES:
        cause = f"The cohorts and the controls leave `{name}` too little variation of its own."
        remedy = "Leave out any control that follows from the dose, or fix a smaller `dim`."
    elif count > 1:
        cause = f"`{name}` takes only {count} values that can be compared {where}."
        remedy = 'For a line, pass `basis=nk.basis("bspline", degree=1), dim=2`.'
    return TooFewDoses(
        "There are too few distinct doses for a curve.",
        f"{cause} The overall effect and the horizons need none.",
        remedy,
    )
