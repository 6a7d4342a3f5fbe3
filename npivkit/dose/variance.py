"""From each unit's influence on an estimate to its standard error and degrees of freedom."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np
from scipy.special import stdtr, stdtrit

from npivkit.engine.sandwich import corrected_residuals
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.questions.intervals import Effect

LONE = 1.5  # effective units; with fewer, the noise of one is nearly all there is
MOST_UNSEEN = 0.2  # of a variance. A 95% interval that lacks so much misses 8% of the time


@attrs.frozen(eq=False)
class Influence:
    """An estimate's error, as a sum over the panel's clusters. With none, each unit is one."""

    scores: Array  # (clusters,): the squares add up to the variance
    # (clusters,): what each square would be in the mean, if all errors were independent and had a
    # variance of one over the weight. Unlike the scores, these are not noisy.
    expected: Array
    # The part of their total that no score shows, since the units behind it are fitted exactly.
    unseen: float = 0.0

    def __add__(self, other: Influence) -> Influence:
        return Influence(
            self.scores + other.scores, self.expected + other.expected, self.unseen + other.unseen
        )

    @property
    def se(self) -> float:
        return float(np.linalg.norm(self.scores))

    @cached_property
    def effective_units(self) -> float:
        """The number of equal clusters that the variance rests on, after Satterthwaite."""
        return float(self.expected.sum() ** 2 / (self.expected @ self.expected))

    @property
    def freedom(self) -> float:
        return max(self.effective_units - 1, 1.0)

    @property
    def observed_freedom(self) -> float:
        """Satterthwaite's figure from the scores, whose fourth powers show the variance's noise."""
        squares = self.scores**2
        fourths = float(squares @ squares)
        return 2 * float(squares.sum()) ** 2 / fourths if fourths else math.inf

    @property
    def unseen_share(self) -> float:
        return self.unseen / float(self.expected.sum())


@attrs.frozen(eq=False)
class Variance:
    """The kind of variance, with the panel's clusters."""

    vcov: Vcov
    clusters: Array | None  # (units,)
    count: int  # of clusters, or else of units

    @classmethod
    def of(cls, kind: str, clusters: Array | None, units: int) -> Variance:
        return cls(Vcov(kind), clusters, units if clusters is None else int(clusters.max()) + 1)

    def corrected(self, z: Array, residuals: Array, units: Array | slice) -> Array:
        """The residuals of some regressions on the same units, as HC2 and HC3 scale them.

        Args:
            z: (regressions, rank, units), the root of each hat matrix.
            residuals: (regressions, units), times the roots of the weights.
            units: Their positions in the panel.
        """
        return self._scaled(z, residuals, units, self.vcov.power) if self.vcov.power else residuals

    def fitted_exactly(self, z: Array, values: Array, units: Array | slice) -> Array:
        """The part of `values` in which a unit or cluster has a leverage of one, and no residual.

        The arguments are as in `corrected`.
        """
        return np.asarray(values - self._scaled(z, values, units, 0.0))

    def influence(self, units: Array | slice, scores: Array, expected: Array) -> Influence:
        """From the two arrays of `Influence` for some units, to those for all clusters."""
        if self.vcov.kind == "HC1":
            scores = scores * math.sqrt(self.count / (self.count - 1))
        return Influence(self.summed(units, scores), self.summed(units, expected))

    def of_mean(self, units: Array, weights: Array, values: Array) -> Influence:
        """That of a weighted mean over these units: s (value - mean), where s is a unit's share."""
        total = weights.sum()
        z, deviations = np.sqrt(weights / total), values - weights @ values / total
        (corrected,) = self.corrected(z[None, None], (z * deviations)[None], units)
        return self.influence(units, z * corrected, z**2 / total)

    def freedom(self, influence: Influence) -> float:
        """Of Student's t in an interval. As in any fit, only HC2 and HC3 use it."""
        return influence.freedom if self.vcov.power else math.inf

    def effect(self, estimate: float, influence: Influence, alpha: float) -> Effect:
        se, freedom = influence.se, self.freedom(influence)
        margin = float(stdtrit(freedom, 1 - alpha / 2)) * se
        pvalue = 2 * float(stdtr(freedom, -abs(estimate) / se)) if se else float(estimate == 0)
        return Effect(estimate, se, estimate - margin, estimate + margin, pvalue)

    def summed(self, units: Array | slice, values: Array) -> Array:
        """(clusters,), from a value for each of these units."""
        if self.clusters is not None:
            return np.bincount(self.clusters[units], values, self.count)
        sums = np.zeros(self.count)
        sums[units] = values
        return sums

    def _scaled(self, z: Array, values: Array, units: Array | slice, power: float) -> Array:
        codes = None
        if self.clusters is not None:  # each regression's clusters are apart from the others'
            codes = (self.clusters[units] + self.count * np.arange(len(z))[:, None]).ravel()
        rows = z.swapaxes(1, 2).reshape(values.size, -1)
        return corrected_residuals(rows, values.ravel(), codes, power).reshape(values.shape)
