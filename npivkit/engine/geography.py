"""Places on the Earth, and sums over the pairs of them that lie within a cutoff."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from scipy.spatial import KDTree, distance

from npivkit.engine.rows import add
from npivkit.engine.runtime import Workers
from npivkit.kernel.arrays import Array

EARTH_RADIUS = 6_371.0  # kilometres
PATCH = 128  # places, at most
MOST_KEPT = 2**25  # weights: 270 MB
SURVEYED = 4096  # places


@attrs.define
class _Kept:
    """Some patches' `Places._weights`, and how many numbers those hold."""

    by_patch: dict[int, tuple[Array, Array]] = attrs.field(factory=dict)
    entries: int = 0


# A fit and its summary ask for a dozen variances. Only the latest places keep their weights.
_latest: WeakKeyDictionary[Places, _Kept] = WeakKeyDictionary()


@attrs.frozen(eq=False)
class Places:
    """Places on the Earth, with Conley's kernel k between them.

    They are kept as points in space, so that neither the date line nor a pole is an edge. Sums go
    patch by patch, and a pair of places is met once, in the earlier of their patches.
    """

    points: Array  # (places, 3), on the unit sphere
    cutoff: float  # kilometres along a great circle
    is_uniform: bool  # or else the weights are Bartlett's
    workers: Workers

    @classmethod
    def of(
        cls, latitudes: Array, longitudes: Array, cutoff: float, is_uniform: bool, workers: Workers
    ) -> Places:
        """From (places,) latitudes and longitudes in degrees, and a cutoff in kilometres."""
        north, east = np.radians(latitudes), np.radians(longitudes)
        points = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return cls(np.column_stack(points), cutoff, is_uniform, workers)

    @cached_property
    def patches(self) -> list[Array]:
        """The places, in groups that lie close together. So do groups that follow each other."""
        return _halved(self.points, np.arange(len(self.points)))

    def near(self, patch: int) -> Array:
        """A patch's places, and then those of later patches that may lie within their cutoff."""
        own = self.patches[patch]
        low, high = self.points[own].min(axis=0), self.points[own].max(axis=0)
        radius = np.linalg.norm(high - low) / 2 + self._reach
        codes = np.array(self._tree.query_ball_point((low + high) / 2, radius), np.intp)
        codes = codes[self._patch_of[codes] > patch]
        from_box = self.points[codes] - self.points[codes].clip(low, high)
        return np.concatenate([own, codes[np.linalg.norm(from_box, axis=1) <= self._reach]])

    @cached_property
    def neighbours(self) -> float:
        """How many other places lie within the cutoff of one, on average."""

        def pairs(patch: int) -> int:
            weights = self._weights(patch)[1]
            return int(2 * np.count_nonzero(weights) - np.count_nonzero(weights[:, : len(weights)]))

        total = sum(self.workers.map(pairs, range(len(self.patches)), "neighbours"))
        return total / len(self.points) - 1

    def share_within_cutoff(self) -> float:
        """Of all pairs of places. Among very many, it is that of some, spread evenly among them."""
        count = min(len(self.points), SURVEYED)
        spread = np.linspace(0, len(self.points) - 1, count).round().astype(np.intp)
        tree = KDTree(self.points[np.concatenate(self.patches)[spread]])
        return float((tree.count_neighbors(tree, self._reach) / count - 1) / (count - 1))

    def weighted_products(
        self, values: Sequence[Array], patches: range | None = None, codes: Array | None = None
    ) -> tuple[Array, ...]:
        """For each (places, D) array of values v, the sum of k_ij v_i v_j' over all i and j.

        Args:
            patches: Take only the pairs that are met in these.
            codes: The places that the values are of, rising, if not all. They must hold every
                place that is `near` those patches.
        """

        def of_patch(patch: int) -> tuple[Array, ...]:
            near, weights = self._weights(patch)
            rows = near if codes is None else np.searchsorted(codes, near)
            return tuple(v[rows[: len(weights)]].T @ (weights @ v[rows]) for v in values)

        every = range(len(self.patches)) if patches is None else patches
        halves = reduce(add, self.workers.map(of_patch, every, "neighbours"))
        return tuple(half + half.T for half in halves)

    def _weights(self, patch: int) -> tuple[Array, Array]:
        """The places `near` a patch, and the (own, near) weights k.

        Those between its own places are halved, since each such pair stands there twice.
        """
        if (kept := _latest.get(self)) is None:
            _latest.clear()
            kept = _latest[self] = _Kept()
        if known := kept.by_patch.get(patch):
            return known
        own, near = self.patches[patch], self.near(patch)
        chords = distance.cdist(self.points[own], self.points[near])
        shares = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1)) / self.cutoff
        weights = np.asarray(shares <= 1 if self.is_uniform else np.maximum(1 - shares, 0), float)
        weights[:, : len(own)] /= 2
        if kept.entries + weights.size <= MOST_KEPT:
            kept.entries += weights.size
            kept.by_patch[patch] = near, weights
        return near, weights

    @cached_property
    def _patch_of(self) -> Array:
        """Each place's patch."""
        numbers = np.empty(len(self.points), np.intp)
        for patch, own in enumerate(self.patches):
            numbers[own] = patch
        return numbers

    @cached_property
    def _tree(self) -> Any:
        return KDTree(self.points)

    @property
    def _reach(self) -> float:
        """The cutoff as a straight line through the Earth, and a little more for rounding."""
        return 2 * math.sin(min(self.cutoff / EARTH_RADIUS, math.pi) / 2) + 1e-14


def _halved(points: Array, codes: Array) -> list[Array]:
    """These places, cut in two across their longest side until each part is a patch."""
    if len(codes) <= PATCH:
        return [codes]
    own, middle = points[codes], len(codes) // 2
    codes = codes[np.argpartition(own[:, np.ptp(own, axis=0).argmax()], middle)]
    return [*_halved(points, codes[:middle]), *_halved(points, codes[middle:])]
