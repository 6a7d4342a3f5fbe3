"""The result of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from npivkit.data.formulas.points import require_first_order
from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.rule import Rule
from npivkit.model.run import Model
from npivkit.procedures.curves import Target
from npivkit.procedures.grid import require_inside
from npivkit.procedures.inference import functionals
from npivkit.report.band import Band, make_band
from npivkit.report.effects import Effect, effect, linear_frame
from npivkit.report.selection import LadderTable, Selection
from npivkit.report.summary import summarise
from npivkit.report.targets import main_targets, target_of, term_names

if TYPE_CHECKING:
    import pandas as pd

NO_SLOPE = "it has no derivative. Compute it as a column before fitting"
_STAY_INSIDE = "Use points inside it, or give the basis a wider `support`."


class Result:
    """A fitted curve. `fit` and `fit_arrays` make it.

    Wherever a method takes points, a table gives the original columns, and plain numbers give
    the regressors after any transform. `deriv` is an order, in the first regressor if there are
    several, or a tuple of orders. `term` is an additive component, by name or position.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._fit = model, model.fit
        self._table = LadderTable(model.fit)

    @property
    def dim(self) -> int:
        """J."""
        return self._fit.level.dim

    @property
    def edf(self) -> float:
        """The effective number of parameters of the smooth part: J, unless the rule shrinks."""
        return self._fit.edf

    @property
    def instrument_dim(self) -> int:
        """K, which is J in regression."""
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
    def notes(self) -> tuple[str, ...]:
        """The warnings about the sample and the instruments, which the summary repeats."""
        return self._model.notes

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the additive components, if there are any."""
        return term_names(self._fit)

    @property
    def selection(self) -> Selection | None:
        """How J was chosen. None if it was fixed, or if there was only one candidate."""
        evidence = self._fit.choice.evidence
        return Selection(self._table, evidence) if evidence else None

    @property
    def linear(self) -> pd.DataFrame:
        """The linear terms' `estimate`, `se`, 95% `lower` and `upper`, and `pvalue`."""
        return linear_frame(self._fit)

    @property
    def coef(self) -> Array:
        """The coefficients on the columns of `basis_at`."""
        return functionals.coefficients(self._fit)[0]

    @property
    def cov(self) -> Array:
        """The sandwich covariance of `coef`."""
        return functionals.coefficients(self._fit)[1]

    def basis_at(
        self, at: Any, *, deriv: int | Sequence[int] = 0, term: str | int | None = None
    ) -> Array:
        """The matrix whose product with `coef` is `predict(at, deriv=deriv, term=term)`."""
        target = target_of(self._fit, deriv, term)
        curve = self._fit.curve
        stated = attrs.evolve(curve, linear_means=curve.stated_means, change=None)
        return stated.basis(self._complete_points(at, target), target)

    @one_blas_thread()
    def band(
        self,
        at: Any = None,
        *,
        deriv: int | Sequence[int] = 0,
        term: str | int | None = None,
        alpha: float = 0.05,
        kind: str = "uniform",
    ) -> Band:
        """A confidence band for the curve or a derivative (Procedures 2 and 2').

        Args:
            at: Where to report it; by default the fit's grid. A uniform band holds
                simultaneously over the grid together with these points.
            kind: "uniform", "pointwise", or "conservative" for the second critical value.
        """
        target = target_of(self._fit, deriv, term)
        if at is not None:
            reader = self._model.dataset.points
            with_linear = target.component is None and reader.has_moving_terms(target.axes)
            at = reader.grid("at", at, target.axes, with_linear=with_linear, deriv=target.deriv)
            self._require_inside(at, target, _STAY_INSIDE)
        return make_band(self._fit, at, target, alpha, kind)

    @one_blas_thread()
    def bands(self, *, alpha: float = 0.05, kind: str = "uniform") -> list[Band]:
        """The bands for the curve, or each additive component, and their first derivatives."""
        return [make_band(self._fit, None, t, alpha, kind) for t in main_targets(self._fit)]

    def predict(
        self,
        at: Any,
        *,
        deriv: int | Sequence[int] = 0,
        term: str | int | None = None,
        outside: str = "raise",
    ) -> Array:
        """The curve or a derivative at some points: an array with one value for each.

        Linear terms count if `at` holds them, and are otherwise at their means. A point with a
        missing value gives NaN.

        Args:
            outside: For points outside the support: "raise", "nan", or "clip" to its edge.
        """
        if outside not in ("raise", "nan", "clip"):
            raise NpivError(f'`outside` must be "raise", "nan" or "clip", not {outside!r}.')
        target = target_of(self._fit, deriv, term)
        points = self._points(at, target)
        if outside == "raise":
            self._require_inside(points, target, 'Pass `outside="nan"` or `outside="clip"`.')
        smooth = points[:, : len(target.axes)]
        clipped = np.clip(smooth, *self._fit.curve.sieve.support[list(target.axes)].T)
        smooth[:] = clipped if outside == "clip" else np.where(clipped == smooth, smooth, np.nan)
        usable = np.isfinite(points).all(axis=1)
        values = np.full(len(points), np.nan)
        values[usable] = functionals.predict(self._fit, points[usable], target)
        return values

    def average_derivative(
        self, *, deriv: int | Sequence[int] = 1, term: str | int | None = None, alpha: float = 0.05
    ) -> Effect:
        """The mean of a derivative over the sample, with its weights."""
        target = target_of(self._fit, deriv, term)
        if not any(target.deriv):
            raise NpivError("`deriv` must be at least 1 for an average derivative.")
        whole = target.of_whole_curve(len(self._fit.sample.smooth))
        moved = [axis for axis, order in enumerate(whole.deriv) if order]
        if all(axis in self._fit.sample.linear_slopes for axis in moved):
            require_first_order(sum(whole.deriv))
            side = self._model.dataset.encoder.layout.regressors
            codes = [side.linear, (side.smooth_code[moved[0]],)]
            self._model.dataset.points.require_row_by_row(codes, NO_SLOPE)
        return effect(self._fit, functionals.average_basis(self._fit, whole.deriv), alpha)

    def contrast(
        self, a: Any, b: Any, *, term: str | int | None = None, alpha: float = 0.05
    ) -> Effect:
        """h(b) - h(a), for two single points."""
        target = target_of(self._fit, 0, term)
        start, end = (
            self._fit.curve.basis(self._complete_points(at, target), target) for at in (a, b)
        )
        if len(start) != 1 or len(end) != 1:
            raise NpivError(
                f"`a` and `b` hold {len(start)} and {len(end)} points. Give one point each."
            )
        return effect(self._fit, end[0] - start[0], alpha)

    @one_blas_thread()
    def summary(self, *, alpha: float = 0.05) -> str:
        """The model, the choice of J and the critical values: text that notebooks show as HTML."""
        return summarise(self._model, self._table, alpha)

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
    ) -> Any:
        """Draw the curve and its derivative side by side, and return the axes.

        With several regressors there is a row for each.

        Args:
            ax: Matplotlib axes: two for each row, or one for each row to leave out derivatives.
            data: Add up to 2,000 rows, net of linear terms, fixed effects and other regressors.
            linear_iv: Add the linear two-stage least squares line.
            regression: Add the nonparametric regression that ignores endogeneity.
            compare: Add the curve and band of another rule, such as "bayes" or "lepski".
        """
        from npivkit.report.plots.figures import plot_result

        return plot_result(self._model, ax, alpha, kind, data, linear_iv, regression, compare)

    def __repr__(self) -> str:
        form = ", a tensor product" * (self._fit.curve.sieve.arity > 1)
        how = "fixed" if self._fit.settings.dim else "from the data"
        return (
            f"<Result: {self._fit.sample.outcome.name}, {self.nobs:,} rows, "
            f"J = {self.dim} ({how}), K = {self.instrument_dim}{form}>"
        )

    def _repr_html_(self) -> str:
        return summarise(self._model, self._table, 0.05)._repr_html_()

    def _points(self, at: Any, target: Target) -> Array:
        with_linear = target.component is None
        return self._model.dataset.points.read(at, target.axes, with_linear, target.deriv)

    def _complete_points(self, at: Any, target: Target) -> Array:
        points = self._points(at, target)
        if not np.isfinite(points).all():
            raise NpivError("The points hold missing or infinite values. Remove them.")
        self._require_inside(points, target, _STAY_INSIDE)
        return points

    def _require_inside(self, points: Array, target: Target, remedy: str) -> None:
        variables = [self._fit.sample.smooth[axis] for axis in target.axes]
        require_inside(points, self._fit.curve.sieve.support[list(target.axes)], variables, remedy)
