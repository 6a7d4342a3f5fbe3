"""The second pass, and the one way to a variance: describe a `Score`, and ask a `Sandwich`.

Nothing outside this package corrects a residual, sums within clusters or weighs a lag or a
neighbour. Nor does anything else allow for a control function's first stage.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from npivkit.engine.geography import Places
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import batches, passes
from npivkit.engine.sandwich.definite import nearest_definite
from npivkit.engine.sandwich.first_stage import with_first_stage
from npivkit.engine.sandwich.leverage import corrected_residuals
from npivkit.engine.sandwich.stack import Stack, parameters
from npivkit.engine.sandwich.terms import Score
from npivkit.engine.sandwich.variances import Vcov, bartlett, over_ways
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError

__all__ = ["Sandwich", "corrected_residuals", "joint_covariance"]


@attrs.frozen(eq=False)
class Sandwich:
    """Variances of sums of scores, under a sample's weights, clusters and effects, and a `vcov`."""

    moments: Moments
    sample: Sample
    vcov: Vcov

    def covariances(
        self, groups: Sequence[Sequence[Score]], *, definite: bool = True
    ) -> list[Array]:
        """For each group of scores, the (D, D) variance of their sum over the rows: one pass.

        D is the total length of the group's scores. The block of any one score does not depend
        on the others.

        Args:
            definite: Remove the negative eigenvalues that two-way clusters and Conley can give. A
                test that inverts nothing is better off without, since the removal adds variance.
        """
        stacks = self._stacks(groups)
        sample, moments = self.sample, self.moments
        if sample.periods is not None:
            return batches.long_run(stacks, moments, sample, self.vcov.lags)
        if sample.places is not None:
            totals = zip(batches.spatial(stacks, moments, sample), groups, strict=True)
            return [
                nearest_definite(matrix, alone, scores) if definite else matrix
                for (matrix, alone), scores in totals
            ]
        found = []
        by_way = batches.by_clustering(stacks, moments, sample)
        for scores, parts in zip(groups, by_way, strict=True):
            if len(parts) > 1 and definite:
                variances = (parts[0] + parts[1]).diagonal()
                found.append(nearest_definite(over_ways(parts), variances, scores))
            else:
                found.append(over_ways(parts))
        return found

    def sum_over_units(
        self, scores: Sequence[Score], function: Callable[[Array, Array], Array]
    ) -> Array:
        """Add up `function(units, their (m, D) scores)`: one pass. A unit is a row or a cluster."""
        if not self.sample.has_independent_units:
            raise NpivError(
                "Two-way clusters, HAC and Conley give a covariance, but no independent units to "
                'give multipliers to. Use `bootstrap="gaussian"`, the default.'
            )
        return passes.sum_over_units(self._stacks([scores])[0], self.moments, self.sample, function)

    def freedom(self, score: Score) -> float:
        """The degrees of freedom of Student's t for this score. Only HC2 and HC3 have any."""
        if not self.vcov.power:
            return math.inf
        return self.vcov.freedom(self.sample, self._parameters(score))

    def ceiling(self, score: Score) -> float:
        """About the largest Wald statistic that the score can give, however false its null.

        The variance is not centred. If each of G units has the same score m, the sum is G m and
        its variance G m^2, so the statistic is G. Whatever raises the variance lowers that.
        """
        sample, vcov, dummies = self.sample, self.vcov, self.moments.dummies
        fitted = self._parameters(score) if vcov.needs_hat else 0.0
        ceiling = vcov.units(sample) / vcov.factor(sample, fitted) ** 2
        if vcov.power:
            # A unit's leverage is about its share of the sample, plus the effects' share.
            effects = 0
            if dummies:
                effects = dummies.root.shape[1] if sample.clusterings else dummies.rank
            left = (1 - 1 / sample.effective_units) * (1 - effects / sample.nobs)
            ceiling *= left ** (2 * vcov.power)
        return ceiling

    def _parameters(self, score: Score) -> float:
        """The most parameters behind any of the score's residuals, with any generated controls."""
        own = max((parameters(u, self.moments, self.vcov) for u in score.residuals), default=1.0)
        partialled = self.moments.partialled
        return own + (partialled.controls.shape[1] if partialled else 0)

    def _stacks(self, groups: Sequence[Sequence[Score]]) -> list[Stack]:
        context = (self.moments, self.sample, self.vcov)
        whole = with_first_stage([score for scores in groups for score in scores], *context)
        return [Stack.of(whole[own], *context) for own in consecutive(map(len, groups))]


def joint_covariance(
    sandwiches: Sequence[Sandwich],
    scores: Sequence[Score],
    codes: Sequence[Sequence[Array]],
    periods: Array | None,
    places: Places | None,
) -> Array:
    """The (D, D) variance of scores from samples that share clusters: a pass over each sample.

    Under HAC, Conley and two-way clusters, the result may have negative eigenvalues.

    Args:
        sandwiches, scores: One for each sample.
        codes: For each sample and each of its clusterings, where its clusters stand among those
            of all the samples.
        periods: Under HAC, the number of each of all the samples' periods.
        places: Under Conley, all the samples' places.
    """
    sums = [
        passes.cluster_sums(one._stacks([[score]]), one.moments, one.sample, max(map(len, own)))[0]
        for one, score, own in zip(sandwiches, scores, codes, strict=True)
    ]
    slots = consecutive(score.length for score in scores)
    parts: list[Array] = []
    for way in range(len(sums[0])):
        count = 1 + max(own[way].max() for own in codes)
        side_by_side = np.zeros((count, slots[-1].stop))
        for own_codes, own_sums, slot in zip(codes, sums, slots, strict=True):
            side_by_side[own_codes[way], slot] = own_sums[way]
        if places is not None:
            parts.extend(places.weighted_products([side_by_side]))
        elif periods is None:
            parts.append(side_by_side.T @ side_by_side)
        else:
            parts.append(bartlett(side_by_side, periods, max(s.vcov.lags for s in sandwiches)))
    joint = over_ways(parts)
    # A shared shock cancels only under one lag length. But a short sample beside a long one
    # shares little with it, and could not bear its lags.
    if periods is not None and not _mostly_overlap([periods[own[0]] for own in codes]):
        for one, (by_period,), slot in zip(sandwiches, sums, slots, strict=True):
            assert one.sample.periods is not None
            joint[slot, slot] = bartlett(by_period, one.sample.periods, one.vcov.lags)
    return joint


def _mostly_overlap(periods: Sequence[Array]) -> bool:
    """Whether the time that all the samples span is at least half of the time that any does."""
    starts, ends = [own.min() for own in periods], [own.max() for own in periods]
    return bool(2 * (min(ends) - max(starts)) >= max(ends) - min(starts))
