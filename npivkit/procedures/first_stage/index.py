"""Several instruments as one: their fitted part in the first stage. This is not in the paper.

A tensor product of the instruments has so many functions that IV drifts to least squares. The
index is a function of the instruments, so it is an instrument too, and under the model the error in
its coefficients does not reach the curve's variance.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import winsorized
from npivkit.engine.linalg import Factor
from npivkit.engine.moments import Moments
from npivkit.engine.rows import Block
from npivkit.engine.sample import Index, Sample
from npivkit.engine.sandwich.variances import Vcov
from npivkit.engine.spans import without_values
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.procedures.first_stage.features import Features
from npivkit.procedures.first_stage.form import FeaturePool, best_form
from npivkit.procedures.first_stage.regression import require_usable_instruments, sizes


def can_be_indexed(sample: Sample) -> bool:
    """Whether there is one endogenous regressor, which is smooth, and several instruments."""
    endogenous, excluded = sample.endogenous, {v.column for v in sample.excluded}
    return len(endogenous) == 1 and not endogenous[0].linear and len(excluded) > 1


def with_index(sample: Sample, vcov: Vcov) -> Sample:
    """The sample with the index in place of its excluded instruments.

    One pass sums the candidate functions, one may check the form, and one finds the quantiles.
    """
    pool = FeaturePool.of(sample, [winsorized(*sample.endogenous)])
    form = best_form(pool, sample.endogenous[0], vcov)
    coef, columns = _fitted_part(pool, pool.positions(form))
    require_usable_instruments(columns, pool.controls.shape[1], sample)
    function = pool.functions @ coef
    means, covariance = _means_and_covariance(pool.moments)
    names = list(dict.fromkeys(variable.name for variable in sample.excluded))
    name = f"index({', '.join(names[:3])}{', ...' if names[3:] else ''})"
    scale = float(np.sqrt(max(function @ covariance @ function, 0.0)))
    indexed = with_one_instrument(sample, name, _Values.of(pool, coef), means @ function, scale)
    return attrs.evolve(indexed, index=Index(sample, str(form), columns))


def with_one_instrument(
    sample: Sample, name: str, values: Callable[[Block], Array], mean: float, scale: float
) -> Sample:
    """The sample with a new smooth instrument in place of all its excluded ones: one pass.

    Args:
        values: Gives the instrument at a block's rows. Workers receive it, so it must pickle.
        mean, scale: Its weighted mean and standard deviation.
    """
    ordered, ranks = sample.rows.order_statistics(values)
    wider, (column,) = sample.with_columns(partial(_as_columns, values), 1)
    instrument = Variable(
        name=name,
        mean=float(np.clip(mean, ordered[0], ordered[-1])),
        scale=scale,
        minimum=float(ordered[0]),
        maximum=float(ordered[-1]),
        column=column,
        ordered=ordered,
        ranks=ranks,
    )
    return attrs.evolve(wider, instruments=_instruments_with(instrument, sample))


def _as_columns(values: Callable[[Block], Array], block: Block) -> list[Array]:
    return [values(block)]


def _fitted_part(pool: FeaturePool, positions: Array) -> tuple[Array, int]:
    """The index's coefficient at every position, and how many of its functions are independent.

    The functions are not netted of the controls, which would then pose as instruments.
    """
    moments, coef = pool.moments, np.zeros(pool.functions.shape[1])
    factor = pool.factor(positions)
    coef[positions] = factor.lift(pool.regression(positions, *pool.sample.endogenous).coef)

    # The controls may repeat some functions, as court effects do sums of judges' dummies. Each
    # dropped function gives one such combination, a column of `repeated`, (positions, dropped). Any
    # amount of them would fit as well, so the index is replaced by its residual on them. That
    # varies least, and does not depend on which functions were dropped.
    dropped = np.delete(np.arange(len(positions)), factor.kept)
    if len(dropped):
        products = pool.gram[np.ix_(positions, positions[dropped])]
        repeated = np.eye(len(positions))[:, dropped] - factor.lift(factor.whiten(products))
        scatter = _means_and_covariance(moments)[1] * pool.sample.nobs
        own = pool.functions[:, positions]
        products = (own @ repeated).T @ scatter @ own
        norms = np.sqrt(sizes(own, moments) ** 2 @ repeated**2)
        among = Factor.of(products @ repeated, norms)
        coef[positions] -= repeated @ among.lift(among.whiten(products @ coef[positions]))
    return coef, factor.rank


def _means_and_covariance(moments: Moments) -> tuple[Array, Array]:
    """Of the columns of B, weighted, and with any effects left in."""
    b, ones = moments.columns.b, moments.columns.constant
    weight = moments.raw[ones, ones]
    means = moments.raw[ones, b] / weight
    return means, moments.raw[b, b] / weight - np.outer(means, means)


@attrs.frozen(eq=False)
class _Values:
    """The index at each row of a block. Workers receive it, so it holds no rows."""

    features: Features  # only those that it uses
    variables: tuple[Variable, ...]  # of the features
    coef: Array  # of the features
    numbers: Mapping[int, float]  # by column, the coefficients of linear terms
    categories: Mapping[int, Array]  # by category, the coefficient of each level
    offset: float  # which centres the linear terms

    @classmethod
    def of(cls, pool: FeaturePool, coef: Array) -> _Values:
        sample, features = pool.sample, pool.features
        of_features, of_terms = coef[1 : features.size], coef[features.size :]
        count, offset, numbers = len(features.means), 0.0, {}
        categories: dict[int, Array] = {}
        for variable, value in zip(pool.variables[count:], of_terms.tolist(), strict=True):
            offset -= value * variable.mean
            if value and (dummy := sample.dummies.get(variable.column)):
                levels = np.zeros(sample.category_levels[dummy.category])
                categories.setdefault(dummy.category, levels)[dummy.level] = value
            elif value:
                numbers[variable.column] = value
        used = list(itertools.compress(features.features, of_features))
        return cls(
            attrs.evolve(features, features=used),
            without_values(pool.variables[:count]),
            of_features[of_features != 0],
            numbers,
            categories,
            offset,
        )

    def __call__(self, block: Block) -> Array:
        # Term by term, so that equal rows get equal values. A matrix product may round them apart.
        total = np.full(len(block), self.offset)
        features = self.features.each(block.take(self.variables))
        for value, feature in zip(self.coef, features, strict=True):
            total += value * feature
        for column, value in self.numbers.items():
            total += value * block.column(column)
        for category, by_level in self.categories.items():
            total += by_level[block.categories[category]]
        return total


def _instruments_with(index: Variable, sample: Sample) -> tuple[Variable, ...]:
    """The index among the exogenous instruments, in a joint smooth with any that X has one with."""
    (regressor,) = sample.endogenous
    exogenous: Sequence[Variable] = [v for v in sample.instruments or () if sample.is_exogenous(v)]
    partners = {v.column for v in sample.smooth if v.term == regressor.term}
    for position, variable in enumerate(exogenous):
        if not variable.linear and variable.column in partners:
            joined = attrs.evolve(index, term=variable.term)
            return (*exogenous[:position], joined, *exogenous[position:])
    own_term = 1 + max((variable.term or 0 for variable in exogenous), default=0)
    return (attrs.evolve(index, term=own_term), *exogenous)
