"""What `Result.sensitivity` gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs

from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.notes import listening
from npivkit.procedures.curves import Target
from npivkit.questions.averages import average_for_tables
from npivkit.questions.band import Band, band_at
from npivkit.questions.intervals import Effect
from npivkit.questions.sensitivity import breakdown
from npivkit.questions.sensitivity.breakdown import Breakdown
from npivkit.questions.sensitivity.refits import Refits
from npivkit.questions.sensitivity.union import COUNTS, Union, spaced
from npivkit.questions.shared.reference import with_reference
from npivkit.questions.shared.targets import coverage, target_of
from npivkit.report.summary import model_facts
from npivkit.text.digits import in_full, pvalue_text
from npivkit.text.document import Document, Grid, Section

if TYPE_CHECKING:
    import pandas as pd


class Sensitivity:
    """What holds if the instrument also moves the outcome directly. `Result.sensitivity` makes it.

    The model is Y = h(X) + gamma W + U. Each bound is the widest over the range of gamma, and each
    estimate is at the gamma nearest zero.

    Attributes:
        instrument: The name of W.
        direct_effect: The range of gamma, in units of Y for one of W.
        reduced_form: W's coefficient there: what gamma would be if X had no effect.
    """

    def __init__(self, union: Union) -> None:
        self._union, self._refits, self._model = union, union.refits, union.refits.model
        self.instrument: str = union.refits.instrument.name
        self.direct_effect: tuple[float, float] = union.gammas[0], union.gammas[-1]
        self.reduced_form: float = union.refits.reduced_form

    @one_blas_thread()
    def band(
        self,
        at: Any = None,
        deriv: int | Sequence[int] = 0,
        *,
        term: str | int | None = None,
        controls: str | None = None,
        reference: Any = None,
    ) -> Band:
        """The union of the uniform bands. The arguments are those of `Result.band`."""
        union, target = self._union, target_of(self._model.fit, deriv, term)
        if at is None and controls is None:
            return self._on_grid(with_reference(self._model, target, reference))
        options = (union.alpha, "uniform", controls, reference)
        band = union.band(lambda model: band_at(model, at, target, *options))
        return attrs.evolve(band, notes=self._model.doubts)

    @one_blas_thread()
    def average_derivative(
        self, *, deriv: int | Sequence[int] = 1, term: str | int | None = None
    ) -> Effect:
        """The union of its intervals; by default, in the first regressor that is endogenous."""
        union, refits = self._union, self._refits
        target = target_of(self._model.fit, deriv, term)
        if term is None and isinstance(deriv, int) and deriv == 1:
            return union.effect([refits.slope(gamma, union.alpha) for gamma in union.gammas])
        models = map(refits.at, union.gammas)
        return union.effect([average_for_tables(model, target, union.alpha) for model in models])

    @property
    def breakdown(self) -> pd.DataFrame:
        """For each finding, the nearest gamma `below` and `above` zero that undoes it.

        "slope" is that the average slope's interval excludes zero, and "bend" that `test("linear")`
        rejects. One that does not hold even at zero has no row. The search runs to twice the
        reduced form, or over the range if that is wider. An infinity is a finding that survives.
        """
        import pandas as pd

        index = pd.Index(list(self._breakdowns), name="finding")
        points = list(self._breakdowns.values())
        return pd.DataFrame(points, index, list(Breakdown._fields), dtype=float)

    def summary(self) -> str:
        """The slope and the test along the range, their union, and what would undo each finding."""
        return Document.of(self._sections())

    @one_blas_thread()
    def _sections(self) -> list[Section]:
        refits, union, (low, high) = self._refits, self._union, self.direct_effect
        facts = [
            *model_facts(self._model),
            ("Direct effect", f"of {self.instrument}, from {low:.4g} to {high:.4g} for each unit"),
            ("Reduced form", f"{self.reduced_form:.4g}; each share below is of this"),
        ]
        parts: list[Grid | str] = [Grid(facts)]
        if self._model.fit.curve.sieve.max_deriv >= 1:
            name = self._model.fit.sample.smooth[self._model.fit.main_axis].name
            parts += [
                self._along_the_range(),
                f"Over the whole range, the {coverage(union.alpha)} interval for the average slope "
                f"in `{name}` is {_interval(self.average_derivative())}.",
            ]
        findings = {"slope": "The average slope's sign", "bend": "The rejection of a line"}
        undone = [f"{findings[k]} {in_words(one, refits)}." for k, one in self._breakdowns.items()]
        if "slope" not in self._breakdowns:
            undone.insert(0, "Even with no direct effect, the average slope has no clear sign.")
        if "bend" not in self._breakdowns and self._pvalues:
            undone.append("Even with no direct effect, a line is not rejected.")
        method = (
            f"The direct effect is linear, and the curve is drawn at `{self.instrument}`"
            f" = {refits.origin:.4g}. The union is over {len(union.gammas)} values, after Conley, "
            "Hansen and Rossi (2012). Its use for a curve is npivkit's own."
        )
        sections = [
            Section("If the instrument has a direct effect", parts),
            Section("What would undo each finding", undone),
        ]
        if doubts := self._model.doubts:
            sections.append(Section("Warnings", [note.label for note in doubts]))
        return [*sections, Section("How it was found", [method])]

    def _rows(self) -> dict[str, list[str]]:
        """For a table."""
        low, high = self.direct_effect
        rows = {f"Direct effect of {self.instrument}": [f"{low:.3g} to {high:.3g}"]}
        if self._model.fit.curve.sieve.max_deriv >= 1:
            rows["Average slope, over that range"] = [_interval(self.average_derivative())]
        for finding, points in self._breakdowns.items():
            sizes = " or ".join(f"{gamma:.3g}" for gamma in points if math.isfinite(gamma))
            rows[f"Direct effect that undoes the {finding}"] = [sizes or "none found"]
        return rows

    @one_blas_thread()
    def plot(self, ax: Any = None) -> Any:
        """Draw the union around the fit's own band, and the average slope against gamma.

        It returns the two axes.
        """
        from npivkit.report.plots.sensitivity import plot_sensitivity

        return plot_sensitivity(self._union, ax)

    def __repr__(self) -> str:
        low, high = self.direct_effect
        return f"<Sensitivity: a direct effect of {self.instrument} from {low:.4g} to {high:.4g}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pvalues"}

    def _repr_html_(self) -> str:
        return Document.of(self._sections())._repr_html_()

    def _on_grid(self, target: Target) -> Band:
        return attrs.evolve(self._union.on_grid(target), notes=self._model.doubts)

    @cached_property
    def _pvalues(self) -> Callable[[float], float] | None:
        return breakdown.linearity_pvalues(self._refits, self._reach)

    @property
    def _reach(self) -> float:
        return breakdown.reach(self._refits, self.direct_effect)

    @cached_property
    def _breakdowns(self) -> dict[str, Breakdown]:
        alpha = self._union.alpha
        with one_blas_thread(), listening(quietly=True):
            found = {"slope": breakdown.of_slope(self._refits, self._reach, alpha)}
            if self._pvalues:
                found["bend"] = breakdown.of_bend(self._pvalues, self._reach, alpha)
        return {finding: points for finding, points in found.items() if points}

    def _along_the_range(self) -> Grid:
        union, rows = self._union, []
        for gamma in spaced(*self.direct_effect, COUNTS[0]):
            e = self._refits.slope(gamma, union.alpha)
            slope = [in_full(value, e.se) for value in (e.estimate, e.lower, e.upper)]
            test = [pvalue_text(self._pvalues(gamma))] if self._pvalues else []
            rows.append([f"{gamma:.4g}", _share(gamma, self._refits), *slope, *test])
        header = ["direct effect", "share", "average slope", "lower", "upper", "linearity p"]
        return Grid(rows, header[: len(rows[0])])


def in_words(points: Breakdown, refits: Refits) -> str:
    """What follows a finding's name."""
    name, finite = refits.instrument.name, [gamma for gamma in points if math.isfinite(gamma)]
    if not finite:
        return f"survives any linear direct effect of `{name}` up to twice its reduced form"
    sizes = " or ".join(f"{gamma:.3g}" for gamma in finite)
    shares = " or ".join(_share(gamma, refits) for gamma in finite)
    return f"is undone if `{name}` has a direct effect of {sizes}: {shares} of its reduced form"


def _interval(e: Effect) -> str:
    return f"[{in_full(e.lower, e.se)}, {in_full(e.upper, e.se)}]"


def _share(gamma: float, refits: Refits) -> str:
    return f"{gamma / refits.reduced_form:z.0%}" if refits.reduced_form else "-"
