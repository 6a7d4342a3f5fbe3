"""The result of `dose_response`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from npivkit.dose.notes import TooFewDoses
from npivkit.dose.report.curve import DoseCurve
from npivkit.dose.report.findings import Findings
from npivkit.dose.report.summary import summarise
from npivkit.dose.report.table import table_column
from npivkit.dose.study import Study
from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, suggest
from npivkit.kernel.notes import Note
from npivkit.questions.band import Band
from npivkit.questions.hypotheses import TestResult, shapes
from npivkit.questions.intervals import Effect
from npivkit.questions.shared.targets import check_alpha
from npivkit.report.rows import TableColumn
from npivkit.report.selection import Selection
from npivkit.text.document import Document
from npivkit.text.lists import counted

if TYPE_CHECKING:
    import pandas as pd

PARALLEL_TRENDS = "parallel_trends"
NULLS = (PARALLEL_TRENDS, *shapes.NULLS)


class DoseResponse:
    """The effect of each dose on the units that had it. `dose_response` makes it.

    Its methods take points, `deriv` and `alpha` as those of a `Result` do. With no comparison
    units, the curve is the effect of each dose less that of the lowest. With too few distinct doses
    there is no curve, and the methods that need one raise an `NpivError`.

    Attributes:
        seed: An `rng` that repeats it, unless a generator was passed.
        notes: Every warning that it gave, in order.
    """

    def __init__(
        self, study: Study, names: Mapping[str, str], seed: int | None, notes: tuple[Note, ...]
    ) -> None:
        self._study, self._names = study, names
        self.seed, self.notes = seed, notes

    @property
    def overall(self) -> Effect | None:
        """The mean effect on the treated units, with a 95% interval. None with no comparisons."""
        return self._study.overall(0.05)

    @property
    def nobs(self) -> int:
        """The number of treated units behind the curve and the overall effect."""
        return len(self._study.gaps.units)

    @property
    def dim(self) -> int:
        """J, the number of functions that make up the curve."""
        return self._curve.shape.dim

    @property
    def edf(self) -> float:
        """The effective number of parameters of the curve. It is J, unless the rule shrinks."""
        return self._curve.shape.edf

    @property
    def selection(self) -> Selection | None:
        """How J was chosen. None if it was fixed, or if there was only one candidate."""
        return self._curve.shape.selection

    def band(
        self,
        at: Any = None,
        *,
        deriv: int = 0,
        alpha: float = 0.05,
        kind: str = "uniform",
        reference: Any = None,
    ) -> Band:
        """A confidence band for the curve or a derivative, as in `Result.band`."""
        return self._curve.band(at, deriv, alpha, kind, reference)

    def bands(
        self, *, alpha: float = 0.05, kind: str = "uniform", reference: Any = None
    ) -> list[Band]:
        """The bands for the curve and its slope."""
        return self._curve.bands(alpha, kind, reference)

    def predict(self, at: Any, *, deriv: int = 0, outside: str = "raise") -> Array:
        """The curve or a derivative at some doses, as in `Result.predict`."""
        return self._curve.predict(at, deriv, outside)

    def average_derivative(
        self, *, deriv: int = 1, alpha: float = 0.05, population: bool = False
    ) -> Effect:
        """The mean slope over the treated units. `population` allows for the sampling of doses."""
        return self._curve.shape.average_derivative(deriv=deriv, alpha=alpha, population=population)

    def contrast(self, a: Any, b: Any, *, alpha: float = 0.05) -> Effect:
        """The effect of the dose `b`, less that of the dose `a`, which may be 0 for none."""
        return self._curve.contrast(a, b, alpha)

    def test(self, null: str) -> TestResult:
        """A p-value, with a sentence that says what was tested.

        Args:
            null: "parallel_trends", that every level and slope before treatment is zero. Or a shape
                of the curve: "constant", "linear", "quadratic", "increasing", "decreasing",
                "convex" or "concave".
        """
        if null not in NULLS:
            raise NpivError(f"There is no test of {null!r} here. {suggest(str(null), NULLS)}")
        if null == PARALLEL_TRENDS:
            return self._study.by_horizon.test()
        return self._curve.shape.test(null)

    def by_horizon(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """An event study: a row for each number of periods since the start, but for the base.

        `level` is the overall effect at that horizon alone, and `slope` is that of a line in the
        dose. Each has its `_se`; a pointwise `_lower` and `_upper`; and a `_band_lower` and
        `_band_upper`, which hold over all the horizons at once. `units` and `cohorts` count the
        treated behind each row. What cannot be estimated is NaN. The bands use HC3 and Student's t,
        whatever `vcov` is.
        """
        import pandas as pd

        found = self._study.by_horizon
        index = pd.Index(found.horizons, name="horizon")
        return pd.DataFrame(found.columns(check_alpha(alpha)), index, copy=True)

    def summary(self, *, alpha: float = 0.05) -> str:
        """The answer, any warnings, and then how it was found: text that notebooks show as HTML."""
        return self._document(check_alpha(alpha))

    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, kind: str = "uniform", reference: Any = None
    ) -> Any:
        """Draw the curve and its slope, with zero and a histogram of the doses. Return the axes.

        Args:
            ax: Two matplotlib axes, or one to leave out the slope.
        """
        from npivkit.dose.report.plots import plot_curve

        return plot_curve(self._curve, self._study.is_placebo, ax, alpha, kind, reference)

    def plot_horizons(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw `by_horizon`, the levels beside the slopes, and return the axes.

        Args:
            ax: Two matplotlib axes, or one for the levels alone.
        """
        from npivkit.dose.report.plots import plot_horizons

        return plot_horizons(self._study, self.notes, ax, check_alpha(alpha))

    def __repr__(self) -> str:
        formula, cohorts = self._study.formula, len(self._study.gaps.cohorts)
        treated = f"{self.nobs:,} treated units in {counted(cohorts, 'cohort')}"
        return f"<DoseResponse: {formula.outcome} on {formula.dose}, {treated}>"

    def _repr_html_(self) -> str:
        return self._document(0.05)._repr_html_()

    def _document(self, alpha: float) -> Document:
        with one_blas_thread():
            return Document.of(summarise(self._findings, alpha))

    def _table_column(self, alpha: float) -> TableColumn:
        return table_column(self._findings, alpha)

    @cached_property
    def _findings(self) -> Findings:
        curve = DoseCurve.of(self._study, self.seed, self.notes)
        return Findings(self._study, curve, self._names, self.notes)

    @property
    def _curve(self) -> DoseCurve:
        if self._findings.curve is None:
            raise NpivError(next(str(n) for n in self.notes if isinstance(n, TooFewDoses)))
        return self._findings.curve
