"""Which fit answers a question about the curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.dose.study import Study
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import Note
from npivkit.questions.answers import Answer, answers
from npivkit.questions.band import Band
from npivkit.report.result import Result


@attrs.frozen(eq=False)
class DoseCurve:
    """Slopes and differences are the regression's own, since the trend drops out of them. The level
    has the comparison units' noise too; and with no such units, it is not known."""

    shape: Result
    levelled: Result | None

    @classmethod
    def of(cls, study: Study, seed: int | None, notes: Sequence[Note]) -> DoseCurve | None:
        if study.shape is None:
            return None
        model = attrs.evolve(study.shape, seed=seed, notes=tuple(notes))
        levelled = Result(attrs.evolve(model, fit=study.levelled)) if study.levelled else None
        return cls(Result(model), levelled)

    @property
    def model(self) -> Model:
        return self.shape._model

    @property
    def reference(self) -> Array | None:
        """The lowest dose, if the curve is known only against it."""
        return None if self.levelled else np.array([self.model.fit.sample.smooth[0].minimum])

    def band(self, at: Any, deriv: int, alpha: float, kind: str, reference: Any) -> Band:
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

    def answer(self, shares: Sequence[float], alpha: float) -> Answer:
        """The curve and its slope at these quantiles of the dose, and the average slope."""
        (found,) = answers(self.model, shares, alpha)
        return attrs.evolve(found, curve=self.band(found.x, 0, alpha, "uniform", None))
