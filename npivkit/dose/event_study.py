"""The level and the slope at each horizon: steps 1 to 5 for it alone, and step 6 with a line."""

import math
from typing import NamedTuple

import numpy as np

from npivkit.data.progress import track
from npivkit.dose.gaps import Gaps, gaps_of, own_controls
from npivkit.dose.notes import CohortsLeftOut
from npivkit.dose.panel import SAME_DOSE, Panel
from npivkit.dose.trends import UnpredictableError
from npivkit.dose.variance import LONE, MOST_UNSEEN, Variance
from npivkit.dose.windows import window_of
from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import warn
from npivkit.text.lists import joined


class Quantity(NamedTuple):
    """A level or a slope. One whose noise cannot be measured has no degrees of freedom."""

    estimate: float = math.nan
    freedom: float = math.nan
    scores: Array | float = 0.0  # (clusters,)


class EventStudy(NamedTuple):
    """Arrays of shape (2, horizons, ...) have the levels above the slopes."""

    horizons: Array  # rising, without the base
    units: Array  # (horizons,): the treated units behind each
    cohorts: Array
    estimates: Array  # (2, horizons), or NaN
    freedom: Array  # (2, horizons), or NaN
    scores: Array  # (2, horizons, clusters)

    @property
    def se(self) -> Array:
        norms = np.sqrt(np.einsum("qhc,qhc->qh", self.scores, self.scores))
        return np.where(np.isnan(self.freedom), np.nan, norms)


def event_study(panel: Panel, doses: Array, variance: Variance, progress: bool) -> EventStudy:
    """`doses` has one for each of the panel's units, after any transform."""
    base, starts = panel.base_horizon, [cohort.start for cohort in panel.cohorts]
    every = [e for e in range(-max(starts), len(panel.periods) - min(starts)) if e != base]
    estimates, freedom = np.empty((2, 2, len(every)))
    scores = np.empty((2, len(every), variance.count))
    counts: list[tuple[int, int, int]] = []
    refused = {}
    for horizon in track(every, len(every), "horizons", progress):
        try:
            gaps = gaps_of(panel, window_of(panel, [horizon]), variance)
        except UnpredictableError as error:
            refused[horizon] = error.cause
            continue
        if gaps is None:
            continue
        for row, one in enumerate([_level(gaps), _slope(panel, gaps, doses[gaps.units], variance)]):
            place = (row, len(counts))
            estimates[place], freedom[place], scores[place] = one
        counts.append((horizon, len(gaps.units), len(gaps.cohorts)))
    if refused:
        headline = f"`by_horizon()` leaves out the horizons {joined(map(str, refused))}."
        warn(CohortsLeftOut(headline, next(iter(refused.values()))))
    (horizons, units, cohorts), found = np.array(counts).T, slice(len(counts))
    return EventStudy(
        horizons, units, cohorts, estimates[:, found], freedom[:, found], scores[:, found]
    )


def _level(gaps: Gaps) -> Quantity:
    if gaps.of_comparisons is None:
        return Quantity()
    if gaps.has_lone_side or gaps.influence.unseen_share > MOST_UNSEEN:
        return Quantity(gaps.overall)
    return Quantity(gaps.overall, gaps.influence.freedom, gaps.influence.scores)


def _slope(panel: Panel, gaps: Gaps, doses: Array, variance: Variance) -> Quantity:
    """That of a line in the dose, beside each cohort's own intercept and slopes on the controls."""
    roots, runs = np.sqrt(gaps.weights), gaps.runs
    x, y = doses * roots, gaps.values * roots
    bases, whole = _cohort_bases(panel, gaps, roots), x @ x
    for net in (x, y):
        net -= np.einsum("ki,ki->i", bases, runs.repeated(runs.sums(bases * net)))
    if not (squares := x @ x) > SAME_DOSE**2 * whole:
        return Quantity()
    slope = float(x @ y / squares)

    # Without clusters only each unit's own leverage is read, so the cohorts can share their rows.
    if variance.clusters is not None and variance.vcov.power:
        is_member = runs.repeated(np.eye(len(runs.sizes), dtype=bool))
        bases = (is_member[:, None] * bases).reshape(-1, len(x))
    z = np.concatenate([bases, x[None] / math.sqrt(squares)])
    (residuals,) = variance.corrected(z[None], (y - slope * x)[None], gaps.units)
    influence = variance.influence(gaps.units, x * residuals / squares, (x / squares) ** 2)
    parameters = round(np.vdot(z, z))  # the trace of the hat matrix
    if len(x) == parameters:
        return Quantity(slope)
    if influence.effective_units < LONE:
        unseen = variance.fitted_exactly(z[None], x[None], gaps.units)
        if np.sum(unseen**2) > MOST_UNSEEN * squares:
            return Quantity(slope)
    # A line through a curve leaves its largest residuals at the far doses, which also count
    # most. The variance then rests on fewer units than the doses alone would say.
    freedom = min(influence.freedom, influence.observed_freedom, len(x) - parameters)
    return Quantity(slope, freedom, influence.scores)


def _cohort_bases(panel: Panel, gaps: Gaps, roots: Array) -> Array:
    """(1 + controls, units). Within each cohort the rows are orthonormal, or zero, and span its
    weighted constant and controls."""
    if not panel.controls:
        return np.asarray(roots / gaps.runs.repeated(np.sqrt(gaps.runs.sums(gaps.weights))))[None]
    bases = np.zeros((len(panel.design), len(roots)))
    for own in gaps.runs.slices:
        rows = own_controls(panel, gaps.units[own])
        weighted = panel.design[:, gaps.units[own]][rows] * roots[own]
        bases[rows, own] = np.linalg.qr(weighted.T)[0].T
    return bases
