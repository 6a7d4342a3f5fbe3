"""The functions of the instruments that a first stage may use, and the pass that sums them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from npivkit.engine.moments import Moments, collect
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve
from npivkit.kernel.variable import Variable

SCORE_NODES, FARTHEST_SCORE = 71, 3.5
SEGMENTS = (1, 2, 4, 8)
BUCKETS = 2**14


@attrs.frozen(eq=False)
class NormalScores:
    """Phi^-1 of a variable's mid-rank at some quantiles, joined by lines, and flat beyond them."""

    values: Array
    scores: Array

    @classmethod
    def of(cls, variable: Variable, nobs: int, farthest: float = FARTHEST_SCORE) -> NormalScores:
        farthest = min(farthest, -ndtri(1 / nobs))
        values = np.unique(variable.quantile(ndtr(np.linspace(-farthest, farthest, SCORE_NODES))))
        ends = np.array([variable.ordered.searchsorted(values, side) for side in ("left", "right")])
        if variable.ranks is not None:
            ends = np.append(0, variable.ranks)[ends]
        return cls(values, ndtri(ends.mean(axis=0) / nobs))

    def __call__(self, x: Array) -> Array:
        """`np.interp`, whose binary search is slow on shuffled rows. A table spares most."""
        values = self.values
        if len(x) < BUCKETS or len(values) < 2:
            return np.asarray(np.interp(x, values, self.scores))
        x, scale = x.clip(values[0], values[-1]), BUCKETS / (values[-1] - values[0])
        nodes_in = np.bincount(((values - values[0]) * scale).astype(np.intp))
        table = np.where(nodes_in > 0, -1, np.cumsum(nodes_in) - 1)
        cells = table.take(((x - values[0]) * scale).astype(np.intp))
        unsure = np.flatnonzero(cells < 0)  # these share a bucket with a node
        cells[unsure] = values.searchsorted(x[unsure], side="right") - 1
        slopes = np.append(np.diff(self.scores) / np.diff(values), 0.0)
        scores: Array = slopes.take(cells) * (x - values.take(cells)) + self.scores.take(cells)
        return scores


class Feature(NamedTuple):
    """One function of a row. t is a variable's normal score, or its value if it has none.

    Here a score is always a normal score, and never the sandwich's.
    """

    # "value", standardised; "score", t; "power", t^`shape`; "bend", the cube of t's distance past
    # the knot `shape`; and for two variables, "value product" and "score product".
    kind: str
    axes: tuple[int, ...]  # the positions of its variables
    shape: float = 0.0
    segments: int = 0  # of the coarsest cubic spline in t that needs it, if any does


@attrs.frozen(eq=False, kw_only=True)
class Features(Sieve):
    """A constant, and then the features. The engine adds the linear terms."""

    means: Array
    scales: Array
    scores: Sequence[NormalScores | None]  # for each variable
    features: Sequence[Feature]

    @classmethod
    def of(
        cls,
        variables: Sequence[Variable],
        scores: Sequence[NormalScores | None] = (),
        extra: Sequence[Feature] = (),
    ) -> Features:
        """Each variable's value, and any `extra` features."""
        features = [*(Feature("value", (j,)) for j in range(len(variables))), *extra]
        return cls(
            means=np.array([variable.mean for variable in variables]),
            scales=np.array([variable.scale or 1.0 for variable in variables]),
            scores=scores,
            features=features,
            dim=1 + len(features),
            resolution=1,
            breaks=tuple(np.array([v.minimum, v.maximum]) for v in variables),
            description="the instruments as typed",
        )

    def evaluate(self, x: Array, deriv: tuple[int, ...]) -> Array:
        result = np.empty((self.size, len(x)))
        result[0] = 1.0
        for row, values in zip(result[1:], self.each(x), strict=True):
            row[:] = values
        return result.T

    def each(self, x: Array) -> Iterator[Array]:
        """Each feature at the (rows, variables) points `x`."""
        values = (x.T - self.means[:, None]) / self.scales[:, None]
        t = list(values)
        of_scores = [f for f in self.features if f.kind not in ("value", "value product")]
        for j in {j for feature in of_scores for j in feature.axes}:
            if scores := self.scores[j]:
                t[j] = scores(x[:, j])
        for kind, axes, shape, _ in self.features:
            first, last = axes[0], axes[-1]
            if kind == "value":
                yield values[first]
            elif kind == "value product":
                yield values[first] * values[last]
            elif kind == "score":
                yield t[first]
            elif kind == "score product":
                yield t[first] * t[last]
            elif kind == "power":
                yield t[first] * t[first] * (t[first] if shape == 3 else 1.0)
            else:
                # Each bend faces the nearer tail, which keeps it far from the cubics.
                past = np.maximum(t[first] - shape if shape > 0 else shape - t[first], 0.0)
                yield past * past * past

    def smooth_part(self) -> Features:
        return self


def spline_features(
    axis: int, variable: Variable, scores: NormalScores, most: int
) -> list[Feature]:
    """Cubic splines in a variable's scores, with quantile knots, up to `most` segments.

    With no segments, the score stands alone.
    """
    features = [Feature("score", (axis,), 1, 1)]
    features += [Feature("power", (axis,), power, 1) for power in (2, 3) if most]
    for segments in (count for count in SEGMENTS if 1 < count <= most):
        new_knots = scores(variable.quantile(np.arange(1, segments, 2) / segments))
        features += [Feature("bend", (axis,), knot, segments) for knot in new_knots.tolist()]
    return features


def product_features(axes: Sequence[int]) -> list[Feature]:
    pairs = list(itertools.combinations(axes, 2))
    return [Feature(kind, pair) for kind in ("value product", "score product") for pair in pairs]


def feature_moments(
    sample: Sample, targets: Sequence[Variable], variables: Sequence[Variable], features: Features
) -> tuple[Moments, Array]:
    """One pass, for the regressions of `targets` on features and linear terms.

    Args:
        variables: Those that the features use, and then the linear terms.

    Returns:
        The moments, and the (columns of B, m) functions as `Regression.of` takes them: the
        constant, the features, and then the linear terms.
    """
    on_instruments = attrs.evolve(
        sample, regressors=tuple(variables), instruments=None, has_placeholder=False
    )
    moments = collect([Rung(features, features)], on_instruments, targets)
    embedding = moments.columns.regressors.embeddings[0]
    return moments, (embedding.toarray() if sparse.issparse(embedding) else embedding).T
