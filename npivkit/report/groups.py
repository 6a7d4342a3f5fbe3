"""The fits of several groups, and the differences between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.errors import NoSuchFitError, NpivError
from npivkit.kernel.notes import Note
from npivkit.questions.band import Band
from npivkit.questions.differences import difference_band
from npivkit.questions.shared.reference import shared_reference
from npivkit.questions.shared.targets import target_of
from npivkit.report.result import Result
from npivkit.report.rows import doubts_among
from npivkit.text.document import Document, Grid, Section


class NotFitted(Note):
    """One group could not be fitted, or its difference from another could not be found. The note
    gives the reason, and the other groups stand.

    Follow its remedy, or say which group is missing. `groups.failures` lists them.
    """

    code, severity = "not-fitted", "caution"


class Groups(Mapping[Any, Result]):
    """A `Result` for each label of a column. `fit_groups` makes it.

    Attributes:
        by: The column's name.
        failures: For each group that could not be fitted, the reason.
    """

    def __init__(self, by: str, results: Mapping[Any, Result], failures: Mapping[Any, str]) -> None:
        self.by, self.failures = by, dict(failures)
        self._results: dict[Any, Result] = dict(results)

    def __getitem__(self, label: Any) -> Result:
        if label in self._results:
            return self._results[label]
        cause = (
            f"was not fitted: {self.failures[label]}"
            if label in self.failures
            else "does not exist."
        )
        raise NoSuchFitError(
            f"The group {label!r} of `{self.by}` {cause} Choose from: {list(self)}."
        )

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @one_blas_thread()
    def difference(
        self,
        a: Any,
        b: Any,
        at: Any = None,
        deriv: int | Sequence[int] = 0,
        alpha: float = 0.05,
        *,
        term: str | int | None = None,
    ) -> Band:
        """A uniform band for group b's curve, or a derivative, less group a's.

        It holds where the groups' regions overlap, together with `at`. Linear terms are at each
        group's own means, unless `at` is a table that holds them.
        """
        models = [self[a]._model, self[b]._model]
        if models[0] is models[1]:
            raise NpivError(f"Both groups are {a!r}. Name two different ones.")
        target = target_of(models[0].fit, deriv, term)
        band = difference_band(models, (a, b), at, target, alpha)
        notes = tuple(dict.fromkeys(note for model in models for note in model.doubts))
        return attrs.evolve(band, label=f"{band.label}: {self.by} = {b} less {a}", notes=notes)

    @one_blas_thread()
    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, kind: str = "uniform", reference: Any = None
    ) -> Any:
        """Draw every group's curve and slope together, and return the axes.

        With `reference`, one point, each curve is drawn less its own value there.
        """
        from npivkit.drawing import mark
        from npivkit.report.plots.figures import plot_together

        models = {f"{self.by} = {label}": result._model for label, result in self.items()}
        fits = {name: model.fit for name, model in models.items()}
        doubts = doubts_among({name: model.doubts for name, model in models.items()})
        ax = plot_together(fits, ax, alpha, kind, shared_reference(models, reference))
        return mark(ax, doubts, doubts)

    def summary(self, *, alpha: float = 0.05) -> str:
        """Each group's summary in turn, and any groups that were not fitted."""
        sections = []
        for label, result in self.items():
            first, *rest = result._sections(alpha)
            sections += [attrs.evolve(first, title=f"{self.by} = {label}: {first.title}"), *rest]
        if self.failures:
            rows = [(f"{self.by} = {label}", cause) for label, cause in self.failures.items()]
            sections.append(Section("Groups that were not fitted", [Grid(rows)]))
        return Document.of(sections)

    def __repr__(self) -> str:
        failed = f"; not fitted: {list(self.failures)}" if self.failures else ""
        return f"<Groups: by {self.by}, {list(self)}{failed}>"
