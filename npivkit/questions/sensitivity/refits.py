"""The fit of Y - gamma W, at any gamma."""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import Any

import attrs

from npivkit.engine.rows import Block, ChangedRows
from npivkit.engine.sample import Sample
from npivkit.fitting.run import Model
from npivkit.kernel.errors import NpivError, suggest
from npivkit.kernel.notes import listening
from npivkit.kernel.variable import Variable
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import estimate
from npivkit.procedures.first_stage.reduced_form import excluded_once
from npivkit.questions.averages import average_for_tables
from npivkit.questions.intervals import Effect
from npivkit.questions.reduced_form import reduced_form
from npivkit.questions.shared.targets import same_spelling, slopes
from npivkit.text.lists import listed


@attrs.frozen(eq=False)
class Refits:
    """Only the outcome changes, so any index, control function and bends are those of the fit."""

    model: Model
    instrument: Variable  # W
    reduced_form: float  # its coefficient there
    _models: dict[float, Model] = attrs.field(factory=dict, init=False)
    _slopes: dict[tuple[float, float], Effect] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, model: Model, name: Any) -> Refits:
        instrument, coefficients = _named(model.fit.sample.as_typed, name), reduced_form(model.fit)
        if instrument.name not in coefficients or instrument.column in model.fit.sample.replaced:
            raise NpivError(
                f"`{instrument.name}` repeats the controls or other instruments, or nearly does, "
                "so it has no direct effect of its own. Name another, or centre it before taking "
                "its powers."
            )
        return cls(model, instrument, coefficients[instrument.name].estimate)

    @property
    def origin(self) -> float:
        """The W at which the curve's level is drawn.

        It is zero, as in the model, unless that is far from the data, as for a log income.
        The level would then depend on W's units, so it is at the mean, as it is for a control.
        """
        w = self.instrument
        return 0.0 if w.minimum - w.scale <= 0 <= w.maximum + w.scale else w.mean

    @property
    def slope_target(self) -> Target:
        return slopes(self.model.fit.whole_curve)[self.model.fit.main_axis]

    def sample(self, gamma: float) -> Sample:
        """The fit's, with Y - gamma (W - `origin`) as its outcome. It reads no row."""
        sample, w, origin = self.model.fit.sample, self.instrument, self.origin
        moments, y = self.model.fit.typed_stages.regressions[0].moments, sample.outcome
        products = moments.raw[moments.columns.outcome] @ moments.columns.linear_terms([w])
        covariance = products.item() * sample.unit / sample.nobs
        low, high = sorted(gamma * (end - origin) for end in (w.minimum, w.maximum))
        outcome = attrs.evolve(
            y,
            mean=y.mean - gamma * (w.mean - origin),
            scale=math.sqrt(max(y.scale**2 - 2 * gamma * covariance + (gamma * w.scale) ** 2, 0.0)),
            minimum=y.minimum - high,
            maximum=y.maximum - low,
        )
        rows = ChangedRows(sample.rows, partial(_less_effect, y.column, w.column, gamma, origin))
        return attrs.evolve(sample, rows=rows, outcome=outcome)

    def at(self, gamma: float) -> Model:
        """With the fit's options and seed, so that the rule chooses again."""
        if gamma and gamma not in self._models:
            model = self.model
            with listening(quietly=True):
                fit = estimate(self.sample(gamma), model.fit.settings, copy.deepcopy(model.rng))
            self._models[gamma] = attrs.evolve(model, fit=fit)
        return self._models.get(gamma, self.model)

    def slope(self, gamma: float, alpha: float) -> Effect:
        """The average slope, in the first regressor that is endogenous."""
        if (gamma, alpha) not in self._slopes:
            is_new = gamma not in self._models
            self._slopes[gamma, alpha] = average_for_tables(
                self.at(gamma), self.slope_target, alpha
            )
            if is_new:  # a search tries many, and no band needs them
                self._models.pop(gamma, None)
        return self._slopes[gamma, alpha]


def _named(sample: Sample, name: Any) -> Variable:
    if not (excluded := excluded_once(sample)) or not sample.endogenous:
        raise NpivError(
            "A direct effect is that of an excluded instrument, and this fit has none. Add one."
        )
    if name is None and len(excluded) > 1:
        raise NpivError(
            f"There are several instruments, {listed(excluded)}. Name the one in doubt, as in "
            f'`instrument="{excluded[0].name}"` (on the command line, `--instrument`).'
        )
    for variable in excluded:
        if name is None or same_spelling(name) == same_spelling(variable.name):
            return variable
    names = (variable.name for variable in excluded)
    raise NpivError(f"There is no excluded instrument {name!r}. {suggest(str(name), names)}")


def _less_effect(y: int, w: int, gamma: float, origin: float, block: Block) -> Block:
    columns = list(block.columns)
    columns[y] = block.column(y) - gamma * (block.column(w) - origin)
    return attrs.evolve(block, columns=tuple(columns))
