"""Which variance to use, and the formulas that turn sums of scores into it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array

# For each kind, the power of 1 / (1 - leverage) that multiplies a residual.
POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "HAC": 0.0}
LEAST_FREEDOM = 3


@attrs.frozen
class Vcov:
    kind: str = "HC0"
    lags: int = 0  # of "HAC"
    is_default: bool = False  # the rule may choose it
    is_required: bool = False  # the user named it, so nothing may be left out of its leverage

    @property
    def power(self) -> float:
        return POWERS[self.kind]

    def factor(self, sample: Sample, parameters: float) -> float:
        """What multiplies the scores. Only HC1 has one."""
        if self.kind != "HC1":
            return 1.0
        n, units = sample.nobs, sample.units
        return math.sqrt(units / (units - 1) * (n - 1) / max(n - parameters, 1))

    def freedom(self, sample: Sample, parameters: float) -> float:
        """The degrees of freedom of the Student scaling, which HC2 and HC3 have."""
        if not self.power:
            return math.inf
        spent = 1 if sample.clusterings else parameters
        return max(sample.effective_units - spent, LEAST_FREEDOM)


def two_way(parts: Sequence[Array]) -> Array:
    """V1 + V2 - V12, less its negative eigenvalues. Scaling first keeps units out of it."""
    first, second, both = parts
    variances = (first + second).diagonal()
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh((first + second - both) / scale / scale[:, None])
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    result: Array = root @ root.T
    return result


def bartlett(sums: Array, periods: Array, lags: int) -> Array:
    """The long-run variance of the (periods, length) sums. A missing period is a gap."""
    order = np.argsort(periods)
    sums, periods = sums[order], periods[order]
    smoothed = sums / 2
    for step in range(1, min(lags, len(periods) - 1) + 1):
        distance = periods[step:] - periods[:-step]
        smoothed[step:] += np.maximum(1 - distance / (lags + 1), 0.0)[:, None] * sums[:-step]
    half: Array = sums.T @ smoothed
    return half + half.T
