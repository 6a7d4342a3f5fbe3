"""Scores summed within clusters, whose rows may lie in different blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine.rows import add
from npivkit.kernel.arrays import Array


@attrs.frozen(eq=False)
class ClusterSums:
    """A partial result: `function` summed over complete clusters, and the sums of the others.

    A cluster is handed to `function` as soon as all its rows are seen. With rows in cluster
    order, memory therefore does not grow with the number of clusters.
    """

    function: Callable[[Array, Array], Array]
    total: Any  # None until a cluster is complete
    codes: Array  # (clusters,): those that are not yet complete
    counts: Array  # (clusters, 2): rows seen, and rows in all
    sums: Array  # (clusters, D)

    @classmethod
    def of(
        cls,
        function: Callable[[Array, Array], Array],
        codes: Array,
        seen: Array,
        sizes: Array,
        sums: Array,
    ) -> ClusterSums:
        """The partial result of one block, which meets m clusters.

        Args:
            function: Takes the codes and the summed scores of clusters that are complete.
            codes: (m,), the clusters that the block meets.
            seen: (m,), how many rows of each it holds.
            sizes: How many rows each cluster of the whole sample has.
            sums: (m, D), the block's scores, summed within those clusters.
        """
        return cls(function, None, codes, np.column_stack([seen, sizes[codes]]), sums)._settled()

    def __add__(self, other: ClusterSums) -> ClusterSums:
        return ClusterSums(
            self.function,
            add(self.total, other.total),
            np.concatenate([self.codes, other.codes]),
            np.vstack([self.counts, other.counts]),
            np.vstack([self.sums, other.sums]),
        )._merged()

    def _merged(self) -> ClusterSums:
        """With the entries of each cluster added into one."""
        codes, first, group = np.unique(self.codes, return_index=True, return_inverse=True)
        entries = len(group)
        membership = sparse.csc_array(
            (np.ones(entries, int), group, np.arange(entries + 1)), shape=(len(codes), entries)
        )
        counts = np.column_stack([membership @ self.counts[:, 0], self.counts[first, 1]])
        return ClusterSums(
            self.function, self.total, codes, counts, membership @ self.sums
        )._settled()

    def _settled(self) -> ClusterSums:
        """With the complete clusters handed to `function`, and dropped."""
        done = self.counts[:, 0] == self.counts[:, 1]
        if not done.any():
            return self
        total = add(self.total, self.function(self.codes[done], self.sums[done]))
        return ClusterSums(
            self.function, total, self.codes[~done], self.counts[~done], self.sums[~done]
        )
