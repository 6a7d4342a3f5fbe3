"""How strongly the excluded instruments predict each endogenous regressor.

F is the effective F of Montiel Olea and Pflueger (2013). For orthonormal instruments, net of the
controls, it is the squared norm of their coefficients over the trace of those coefficients'
variance. With one instrument, that is the robust F.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import attrs
import numpy as np
from scipy.special import chdtrc

from npivkit.engine.levels import FactoredLevel
from npivkit.engine.linalg import TOLERANCE
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import Score
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve, values_at
from npivkit.kernel.variable import Variable
from npivkit.procedures.first_stage.features import Features, feature_moments
from npivkit.procedures.first_stage.regression import Regression
from npivkit.procedures.moment_tests import sum_of_squares_pvalue

LEAST_F = 10
CLUSTERS_PER_FUNCTION = 4  # with fewer, the instruments may fit the clusters' means
LEAST_INFLATION = 4  # of F, over the score test's, that is put down to that


@attrs.frozen
class Strength:
    """One first stage's figures. With no excluded instrument, `count` is 0 and the rest NaN."""

    count: int  # of the instruments' independent functions, net of the controls
    F: float
    partial_r2: float
    pvalue: float  # of the null that they predict nothing
    fits_clusters: bool = False  # so the figures are those of the score test; see `_checked`


@attrs.frozen(eq=False)
class FirstStages:
    """A regression for each endogenous regressor. Their variances can share another pass."""

    regressions: Sequence[Regression]
    sample: Sample
    is_sieve: bool

    @classmethod
    def as_typed(cls, sample: Sample) -> FirstStages:
        """The first stages of linear IV, in which every variable is a linear term: one pass."""
        if not sample.endogenous:
            return cls([], sample, False)
        instruments = {v.column: attrs.evolve(v, linear=True) for v in sample.instruments or ()}
        variables = list(instruments.values())
        targets = [attrs.evolve(v, minimum=-np.inf, maximum=np.inf) for v in sample.endogenous]
        moments, functions = feature_moments(sample, targets, variables, Features.of([]))
        is_control = np.array([True, *map(sample.is_exogenous, variables)])
        controls, excluded = functions[:, is_control], functions[:, ~is_control]
        return cls(_regressions(moments, sample, controls, excluded), sample, False)

    @classmethod
    def on_level(cls, level: FactoredLevel, moments: Moments, sample: Sample) -> FirstStages:
        """The first stages on all of a level's instruments. It reads no row.

        A control function has none: its instruments were made from X, so F would mean nothing.
        """
        if not sample.endogenous or sample.generated:
            return cls([], sample, True)
        controls = _exogenous_functions(level, moments, sample)
        functions = level.instrument_combination(np.eye(level.instruments.rank), moments)
        return cls(_regressions(moments, sample, controls, functions), sample, True)

    @property
    def groups(self) -> list[list[Score]]:
        """The scores whose variances `strengths` takes, in that order.

        A sieve's own leverage is left out. A spline in a thin tail nearly fits a row, and under HC3
        that row would swamp all the rest.
        """
        groups = []
        for one in (one for one in self.regressions if one.count):
            groups.append([one.score(one.instruments, with_leverage=not self.is_sieve)])
            if may_fit_clusters(one.count, self.sample):
                groups.append([one.null_score()])
        return groups

    def strengths(self, variances: Sequence[Array]) -> list[Strength]:
        """Each regression's figures, given the variance of each of `groups`."""
        if not variances:
            return [Strength(0, math.nan, math.nan, math.nan)] * len(self.regressions)
        found, remaining = [], iter(variances)
        for one in self.regressions:
            found.append(self._strength(one, next(remaining)))
            if may_fit_clusters(one.count, self.sample):
                found[-1] = _checked(found[-1], self._strength(one, next(remaining)))
        return found

    def measure(self, vcov: Vcov) -> list[Strength]:
        """`strengths`, by a pass of their own."""
        if not (groups := self.groups):
            return self.strengths([])
        sandwich = Sandwich(self.regressions[0].moments, self.sample, vcov)
        return self.strengths(sandwich.covariances(groups))

    def conditional(self, vcov: Vcov, omitted: Collection[Variable]) -> list[Strength]:
        """After Sanderson and Windmeijer (2016): of what linear IV on the others leaves of each.

        With k instruments and p regressors, F is spread over the k - p + 1 that the others leave
        free. The `omitted` regressors are not among the others. It costs one pass.
        """
        pairs = zip(self.sample.endogenous, self.regressions, strict=True)
        fitted, regressions = [one for x, one in pairs if x not in omitted], []
        for one in self.regressions:
            others = [other for other in fitted if other is not one]
            coefs = np.reshape([other.coef for other in others], (len(others), one.count)).T
            less = np.zeros(one.moments.columns.size)
            less[[other.target for other in others]] = np.linalg.lstsq(coefs, one.coef, None)[0]
            regressions.append(attrs.evolve(one, less=less))

        found = []
        for left in attrs.evolve(self, regressions=regressions).measure(vcov):
            free = max(left.count - len(fitted) + 1, 0)
            statistic = left.F * left.count / free if free else 0.0
            pvalue = float(chdtrc(free, free * statistic)) if free else 1.0
            found.append(attrs.evolve(left, count=free, F=statistic, pvalue=pvalue))
        return found

    def _strength(self, regression: Regression, variance: Array) -> Strength:
        # An index was fitted to X, so F is spread over all the columns that made it. The p-value
        # is not, and is reported only for the instruments as typed.
        count = regression.count + (self.sample.index.columns - 1 if self.sample.index else 0)
        explained, total = regression.explained, regression.total
        rounding = TOLERANCE * self.sample.nobs
        if total > rounding and total - explained <= 1e-3 * rounding:
            return Strength(count, math.inf, 1.0, 0.0)
        noise = float(np.trace(variance))
        if total <= rounding or noise <= 0:
            # The controls leave nothing of X, or a two-way variance was negative.
            return Strength(count, math.nan, math.nan, math.nan)
        statistic = explained / noise * regression.count / count
        pvalue = sum_of_squares_pvalue(explained, variance)
        return Strength(count, statistic, explained / total, pvalue)


def may_fit_clusters(count: int, sample: Sample) -> bool:
    """Whether `count` instrument functions are enough to fit most of the clusters' own means."""
    is_clustered = sample.units < sample.nobs
    return is_clustered and count > 1 and CLUSTERS_PER_FUNCTION * count > sample.effective_units


def _checked(wald: Strength, score: Strength) -> Strength:
    """The usual figures, unless the instruments have fitted away the clusters' own errors.

    Residuals then sum to nearly zero in each cluster, and F is huge whatever the truth. The score
    test's variance, at the residuals without the instruments, does not collapse.
    """
    is_inflated = not wald.F <= LEAST_INFLATION * score.F  # or NaN, from a variance of zero
    return attrs.evolve(score, fits_clusters=True) if is_inflated and score.pvalue > 0.05 else wald


def _regressions(
    moments: Moments, sample: Sample, controls: Array, functions: Array
) -> list[Regression]:
    positions = [moments.columns.plain_position(variable) for variable in sample.endogenous]
    first = Regression.of(moments, positions[0], controls, functions)
    return [attrs.evolve(first, target=position) for position in positions]


def _exogenous_functions(level: FactoredLevel, moments: Moments, sample: Sample) -> Array:
    """The (columns of B, m) functions of the instruments that depend on exogenous variables alone.

    They are the constant, the linear controls, and any smooth functions of exogenous regressors.
    """
    columns, sieve, variables = moments.columns, level.instrument_sieve, sample.instruments or ()
    is_control = [sample.is_exogenous(variable) for variable in variables if variable.linear]
    controls = np.eye(sieve.size)[:, sieve.size - len(is_control) :][:, is_control]
    coef = np.hstack([controls, steady_functions(sieve, variables, sample)])
    ones = level.instrument_products([columns.constant], moments)
    constant = level.instrument_combination(ones, moments)
    return np.hstack([constant, columns.instruments.embeddings[level.index].T @ coef])


def steady_functions(sieve: Sieve, variables: Sequence[Variable], sample: Sample) -> Array:
    """The (sieve size, m) coefficients of its smooth functions of exogenous variables alone.

    A basis does not say which those are, so they are found by trial: the null space of the change
    in the sieve's values, at some points, when only the other variables move.
    """
    is_exogenous = np.array([sample.is_exogenous(variable) for variable in variables])
    smooth = len(sieve.breaks)
    size = sieve.size - len(variables) + smooth
    if not is_exogenous[:smooth].any():
        return np.zeros((sieve.size, 0))
    rng = np.random.default_rng(0)
    points = np.tile([variable.mean for variable in variables], (20 * size, 1))
    for j, edges in enumerate(sieve.breaks):
        points[:, j] = np.interp(rng.random(len(points)), np.linspace(0, 1, len(edges)), edges)
    shuffled = np.where(is_exogenous, points, rng.permutation(points))
    change = (values_at(sieve, points).toarray() - values_at(sieve, shuffled).toarray())[:, :size]
    values, vectors = np.linalg.eigh(change.T @ change)
    steady = vectors[:, values <= 1e-13 * max(values[-1], 1.0)]
    return np.pad(steady, ((0, sieve.size - size), (0, 0)))
