"""What several fits of one curve each say, and where they conflict: the figures of `compare`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.diagnostics.instruments import may_be_irrelevant
from npivkit.engine.linalg import TOLERANCE
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import Note
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.questions.answers import slope_at
from npivkit.questions.band import Band, make_band
from npivkit.questions.intervals import Effect
from npivkit.questions.linearity import Linearity
from npivkit.questions.shared.targets import slopes

Ranges = list[tuple[float, float]]


class Width(NamedTuple):
    half: float  # the band's median half-width, in standard deviations of Y net of any controls
    says_nothing: bool  # that is over one, and the band admits a constant


@attrs.frozen(eq=False)
class Reading:
    """One fit. Its bands are at points that all the fits share."""

    fit: Estimate
    notes: tuple[Note, ...]
    linearity: Linearity | None
    curve: Band
    slope: Band | None
    average: Effect | None
    width: Width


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
    fit = model.fit
    curve = make_band(fit, points, fit.whole_curve, alpha, "uniform")
    slope, average = slope_at(model, points, slopes(fit.whole_curve)[0], alpha)
    return Reading(fit, model.notes, linearity, curve, slope, average, width(fit, alpha))


def width(fit: Estimate, alpha: float) -> Width:
    band = make_band(fit, None, fit.whole_curve, alpha, "uniform")
    half = float(np.median(band.upper - band.lower)) / 2 / _net_spread(fit)
    return Width(half, half > 1 and band.admits("constant"))


def _net_spread(fit: Estimate) -> float:
    """What controls and effects explain of Y is no part of the curve, so it cannot be its scale."""
    sample, moments = fit.sample, fit.system.joint
    gram, y = moments.whole_gram, moments.columns.outcome
    controls = moments.columns.linear_terms([v for v in sample.linear if sample.is_exogenous(v)])
    factor, products = moments.least_squares_on(controls)
    share = (gram[y, y] - np.sum(factor.whiten(products[:, y]) ** 2)) / sample.nobs
    return sample.unit * (math.sqrt(share) if share > TOLERANCE else 1.0)


def lacks_instruments(fit: Estimate) -> bool:
    """Whether it warns that they may be irrelevant, and a 5% test finds no first stage either."""
    pairs = zip(fit.typed_strengths, method_of(fit).strengths(fit), strict=True)
    return len(fit.sample.endogenous) == 1 and all(
        may_be_irrelevant(typed, sieve) and typed.pvalue >= 0.05 for typed, sieve in pairs
    )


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
