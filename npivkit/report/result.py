"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs

from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import Note, listening
from npivkit.kernel.rule import Rule
from npivkit.methods import method_of, shifts_of
from npivkit.questions import intervals
from npivkit.questions.anderson_rubin import AndersonRubin, anderson_rubin
from npivkit.questions.averages import average_derivative
from npivkit.questions.band import Band, band_at, make_band
from npivkit.questions.coefficients import coefficients, effects_frame, linear_effects
from npivkit.questions.first_stage import first_stage_frame
from npivkit.questions.functionals import functional_band
from npivkit.questions.hypotheses import TestResult, run_test
from npivkit.questions.intervals import Effect
from npivkit.questions.line_slopes import slope_by_name
from npivkit.questions.linearity import Linearity, linearity
from npivkit.questions.reduced_form import reduced_form
from npivkit.questions.sensitivity.refits import Refits
from npivkit.questions.sensitivity.union import Union
from npivkit.questions.shared import points
from npivkit.questions.shared.reference import relative_to, whole_reference
from npivkit.questions.shared.targets import (
    axis_of,
    check_alpha,
    main_targets,
    target_of,
    term_names,
)
from npivkit.questions.welfare import Welfare, welfare_of
from npivkit.report.etable import ETableColumn
from npivkit.report.selection import Selection
from npivkit.report.sensitivity import Sensitivity
from npivkit.report.summary import summarise
from npivkit.text.document import Document, Section

if TYPE_CHECKING:
    import pandas as pd


class Result(ETableColumn):
    """A fitted curve. `fit` and `fit_arrays` make it.

    Its methods share these arguments:

    - `at`, and other points. A table holds the original columns, and goes through the formula's
      transforms. So does a Series that bears the column's name, a row of the data, and a date.
      Plain numbers are on the transformed scale, as `Band.x` is.
    - `deriv` is an order, in the first regressor if there are several, or a tuple of orders.
    - `term` is an additive component, by name or position.
    - `alpha` is 0.05 for 95% bands and intervals.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._fit = model, model.fit
        self._summaries: dict[float, list[Section]] = {}

    @property
    def dim(self) -> int:
        """J, the number of functions that make up the curve."""
        return self._fit.level.dim

    @property
    def edf(self) -> float:
        """The effective number of parameters of the curve. It is J, unless the rule shrinks."""
        return self._fit.edf

    @property
    def instrument_dim(self) -> int:
        """K, the number of functions of the instruments. It is J in regression."""
        return self._fit.level.instrument_sieve.dim

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.sample.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for a missing value."""
        return self._model.dataset.dropped

    @property
    def seed(self) -> int | None:
        """An `rng` that repeats the fit, unless a generator was passed."""
        return self._model.seed

    @property
    def notes(self) -> tuple[Note, ...]:
        """Every warning that the fit gave, in order. The summary has them gravest first."""
        return self._model.notes

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the additive components, if there are any."""
        return term_names(self._fit)

    @property
    def selection(self) -> Selection | None:
        """How J was chosen. None if it was fixed, or if there was only one candidate."""
        evidence = self._fit.choice.evidence
        return Selection(self._fit, evidence, self.notes) if evidence else None

    @property
    @one_blas_thread()
    def linear(self) -> pd.DataFrame:
        """The linear terms' `estimate`, `se`, 95% `lower` and `upper`, and `pvalue`."""
        return effects_frame(linear_effects(self._fit), "term")

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instruments' strength for each endogenous term, by the fit's `vcov`.

        `F` is the effective F of Montiel Olea and Pflueger, on the instruments as typed, and
        `partial_r2` and `pvalue` are of the same regression. `sieve_F` is on all the instrument
        functions in use, and counts an index as every column that made it; under a control
        function, it is on that first stage's own form. `conditional_F` is that of Sanderson and
        Windmeijer, given the other endogenous terms; with none, it is `F`. A regression has no
        rows.
        """
        with one_blas_thread():
            return first_stage_frame(self._fit)

    @property
    def reduced_form(self) -> pd.DataFrame:
        """The outcome's coefficient on each excluded instrument, with the columns of `linear`.

        The regression is linear, with the fit's controls, effects, weights and `vcov`. An
        instrument that the others repeat has no row.
        """
        with one_blas_thread():
            return effects_frame(reduced_form(self._fit), "instrument")

    @property
    @one_blas_thread()
    def coef(self) -> Array:
        """The coefficients on the columns of `basis_at`."""
        return coefficients(self._fit)[0]

    @property
    @one_blas_thread()
    def cov(self) -> Array:
        """The sandwich covariance of `coef`."""
        return coefficients(self._fit)[1]

    @one_blas_thread()
    def basis_at(
        self, at: Any, *, deriv: int | Sequence[int] = 0, term: str | int | None = None
    ) -> Array:
        """The matrix whose product with `coef` is `predict(at, deriv=deriv, term=term)`."""
        target = target_of(self._fit, deriv, term)
        return points.basis_at(self._model, at, target, as_stated=True)

    @one_blas_thread()
    def band(
        self,
        at: Any = None,
        *,
        deriv: int | Sequence[int] = 0,
        term: str | int | None = None,
        alpha: float = 0.05,
        kind: str = "uniform",
        controls: str | None = None,
        reference: Any = None,
    ) -> Band:
        """A confidence band for the curve or a derivative (Procedures 2 and 2').

        Args:
            at: Where to report it; by default the fit's grid. A uniform band holds
                simultaneously over the grid together with these points.
            kind: "uniform", "pointwise", or "conservative" for the paper's second critical value,
                which under "bayes" is the uniform band.
            controls: Hold the linear terms at their "means", or at the values "given" in `at`, as
                `predict` does. By default they are at their means, with a warning if `at` gives
                them; but if one of them holds a smooth regressor, they are as given.
            reference: One point, as `contrast` takes it. The band is then for h(x) - h(reference),
                which has no width there. Derivatives do not change. Its linear terms count only
                if those of `at` do.
        """
        target = target_of(self._fit, deriv, term)
        band = band_at(self._model, at, target, alpha, kind, controls, reference)
        return attrs.evolve(band, notes=self._model.doubts)

    @one_blas_thread()
    def bands(
        self, *, alpha: float = 0.05, kind: str = "uniform", reference: Any = None
    ) -> list[Band]:
        """The bands for the curve, or each additive component, and their first derivatives.

        `reference` is as in `plot`.
        """
        point = whole_reference(self._model, reference)
        targets = [relative_to(target, point) for target in main_targets(self._fit)]
        bands = (make_band(self._fit, None, target, alpha, kind) for target in targets)
        return [attrs.evolve(band, notes=self._model.doubts) for band in bands]

    @one_blas_thread()
    def predict(
        self,
        at: Any,
        *,
        deriv: int | Sequence[int] = 0,
        term: str | int | None = None,
        outside: str = "raise",
    ) -> Array:
        """The curve or a derivative at some points: an array with one value for each.

        Linear terms count if `at` holds them, and are otherwise at their means. Fixed effects are
        at their average, zero. A point with a missing value gives NaN.

        Args:
            outside: A line goes on for ever, unless this is "nan" or "clip". For points outside a
                curve's support: "raise", "nan", "clip" to its edge, or "linear" to follow the
                tangent there. The tangent is in the regressors after any transform, and a
                derivative is that of the continued curve.
        """
        return points.predict(self._model, at, target_of(self._fit, deriv, term), outside)

    @one_blas_thread()
    def average_derivative(
        self,
        *,
        deriv: int | Sequence[int] = 1,
        term: str | int | None = None,
        alpha: float = 0.05,
        population: bool = False,
    ) -> Effect:
        """The mean of a derivative over the sample, with its weights.

        It runs through every term that holds the regressor. In a line, `term` may also be any
        other column, or the name of a term such as "I(x**2)", which gives its coefficient.

        Args:
            population: Allow for the sampling of X, so that the interval is for the mean over
                the population. By default the sample's X is taken as given.
        """
        if (found := slope_by_name(self._model, term, deriv, alpha, population)) is not None:
            return found
        target = target_of(self._fit, deriv, term)
        return average_derivative(self._model, target, alpha, population)

    @one_blas_thread()
    def contrast(
        self, a: Any, b: Any, *, term: str | int | None = None, alpha: float = 0.05
    ) -> Effect:
        """h(b) - h(a), for two single points: numbers, dates, or rows of the data."""
        return intervals.contrast(self._model, a, b, target_of(self._fit, 0, term), alpha)

    @one_blas_thread()
    def functional(
        self,
        function: Callable[..., Any],
        *,
        x: Any = None,
        alpha: float = 0.05,
        kind: str = "uniform",
    ) -> Band:
        """A band over the entries of `function(h)`, by the delta method.

        Args:
            function: Any smooth function of the curve. `h` is called as `predict` is. It
                returns a number, an array, or a dict or Series that names its entries.
            x: A number for each entry, as the band's `x`; by default 0, 1, 2, ... Names or dates
                become the band's `names`.
            kind: "uniform", over the entries, or "pointwise".
        """
        return functional_band(self._model, function, x, alpha, kind)

    @one_blas_thread()
    def welfare(
        self,
        price: str,
        prices: Any,
        new_price: float,
        *,
        income: str | None = None,
        at: Any = None,
        logs: Collection[str] = (),
        alpha: float = 0.05,
    ) -> Welfare:
        """Exact consumer surplus and deadweight loss, if the curve is demand.

        Prices and income are in levels, even where the formula takes their logs.

        Args:
            price, income: Column names. Without `income` there is no income effect.
            prices, new_price: The price moves from each of `prices` to `new_price`.
            at: Values of other columns, as a dict or a row of the data. By default smooth ones are
                at their medians, and linear terms at their means.
            logs: Columns that hold natural logs already.
        """
        return welfare_of(self._model, price, prices, new_price, income, at, logs, alpha)

    @one_blas_thread()
    def test(self, null: str, *, regressor: str | int = 0) -> TestResult:
        """A p-value, with a sentence that says what was tested.

        Args:
            null: "constant", "linear" or "quadratic"; "increasing", "decreasing", "convex" or
                "concave"; "exogeneity"; "overidentification"; or, under a control function,
                "independence".
            regressor: Of several, the one that a form or shape is in, by name or position.
        """
        with self._fit.sample.workers.clock():
            return run_test(self._fit, null, axis_of(self._fit, regressor))

    @one_blas_thread()
    def anderson_rubin(self, alpha: float = 0.05) -> AndersonRubin:
        """For a line in one endogenous regressor: a set that holds however weak the instruments."""
        return anderson_rubin(self._fit, alpha)

    @one_blas_thread()
    def sensitivity(
        self, direct_effect: Any = None, *, instrument: str | None = None, alpha: float = 0.05
    ) -> Sensitivity:
        """What still holds if an instrument also moves the outcome directly, along a line.

        Args:
            direct_effect: Its range, (low, high), in units of the outcome for one unit of the
                instrument. By default, half of the reduced form on either side of zero.
            instrument: Of several, the one in doubt, as `reduced_form` names it.
        """
        refits = Refits.of(self._model, instrument)
        return Sensitivity(Union.of(refits, direct_effect, check_alpha(alpha)))

    def summary(self, *, alpha: float = 0.05) -> str:
        """The answer, any warnings, and then how it was fitted: text that notebooks show as HTML.

        The test of linearity is `test("linear")`. Where that would be slow it is "brief", and tries
        only a few of its curves; its p-value can then differ.
        """
        return Document.of(self._sections(alpha))

    @one_blas_thread()
    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        kind: str = "uniform",
        data: bool = False,
        linear_iv: bool = False,
        regression: bool = False,
        compare: str | Rule | None = None,
        rug: bool = False,
        histogram: bool = False,
        reference: Any = None,
    ) -> Any:
        """Draw the curve and its derivative side by side, and return the axes.

        With several regressors there is a row for each.

        Args:
            ax: Matplotlib axes: two for each row, or one for each row to leave out derivatives.
            data: Add up to 2,000 rows, net of linear terms, fixed effects and other regressors.
            linear_iv: Add the linear two-stage least squares line.
            regression: Add the nonparametric regression that ignores endogeneity.
            compare: Add the curve and band of another rule, such as "bayes" or "lepski".
            rug, histogram: Show where the data are, along the foot of the curve's panel.
            reference: One point, with a value for each smooth regressor. Each curve is drawn less
                its own value there, and the data less the estimate's.
        """
        from npivkit.report.plots.figures import Overlays, plot_result

        overlays = Overlays(data, linear_iv, regression, compare, rug, histogram)
        point = whole_reference(self._model, reference)
        return plot_result(self._model, ax, alpha, kind, overlays, point)

    @one_blas_thread()
    def plot_first_stage(self, ax: Any = None) -> Any:
        """Draw what the instruments do to the regressor's distribution, and return the two axes.

        The second sets their effect at each rank beside what a control function assumes. It works
        under any method, for a model that a control function could fit.
        """
        from npivkit.drawing import mark
        from npivkit.report.plots.shifts import plot_shifts

        return mark(plot_shifts(shifts_of(self._fit), ax), self.notes)

    def __repr__(self) -> str:
        fit, method = self._fit, method_of(self._fit)
        parts = [fit.sample.outcome.name, f"{self.nobs:,} rows"]
        if not method.fits_curve:
            return f"<Result: {', '.join(parts)}, {method.name}>"
        how = "fixed" if fit.settings.dim else "from the data"
        if fit.choice.edf is not None:
            how = f"{self.edf:.1f} effective"
        parts += [f"J = {self.dim} ({how})", f"K = {self.instrument_dim}"]
        if fit.curve.sieve.arity > 1:
            parts.append("a sparse product" if fit.curve.sieve.is_reduced else "a tensor product")
        if method.label:
            parts.append(f"a {method.label.lower()}")
        return f"<Result: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return Document.of(self._sections(0.05))._repr_html_()

    @cached_property
    def _linearity(self) -> Linearity | None:
        return linearity(self._fit)

    def _sections(self, alpha: float) -> list[Section]:
        """Its averages and tests read the rows, so it is kept."""
        if check_alpha(alpha) not in self._summaries:
            # `listening` gives each warning once.
            with one_blas_thread(), listening(), self._fit.sample.workers.clock():
                self._summaries[alpha] = summarise(self._model, self._linearity, alpha)
        return self._summaries[alpha]
