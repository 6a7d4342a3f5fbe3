"""A line and several curves, fitted to the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from npivkit.diagnostics.remedies import joined
from npivkit.engine.runtime import one_blas_thread
from npivkit.engine.sample import Sample
from npivkit.kernel.errors import NoSuchFitError
from npivkit.methods.control_function.notes import empty_band
from npivkit.questions.agreement import Reading, readings
from npivkit.questions.shared.reference import shared_reference
from npivkit.questions.shared.targets import check_alpha, coverage
from npivkit.report.result import Result
from npivkit.report.summary import model_facts
from npivkit.report.verdicts import verdicts, width_text
from npivkit.text.digits import in_full, pvalue_text
from npivkit.text.document import Document, Grid, Section, opening

HEADER = ["", "average slope", "se", "lower", "upper", "linearity p", "half-width"]
WHOSE = (
    "lepski is the rule of Chen, Christensen and Kankanala (2024); in simulations its band for the "
    "slope is often too narrow. bayes fits the same model by npivkit's own rule, and "
    "control_function assumes more. Their coverage is measured, not proved."
)


class Comparison(Mapping[str, Result]):
    """A `Result` for each of "linear", "lepski", "bayes" and "control_function" that was fitted.

    `compare` makes it, and `table` takes it.

    Attributes:
        failures: For each of those that was refused, the reason.
    """

    def __init__(self, results: Mapping[str, Result], failures: Mapping[str, str]) -> None:
        self._results, self.failures = dict(results), dict(failures)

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
        """One table, and what follows from it: text that notebooks show as HTML."""
        fits = {name: (one._model, one._linearity) for name, one in self.items()}
        found = readings(fits, check_alpha(alpha))
        model, _ = next(iter(fits.values()))
        sample = model.fit.sample
        net = ", net of the controls" if sample.linear or sample.effect_levels else ""
        key = (
            f"The bounds are {coverage(alpha)} intervals. The half-width is the median of the "
            f"curve's uniform band, in standard deviations of `{sample.outcome.name}`{net}."
        )
        table = Grid([_row(name, one) for name, one in found.items()], HEADER)
        sections = [
            Section("Is a line enough?", [Grid(model_facts(model)), table, key]),
            Section("What the figures say", verdicts(found, alpha)),
        ]
        if self.failures:
            causes = {name: _why_not(name, cause, sample) for name, cause in self.failures.items()}
            sections.append(Section("Not fitted", by_text(causes.items(), self)))
        notes = []
        for name, one in self.items():
            said = list(empty_band(one._fit))  # the sentences above speak of the bands' widths
            notes += [(name, opening(note)) for note in one.notes if note not in said]
        if notes:
            more = "Each fit's own summary has the remedies, as does `npivkit fit`."
            sections.append(Section("Warnings", [*by_text(notes, self), more]))
        return Document.of([*sections, Section("The fits", [WHOSE])])

    @one_blas_thread()
    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, kind: str = "uniform", reference: Any = None
    ) -> Any:
        """Draw each curve above its slope, with the line behind them, and return the axes.

        The columns share their scales, which a band that is too wide to say anything does not set.

        Args:
            ax: Matplotlib axes: two rows, and a column for each curve that was fitted.
            alpha, kind, reference: As in `Result.plot`.
        """
        from npivkit.report.plots.comparison import plot_comparison

        models = {name: result._model for name, result in self.items()}
        fits = {name: model.fit for name, model in models.items()}
        return plot_comparison(fits, ax, alpha, kind, shared_reference(models, reference))

    def __repr__(self) -> str:
        failed = f"; not fitted: {list(self.failures)}" if self.failures else ""
        return f"<Comparison: {list(self)}{failed}>"

    def _repr_html_(self) -> str:
        summary = self.summary()
        assert isinstance(summary, Document)
        return summary._repr_html_()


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


def _why_not(name: str, cause: str, sample: Sample) -> str:
    """The cause, without the remedy, which is one of the other fits."""
    instruments = sample.as_typed.excluded
    if name in ("lepski", "bayes") and [variable.distinct for variable in instruments] == [2]:
        return (
            f"`{instruments[0].name}` takes 2 values. Without a further assumption, that reveals "
            "one slope, and not a curve."
        )
    return opening(cause, 130)


def by_text(pairs: Iterable[tuple[str, str]], fits: Iterable[str]) -> list[str]:
    """From pairs of a fit and a text: each text once, after its fits, unless all have it."""
    names: dict[str, list[str]] = {}
    for name, text in pairs:
        names.setdefault(text, []).append(name)
    return [text if own == list(fits) else f"{joined(own)}: {text}" for text, own in names.items()]
