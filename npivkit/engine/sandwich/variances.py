"""Which variance to use, and the formulas that turn sums of scores into it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array

# For each kind, the power of 1 / (1 - leverage) that multiplies a residual.
POWERS = {"HC2": 0.5, "HC3": 1.0} | dict.fromkeys(["HC0", "HC1", "CRV1", "HAC", "Conley"], 0.0)
LEAST_FREEDOM = 3
WINDOWS_AT_ONCE = 4096


@attrs.frozen
class Vcov:
    """Which variance to use. `kind` is one of `POWERS`; clusters come with the sample."""

    kind: str = "HC0"
    lags: int = 0  # of "HAC"
    nearby: float = 0.0  # of "Conley": the other places' total weight in a typical place's variance
    is_default: bool = False  # the rule may choose it
    is_required: bool = False  # the user named it, so nothing may be left out of its leverage
    inflation: float = 1.0  # multiplies every variance; see `shortfall`

    @property
    def power(self) -> float:
        return POWERS[self.kind]

    @property
    def needs_hat(self) -> bool:
        """Whether it corrects for the parameters that were fitted."""
        return self.kind in ("HC1", "CRV1", "HC2", "HC3")

    def factor(self, sample: Sample, parameters: float) -> float:
        """What multiplies the scores of a fit with k `parameters`.

        Under HC1 and CRV1, with G units, it is the root of G / (G - 1) (n - 1) / (n - k).
        """
        squared = self.inflation
        if self.kind in ("HC1", "CRV1"):
            n, units = sample.nobs, sample.units
            squared *= units / (units - 1) * (n - 1) / max(n - parameters, 1)
        return math.sqrt(squared)

    def freedom(self, sample: Sample, parameters: float) -> float:
        """The degrees of freedom of the Student scaling, which HC2 and HC3 have."""
        spent = 1 if sample.clusterings else parameters
        return max(sample.effective_units - spent, LEAST_FREEDOM)

    def may_be_indefinite(self, sample: Sample) -> bool:
        """Whether the variance can have negative eigenvalues, not being a sum of squares."""
        return len(sample.clusterings) > 1 or self.nearby > 0

    def units(self, sample: Sample) -> float:
        """How many equal, independent sums a variance rests on.

        Each spans the lags under HAC, and a neighbourhood under Conley. Under two-way clusters,
        the noise of both ways adds up.
        """
        if len(sample.clusterings) > 1:
            first, second, both = map(len, sample.clusterings)
            return min(sample.effective_units, 1 / (1 / first + 1 / second - 1 / both))
        return sample.effective_units / (1 + self.lags + self.nearby)


def nearby(sample: Sample) -> float:
    """`Vcov.nearby`, where each place counts by the weight of its rows."""
    assert sample.places is not None and sample.cluster_weights is not None
    if not sample.places.neighbours:
        return 0.0
    weights = sample.cluster_weights / np.linalg.norm(sample.cluster_weights)
    return max(sample.places.weighted_products([weights[:, None]])[0].item() - 1, 0.0)


def over_ways(parts: Sequence[Array]) -> Array:
    """From a sum for each of `Sample.clusterings`: the only one, or V1 + V2 - V12."""
    return parts[0] if len(parts) == 1 else parts[0] + parts[1] - parts[2]


def bartlett(
    sums: Array, periods: Array, lags: int, first: float = -math.inf, stop: float = math.inf
) -> Array:
    """Newey and West's (D, D) variance: the sum of (1 - |t - s| / (lags + 1))+ v_t v_s'.

    Two periods j apart share lags + 1 - j of the windows of lags + 1 periods, which is Bartlett's
    weight. So this adds up the outer product of each window's sum, whatever the lags.

    Args:
        sums: (periods, D), the scores v_t summed within each period.
        periods: (periods,), their numbers. A number that is absent is a gap.
        first, stop: Only windows that start in this range count, so that batches add up.
    """
    order = np.argsort(periods)
    periods, running = periods[order], np.zeros((len(sums) + 1, sums.shape[1]))
    np.cumsum(sums[order], axis=0, out=running[1:])
    # A window's sum changes only where a period enters or leaves it.
    changes = np.concatenate([periods - lags, periods + 1])
    starts = np.unique(np.clip(changes, max(first, changes.min()), min(stop, changes.max())))
    low, high = np.searchsorted(periods, [starts[:-1], starts[:-1] + lags + 1])
    roots, total = np.sqrt(np.diff(starts) / (lags + 1)), np.zeros((sums.shape[1],) * 2)
    for own in (slice(j, j + WINDOWS_AT_ONCE) for j in range(0, len(roots), WINDOWS_AT_ONCE)):
        windows = (running[high[own]] - running[low[own]]) * roots[own, None]
        total += windows.T @ windows
    return total
