"""How much of a gap between two groups' curves comes from their means of the linear terms.

A transform such as `scale(z)` is learnt in each group, and a group may lack a category. The
groups' columns then mean different things, so both fits are applied to one group's own rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder, Step
from npivkit.data.formulas.points import BendTerms
from npivkit.data.tables.cleaning import Cleaned, Use, places_among
from npivkit.engine.columns import block_size
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.questions.coefficients import linear_coefficients


def controls_gap(first: Model, second: Model) -> float | None:
    """The mean of the first's fitted linear part less the second's, each centred in its own group.

    The mean is over those of the second's rows at which the first has a value. None if there are
    none.
    """
    originals = second.dataset.originals
    if originals is None or first.dataset.originals is None:
        return _from_means(first, second)
    a, b = _LinearPart.of(first), _LinearPart.of(second)
    try:
        total, weight = originals.sum(partial(_sums, a, b, {}))
    except NpivError:  # a transform such as `bs(z)` has no value beyond the range that it saw
        ranges = first.dataset.originals.sum(a.ranges)
        try:
            total, weight = originals.sum(partial(_sums, a, b, dict(ranges)))
        except NpivError:
            return None
    return float(total / weight) if weight else None


def _from_means(first: Model, second: Model) -> float | None:
    """For fits that `fit_groups` did not make, and that so kept no original columns."""
    names = [[variable.name for variable in model.fit.sample.linear] for model in (first, second)]
    code = first.dataset.encoder.layout.regressors.linear
    has_bends = first.fit.sample.bends or second.fit.sample.bends  # each at its own knots
    if names[0] != names[1] or has_bends or first.dataset.points.depends_on_sample(code):
        return None
    shift = second.fit.curve.stated_means - first.fit.curve.stated_means
    return float(linear_coefficients(first.fit) @ shift)


@attrs.frozen(eq=False)
class _LinearPart:
    """One group's (z - mean)'beta as a function of the original columns. Workers receive it."""

    encoder: Encoder
    step: Step
    coef: Array  # (terms,), zero for a term that was left out
    means: Array
    is_constant: Array  # (terms,): it takes one value in the group, so no other has an effect
    bends: BendTerms | None
    # Code such as `z - z.mean()` has no value at other rows. For each such term, by its place:
    # the coefficients of its regression on a constant and the numeric columns.
    stand_ins: Mapping[int, Array] = attrs.field(factory=dict)

    @classmethod
    def of(cls, model: Model) -> _LinearPart:
        fit, dataset = model.fit, model.dataset
        step = dataset.encoder.steps[dataset.encoder.layout.regressors.linear]
        is_constant = np.array([not variable.scale for variable in fit.sample.linear], bool)
        coef, means = linear_coefficients(fit), fit.curve.stated_means
        part = cls(dataset.encoder, step, coef, means, is_constant, dataset.points.bends)
        places = [step.outputs.index(name) for name in dataset.points.not_row_by_row(step.code)]
        if not places or dataset.originals is None:
            return part
        regressions = dataset.originals.sum(partial(part._regressions, places))
        return attrs.evolve(part, stand_ins=dict(regressions))

    @property
    def aliases(self) -> list[str]:
        return self.encoder.layout.aliases(list(self.step.code))

    @property
    def numeric(self) -> list[str]:
        return [alias for alias in self.aliases if self.encoder.uses[alias] is Use.NUMBER]

    def ranges(self, data: Cleaned) -> list[tuple[str, tuple[float, float]]]:
        return [(a, (data.values[a].min(), data.values[a].max())) for a in self.numeric]

    def has_seen(self, data: Cleaned) -> Array:
        """For each row, whether this group has all its categories."""
        seen = np.ones(len(data), bool)
        for alias in self.encoder.levels.keys() & self.aliases:
            seen &= places_among(self.encoder.levels[alias], data.labels(alias)) >= 0
        return seen

    def __call__(self, data: Cleaned) -> Array:
        """A value for each row, or NaN where this group gives none."""
        terms = np.reshape(self.encoder.run(self.step, data), (len(self.step.outputs), len(data))).T
        for place, coef in self.stand_ins.items():
            terms[:, place] = self._with_constant(data) @ coef
        terms = self.bends.appended(terms) if self.bends else terms
        is_known = np.isclose(terms, self.means)[:, self.is_constant].all(axis=1)
        return np.where(is_known, (terms - self.means) @ self.coef, np.nan)

    def _with_constant(self, data: Cleaned) -> Array:
        return np.column_stack([np.ones(len(data)), *(data.values[a] for a in self.numeric)])

    def _regressions(self, places: list[int], data: Cleaned) -> list[tuple[int, Array]]:
        """Such code is refused on Dask, so `data` holds all the rows."""
        terms, columns = self.encoder.run(self.step, data), self._with_constant(data)
        return [(j, np.linalg.lstsq(columns, terms[j], rcond=None)[0]) for j in places]


def _sums(
    a: _LinearPart, b: _LinearPart, ranges: Mapping[str, tuple[float, float]], data: Cleaned
) -> Array:
    """The weighted sum of a - b over the rows where both have a value, and those rows' weight."""
    usable = a.has_seen(data)
    for alias, (low, high) in ranges.items():
        usable &= (low <= data.values[alias]) & (data.values[alias] <= high)
    rows, size = np.flatnonzero(usable), block_size(1 + len(a.coef) + len(b.coef))
    name, sums = a.encoder.layout.weights, np.zeros(2)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        chunk = data.take(some, a.aliases)
        gaps = a(chunk) - b(chunk)
        weights = data.values[name][some] if name else np.ones(len(some))
        known = np.isfinite(gaps)
        sums += weights[known] @ gaps[known], weights[known].sum()
    return sums
