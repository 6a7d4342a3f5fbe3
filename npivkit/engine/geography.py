"""Places on the Earth, and sums over the pairs of them that lie within a cutoff."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy.spatial import KDTree

from npivkit.kernel.arrays import Array

EARTH_RADIUS = 6_371.0  # kilometres
PLACES_AT_ONCE = 256


@attrs.frozen(eq=False)
class Places:
    """Places on the Earth, with Conley's kernel k between them.

    They are kept as points in space, so that neither the date line nor a pole is an edge.
    """

    points: Array  # (places, 3), on the unit sphere
    cutoff: float  # kilometres along a great circle
    is_uniform: bool  # or else the weights are Bartlett's

    @classmethod
    def of(cls, latitudes: Array, longitudes: Array, cutoff: float, is_uniform: bool) -> Places:
        """From (places,) latitudes and longitudes in degrees, and a cutoff in kilometres."""
        north, east = np.radians(latitudes), np.radians(longitudes)
        points = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return cls(np.column_stack(points), cutoff, is_uniform)

    def take(self, codes: Array) -> Places:
        return attrs.evolve(self, points=self.points[codes])

    def patches(self, size: int, among: Array | None = None) -> list[Array]:
        """All the places, or those `among` them, in groups of `size` that lie close together."""
        order = self._tree.indices
        if among is not None:
            order = order[np.isin(order, among)]
        return [order[start : start + size] for start in range(0, len(order), size)]

    def around(self, codes: Array) -> Array:
        """These places, and those within the cutoff of any of them; rising."""
        chords, _ = KDTree(self.points[codes]).query(self.points, distance_upper_bound=self._reach)
        return np.flatnonzero(np.isfinite(chords))

    @cached_property
    def neighbours(self) -> float:
        """How many other places lie within the cutoff of one, on average."""
        pairs = self._tree.count_neighbors(self._tree, self._reach)
        return float(pairs / len(self.points) - 1)

    def weighted_products(self, values: Array, among: Array | None = None) -> Array:
        """The sum of k_ij v_i v_j', for (places, D) values v, over i `among` them and all j."""
        total = np.zeros((values.shape[1],) * 2)
        for own in self.patches(PLACES_AT_ONCE, among):
            near, weights = self._weights(own)
            total += values[own].T @ (weights @ values[near])
        return total

    def _weights(self, own: Array) -> tuple[Array, Array]:
        """The places near some of these, and the (own, near) weights k."""
        pairs = KDTree(self.points[own]).sparse_distance_matrix(
            self._tree, self._reach, output_type="ndarray"
        )
        shares = 2 * EARTH_RADIUS * np.arcsin(np.minimum(pairs["v"] / 2, 1)) / self.cutoff
        near, columns = np.unique(pairs["j"], return_inverse=True)
        weights = np.zeros((len(own), len(near)))
        weights[pairs["i"], columns] = shares <= 1 if self.is_uniform else np.maximum(1 - shares, 0)
        return near, weights

    @cached_property
    def _tree(self) -> Any:
        return KDTree(self.points)

    @property
    def _reach(self) -> float:
        """The cutoff as a straight line through the Earth, and a little more for rounding."""
        return 2 * math.sin(min(self.cutoff / EARTH_RADIUS, math.pi) / 2) + 1e-14
