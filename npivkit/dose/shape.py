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
from npivkit.diagnostics.remedies import CUBIC
from npivkit.diagnostics.residuals import HeavyErrors
from npivkit.diagnostics.variance import RareTerm
from npivkit.dose.gaps import Gaps, own_controls
from npivkit.dose.notes import TooFewDoses
from npivkit.dose.panel import SAME_DOSE, Panel
from npivkit.dose.reading.formula import DoseFormula
from npivkit.fitting.options import Options
from npivkit.fitting.run import Model, run
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError
from npivkit.kernel.notes import Note, listening, warn
from npivkit.procedures.defaults import SECOND_RULE
from npivkit.procedures.lepski.rule import ShortLadder

BEND = (
    'Add that control\'s square, as in `controls="z + I(z**2)"`; and its cube, if this note stays.'
)
FEW_DOSES = 6  # with fewer, a fit that fails is put down to that. It is what `bayes` needs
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
    panel: Panel, formula: DoseFormula, gaps: Gaps, doses: Array, options: Options, progress: bool
) -> Model | None:
    """None, with a note, if the doses are too few. `doses` are those of `gaps`, as transformed."""
    count, model = _distinct_doses(doses, gaps), None
    if count > 1:
        _require_clusters(panel, gaps)
        try:
            with listening(quietly=True):
                model = _regression(panel, formula, gaps, options, progress)
        except NpivError as error:
            if not error.cause:  # an option is at fault, and not the data
                raise
            if count >= FEW_DOSES:
                raise _with_our_remedy(error) from None
    # The trend drops out of this step only if every cohort keeps its slopes.
    if model is None or model.fit.level.omitted_linear(model.fit.sample):
        warn(_too_few_doses(formula.dose, count, len(gaps.cohorts), options))
        return None
    for note in model.notes:
        if type(note) in REMEDIES:
            warn(type(note)(note.headline, note.cause, REMEDIES[type(note)]))
        elif not isinstance(note, RareTerm):  # no error of a cohort's own term is reported
            warn(note)
    return model


def _require_clusters(panel: Panel, gaps: Gaps) -> None:
    if panel.clusters is not None and not np.ptp(panel.clusters[gaps.units]):
        raise NpivError(
            "All the treated units are in one cluster, so no variance can be estimated. Use finer "
            "clusters if the design allows, or leave `cluster` out and say so."
        )


def _with_our_remedy(error: NpivError) -> NpivError:
    """The remedies for a sieve that fails name options of `fit`."""
    is_sieve = isinstance(error.__context__ or error, NotIdentifiedError | TooLargeError)
    return NpivError(error.cause, remedy=SMALLER) if is_sieve else error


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


def _distinct_doses(doses: Array, gaps: Gaps) -> int:
    """About the most functions of the dose that differences within the cohorts can tell apart."""

    def steps(values: Array) -> int:
        return len(np.unique(np.rint((values - values.min()) / (SAME_DOSE * size)))) - 1

    size = np.abs(doses).max() or 1.0
    return 1 + min(steps(doses), sum(steps(doses[own]) for own in gaps.runs.slices))


def _too_few_doses(name: str, count: int, cohorts: int, options: Options) -> Note:
    where = "within a cohort" if cohorts > 1 else "among the treated"
    cause = f"`{name}` takes only {count} values that can be compared {where}."
    if count == 1:
        cause, remedy = f"`{name}` takes only one value {where}.", ""
    elif count >= FEW_DOSES:
        cause = f"The cohorts and the controls leave `{name}` too little variation of its own."
        remedy = "Leave out any control that follows from the dose, or fix a smaller `dim`."
    elif count >= CUBIC and (options.selection or options.dim):
        remedy = "Leave `selection` and `dim` out, for a cubic."
    else:
        remedy = 'For a line, pass `basis=nk.basis("bspline", degree=1), dim=2`.'
    return TooFewDoses(
        "There are too few distinct doses for a curve.",
        f"{cause} `by_horizon()` and any overall effect need none.",
        remedy,
    )
