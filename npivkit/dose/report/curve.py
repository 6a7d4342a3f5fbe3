"""Which fit answers a question about the curve."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import attrs
import numpy as np

from npivkit.dose.study import Study
from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.questions.answers import Answer, answers
from npivkit.questions.band import Band
from npivkit.questions.intervals import Effect, checked, level_effect
from npivkit.questions.shared.points import basis_at
from npivkit.report.result import Result


@attrs.frozen(eq=False)
class DoseCurve:
    """Slopes and differences are the regression's own, since the trend drops out of them. The level
    has the comparison units' noise too; and with no such units, it is not known."""

    shape: Result
    levelled: Result | None
    lowest: float  # the lowest dose, on the curve's scale
    is_transformed: bool

    @classmethod
    def of(cls, study: Study, seed: int | None, notes: Sequence[Note]) -> DoseCurve | None:
        if study.shape is None:
            return None
        model = attrs.evolve(study.shape, seed=seed, notes=tuple(notes))
        levelled = Result(attrs.evolve(model, fit=study.levelled)) if study.levelled else None
        lowest = study.gaps.units[np.argmin(study.panel.doses[study.gaps.units])]
        return cls(
            Result(model), levelled, float(study.doses[lowest]), study.formula.is_transformed
        )

    @property
    def model(self) -> Model:
        return self.shape._model

    @property
    def reference(self) -> Array | None:
        """The lowest dose, if the curve is known only against it."""
        return None if self.levelled else np.array([self.lowest])

    def band(self, at: Any, deriv: int, alpha: float, kind: str, reference: Any) -> Band:
        reference = None if self._is_no_dose(reference) else reference
        if self.levelled and reference is None and not np.any(deriv):
            return self.levelled.band(at, alpha=alpha, kind=kind)
        reference = self.reference if reference is None else reference
        return self.shape.band(at, deriv=deriv, alpha=alpha, kind=kind, reference=reference)

    def bands(self, alpha: float, kind: str, reference: Any) -> list[Band]:
        orders = range(1 + min(self.model.fit.curve.sieve.max_deriv, 1))
        return [self.band(None, order, alpha, kind, reference) for order in orders]

    def predict(self, at: Any, deriv: int, outside: str) -> Array:
        values = self.shape.predict(at, deriv=deriv, outside=outside)
        if self.levelled or np.any(deriv):
            return values
        return np.asarray(values - self.shape.predict(self.reference))

    def contrast(self, a: Any, b: Any, alpha: float) -> Effect:
        """The curve is itself the contrast with no dose, which the regression knows nothing of."""
        if not self._is_no_dose(a) and not self._is_no_dose(b):
            return self.shape.contrast(a, b, alpha=alpha)
        if self._is_no_dose(b):
            raise NpivError("A dose of zero must come first, as in `contrast(0, 2)`.")
        assert self.levelled is not None
        model = self.levelled._model
        rows = basis_at(model, b, model.fit.whole_curve)
        if len(rows) != 1:
            raise NpivError(f"`b` holds {len(rows)} points. Give one.")
        with one_blas_thread():
            return checked(level_effect(model.fit, rows[0], alpha))

    def answer(self, shares: Sequence[float], alpha: float) -> Answer:
        """The curve and its slope at these quantiles of the dose, and the average slope."""
        (found,) = answers(self.model, shares, alpha)
        return attrs.evolve(found, curve=self.band(found.x, 0, alpha, "uniform", None))

    def _is_no_dose(self, point: Any) -> bool:
        """The command line gives a point as a list."""
        is_zero = isinstance(point, Real | list) and point in (0, [0])
        return is_zero and self.levelled is not None and not self.is_transformed
