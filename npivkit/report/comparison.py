"""A line and several curves, fitted to the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from npivkit.diagnostics.curve import UninformativeBand
from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.run import Model
from npivkit.kernel.errors import NoSuchFitError
from npivkit.kernel.notes import SEVERITIES, Note, gravest_first
from npivkit.methods import CONTROL_FUNCTION, LINE
from npivkit.procedures import defaults
from npivkit.questions.agreement import Reading, lacks_instruments, readings
from npivkit.questions.anderson_rubin import set_for_tables
from npivkit.questions.reduced_form import reduced_form
from npivkit.questions.robustness import fails_overidentification, least_squares, robustness
from npivkit.questions.shared.reference import shared_reference
from npivkit.questions.shared.targets import check_alpha, coverage
from npivkit.report.commentary import commentary, width_text, would_it_survive
from npivkit.report.result import Result
from npivkit.report.rows import unusual_components
from npivkit.report.summary import EFFECT_HEADER, effect_row, model_facts
from npivkit.report.verdict import Case, verdict
from npivkit.text.digits import in_full, pvalue_text
from npivkit.text.document import Document, Grid, Section
from npivkit.text.lists import joined

HEADER = ["", "average slope", "se", "lower", "upper", "linearity p", "half-width"]
MOST_LISTED = 10  # instruments, in the reduced form
USUAL = (LINE.name, defaults.RULE, defaults.SECOND_RULE, CONTROL_FUNCTION.name)
WHOSE = (
    "lepski is the rule of Chen, Christensen and Kankanala (2024); in simulations its band for the "
    "slope is often too narrow. bayes fits the same model by npivkit's own rule, and "
    "control_function assumes more. Their coverage is measured, not proved."
)


class Overview(Note):
    """`compare` gives one warning for all its fits, with each one's headlines and refusals. Its
    severity is the gravest of theirs.

    Read the comparison's `summary()`, or a fit's own `notes`.
    """

    code, severity = "comparison", "caution"


class Comparison(Mapping[str, Result]):
    """A `Result` for each of "linear", "lepski", "bayes" and "control_function" that was fitted.

    A rule of your own adds one more. `compare` makes it, and `table` takes it.

    Attributes:
        failures: For each of those that was refused, the reason.
    """

    def __init__(
        self,
        results: Mapping[str, Result],
        failures: Mapping[str, str],
        causes: Mapping[str, str] | None = None,
    ) -> None:
        self._results, self.failures = dict(results), dict(failures)
        self._causes = dict(causes or failures)  # without their remedies, which are the other fits
        self._cases: dict[float, Case] = {}

    def __getitem__(self, name: str) -> Result:
        if name in self._results:
            return self._results[name]
        cause = (
            f"was refused: {self.failures[name]}" if name in self.failures else "does not exist."
        )
        raise NoSuchFitError(f"The fit {name!r} {cause} Choose from: {list(self)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @one_blas_thread()
    def summary(self, *, alpha: float = 0.05) -> str:
        """One table, what follows from it, and a verdict: text that notebooks show as HTML."""
        case, model = self._case(alpha), next(iter(self.values()))._model
        found, sample = case.readings, model.fit.sample
        net = ", net of the controls" if sample.linear or sample.effect_levels else ""
        key = (
            f"The bounds are {coverage(alpha)} intervals. The half-width is the median of the "
            f"curve's uniform band, in standard deviations of `{sample.outcome.name}`{net}."
        )
        table = Grid([_row(name, one) for name, one in found.items()], HEADER)
        unusual = (pair for one in self.values() for pair in unusual_components(one._fit).items())
        facts = Grid([*model_facts(model), *dict(unusual).items()])
        sections = [Section("Is a line enough?", [facts, table, key])]
        if self._line and sample.endogenous:
            sections.append(_beside_linear_iv(self._line, case))
        sections.append(Section("What the figures say", commentary(found, alpha)))
        if lines := would_it_survive(case.robustness, bool(sample.endogenous), alpha):
            sections.append(Section("Would the bend survive?", lines))
        if self.failures:
            sections.append(Section("Not fitted", _by_text(self._causes.items(), self)))
        # The sentences above speak of the bands' widths.
        if lines := self._headlines(without=UninformativeBand.code):
            more = "Each fit's own summary has the remedies, as does `npivkit fit`."
            sections.append(Section("Warnings", [*lines, more]))
        added = [f"{k} is {one._fit.settings.rule!r}." for k, one in self.items() if k not in USUAL]
        sections.append(Section("The fits", [WHOSE, *added]))
        return Document.of([*sections, Section("Verdict", [verdict(case)])])

    @one_blas_thread()
    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, kind: str = "uniform", reference: Any = None
    ) -> Any:
        """Draw each curve above its slope, with the line behind them, and return the axes.

        The columns share their scales, which a band that is far wider than the others does not set.

        Args:
            ax: Matplotlib axes: two rows, and a column for each curve that was fitted.
            alpha, kind, reference: As in `Result.plot`.
        """
        from npivkit.report.plots.comparison import plot_comparison

        models = {name: result._model for name, result in self.items()}
        return plot_comparison(models, ax, alpha, kind, shared_reference(models, reference))

    @property
    def _line(self) -> Model | None:
        line = self._results.get(LINE.name)
        return line._model if line else None

    def _case(self, alpha: float) -> Case:
        """Its checks read the rows, so it is kept."""
        if check_alpha(alpha) not in self._cases:
            found = readings({k: (one._model, one._linearity) for k, one in self.items()}, alpha)
            checked = {
                name: robustness(self[name]._model, alpha)
                for name, one in found.items()
                if one.linearity and one.linearity.rejects(alpha) and not lacks_instruments(one.fit)
            }
            line = self._line
            weak_set = set_for_tables(line.fit, alpha) if line else None
            disagree = weak_set is not None and not weak_set.intervals
            curves = {name: one.fit for name, one in found.items() if one.linearity and disagree}
            self._cases[alpha] = Case(
                readings=found,
                refused=list(self.failures),
                least_squares=least_squares(line, alpha) if line else None,
                anderson_rubin=weak_set,
                overidentified=[k for k, fit in curves.items() if fails_overidentification(fit)],
                robustness=checked,
                alpha=alpha,
            )
        return self._cases[alpha]

    def _headlines(self, without: str = "") -> list[str]:
        """Of every fit's notes but those with this code, gravest first."""
        notes = gravest_first(n for one in self.values() for n in one.notes if n.code != without)
        pairs = (
            (name, f"{note.headline} ({note.severity})")
            for note in notes
            for name, one in self.items()
            if note in one.notes
        )
        return _by_text(dict.fromkeys(pairs), self)

    def __repr__(self) -> str:
        failed = f"; not fitted: {list(self.failures)}" if self.failures else ""
        return f"<Comparison: {list(self)}{failed}>"

    def _repr_html_(self) -> str:
        summary = self.summary()
        assert isinstance(summary, Document)
        return summary._repr_html_()


def overview(fits: Comparison) -> Note | None:
    """One note for all that the fits had to say, if they had anything."""
    refusals = [(name, f"Not fitted. {cause}") for name, cause in fits._causes.items()]
    if not (lines := [*_by_text(refusals, fits), *fits._headlines()]):
        return None
    count = sum(bool(one.notes) for one in fits.values()) + len(fits.failures)
    headline = f"There are notes on {count} of the {len(fits) + len(fits.failures)} fits."
    note = Overview(headline, "\n".join(["The comparison's `summary()` says more.", *lines]))
    severities = {n.severity for one in fits.values() for n in one.notes}
    severities |= {Overview.severity} if fits.failures else set()
    note.severity = min(severities, key=SEVERITIES.index)
    return note


def _beside_linear_iv(line: Model, case: Case) -> Section:
    slopes = {"Linear IV": case.readings[LINE.name].average, "Least squares": case.least_squares}
    rows = [effect_row(name, slope) for name, slope in slopes.items() if slope]
    parts: list[Grid | str] = []
    if (count := len(line.fit.sample.excluded)) <= MOST_LISTED:
        reduced = reduced_form(line.fit, case.alpha)
        rows += [effect_row(f"Reduced form, {name}", one) for name, one in reduced.items()]
    else:
        parts.append(
            f'`["{LINE.name}"].reduced_form` has the {count:,} instruments\' coefficients.'
        )
    call = (
        f'`["{LINE.name}"].anderson_rubin()` gives the Anderson-Rubin set, or says why it cannot.'
    )
    parts.append(str(case.anderson_rubin or call))
    return Section("Beside linear IV", [Grid(rows, EFFECT_HEADER), *parts])


def _row(name: str, one: Reading) -> list[str]:
    slope, pvalue = ["-"] * 4, one.linearity.pvalue if one.linearity else None
    if e := one.average:
        slope = [in_full(value, e.se) for value in (e.estimate, e.se, e.lower, e.upper)]
    return [
        name,
        *slope,
        "-" if pvalue is None else pvalue_text(pvalue),
        width_text(one.width.half),
    ]


def _by_text(pairs: Iterable[tuple[str, str]], fits: Iterable[str]) -> list[str]:
    """From pairs of a fit and a text: each text once, after its fits, unless all have it."""
    names: dict[str, list[str]] = {}
    for name, text in pairs:
        names.setdefault(text, []).append(name)
    return [text if {*own} == {*fits} else f"{joined(own)}: {text}" for text, own in names.items()]
