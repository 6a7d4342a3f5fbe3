"""What several fits of one curve each say, and where they conflict: the figures of `compare`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.fitting.control_checks import width
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.procedures.estimate import Estimate
from npivkit.questions.averages import average_for_tables
from npivkit.questions.band import Band, make_band
from npivkit.questions.intervals import Effect
from npivkit.questions.linearity import Linearity
from npivkit.questions.targets import slopes

Ranges = list[tuple[float, float]]


@attrs.frozen(eq=False)
class Reading:
    """One fit. Its bands are at points that all the fits share."""

    fit: Estimate
    linearity: Linearity | None
    curve: Band
    slope: Band | None
    average: Effect | None
    width: float  # the curve's median half-width, in standard deviations of Y
    says_nothing: bool


class Conflict(NamedTuple):
    """Two bands that share no value over some ranges of X, so that at least one of them misses."""

    what: str  # "curve" or "slope"
    names: tuple[str, str]
    ranges: Ranges


class Gap(NamedTuple):
    size: float
    x: float
    names: tuple[str, str]


def readings(
    fits: Mapping[str, tuple[Model, Linearity | None]], alpha: float
) -> dict[str, Reading]:
    # The shortest grid is a control function's, where X is discrete and has only those values.
    points = np.sort(min((model.fit.grid for model, _ in fits.values()), key=len), axis=0)
    return {name: _reading(*fit, points, alpha) for name, fit in fits.items()}


def _reading(model: Model, linearity: Linearity | None, points: Array, alpha: float) -> Reading:
    fit, slope, average = model.fit, None, None
    curve = make_band(fit, points, fit.whole_curve, alpha, "uniform")
    if fit.curve.sieve.max_deriv >= 1:
        (target,) = slopes(fit.whole_curve)
        slope = make_band(fit, points, target, alpha, "uniform")
        with contextlib.suppress(NpivError):  # a linear term may have no derivative
            average = average_for_tables(model, target, alpha)
    return Reading(fit, linearity, curve, slope, average, *width(fit, alpha))


def conflicts(found: Mapping[str, Reading]) -> Iterator[Conflict]:
    for (a, first), (b, second) in combinations(found.items(), 2):
        pairs = {"curve": (first.curve, second.curve), "slope": (first.slope, second.slope)}
        for what, (one, other) in pairs.items():
            if one and other:
                between = attrs.evolve(
                    one, lower=one.lower - other.upper, upper=one.upper - other.lower
                )
                if ranges := between.excludes_zero():
                    yield Conflict(what, (a, b), ranges)


def largest_gap(found: Mapping[str, Reading]) -> Gap:
    """Between the estimates of any two of two or more fits."""
    gaps = []
    for (a, first), (b, second) in combinations(found.items(), 2):
        distance = np.abs(first.curve.estimate - second.curve.estimate)
        gaps.append(Gap(float(distance.max()), float(first.curve.x[distance.argmax()]), (a, b)))
    return max(gaps)


def signs(slope: Band) -> dict[str, Ranges]:
    """Where the band is wholly "negative", and where "positive", if anywhere."""
    found: dict[str, Ranges] = {}
    for low, high in slope.excludes_zero():
        is_positive = slope.lower[slope.x == low][0] > 0
        found.setdefault("positive" if is_positive else "negative", []).append((low, high))
    return found
