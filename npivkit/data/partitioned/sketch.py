"""Quantiles of data that are never all in one place."""

from __future__ import annotations

import attrs
import numpy as np

from npivkit.kernel.arrays import Array

SIZE = 2**15


@attrs.frozen(eq=False)
class Sketch:
    """Sorted values, each with the number of rows at or below it.

    It is exact up to `SIZE` distinct values. Past that, each thinning moves a rank by at most
    1 / `SIZE` of the rows, and the least and greatest values always stay.
    """

    values: Array
    ranks: Array

    @classmethod
    def of(cls, values: Array) -> Sketch:
        distinct, counts = np.unique(values, return_counts=True)
        return cls._thinned(distinct, np.cumsum(counts))

    def __add__(self, other: Sketch) -> Sketch:
        values = np.union1d(self.values, other.values)
        return self._thinned(values, self._rank_of(values) + other._rank_of(values))

    def _rank_of(self, values: Array) -> Array:
        ranks: Array = np.append(0, self.ranks)[np.searchsorted(self.values, values, side="right")]
        return ranks

    @classmethod
    def _thinned(cls, values: Array, ranks: Array) -> Sketch:
        if len(values) <= SIZE:
            return cls(values, ranks)
        kept = np.unique(np.searchsorted(ranks, np.linspace(0, ranks[-1], SIZE + 1)))
        return cls(values[kept], ranks[kept])
