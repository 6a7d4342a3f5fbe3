"""The level and the slope at each horizon, their bands, and the test of parallel trends."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from npivkit.data.progress import track
from npivkit.dose.gaps import Gaps, gaps_of, own_controls
from npivkit.dose.notes import CohortsLeftOut
from npivkit.dose.panel import Panel
from npivkit.dose.reading.formula import DoseFormula
from npivkit.dose.trends import UnpredictableError
from npivkit.dose.variance import LONE, Influence, Variance
from npivkit.dose.windows import window_of
from npivkit.engine.linalg import TOLERANCE
from npivkit.fitting.options import Options
from npivkit.kernel.arrays import Array
from npivkit.kernel.bootstrap import Scores
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn
from npivkit.procedures.moment_tests import TestResult
from npivkit.text.lists import joined

QUANTITIES = ("level", "slope")
ROUNDING = 1e-12  # of the largest outcome


@attrs.frozen(eq=False, kw_only=True)
class Horizons:
    """Arrays of shape (2, horizons) have the levels above the slopes. What is unknown is NaN."""

    horizons: Array  # rising, without the base
    base: int
    units: Array  # (horizons,): the treated units behind each
    cohorts: Array
    estimates: Array
    se: Array
    freedom: Array  # of Student's t, whatever the variance
    is_student: bool  # pointwise intervals use it too
    ratios: Array  # the t-ratios, which are zero where the estimate is only rounding
    draws: Array  # (2, horizons, draws): |t| under the normal bootstrap, or zero if it has no se

    def columns(self, alpha: float) -> dict[str, Array]:
        """Those of `by_horizon`."""
        found: dict[str, Array] = {}
        for j, name in enumerate(QUANTITIES):
            estimate, se = self.estimates[j], self.se[j]
            pointwise = stdtrit(self.freedom[j] if self.is_student else math.inf, 1 - alpha / 2)
            # Each horizon gets the tail probability that the normal band has at one point.
            tail = min(ndtr(-np.quantile(self.draws[j].max(axis=0), 1 - alpha)), alpha / 2)
            uniform = -stdtrit(self.freedom[j], tail)
            found |= {
                name: estimate,
                f"{name}_se": se,
                f"{name}_lower": estimate - pointwise * se,
                f"{name}_upper": estimate + pointwise * se,
                f"{name}_band_lower": estimate - uniform * se,
                f"{name}_band_upper": estimate + uniform * se,
            }
        return found | {"units": self.units, "cohorts": self.cohorts}

    @property
    def quantities(self) -> list[str]:
        """Those that have an estimate at some horizon."""
        pairs = zip(QUANTITIES, self.estimates, strict=True)
        return [name for name, estimates in pairs if np.isfinite(estimates).any()]

    @property
    def is_tested(self) -> Array:
        """(2, horizons): which of the estimates are placebos with a standard error."""
        flags: Array = np.isfinite(self.se) & (self.horizons < self.base)
        return flags

    def test(self) -> TestResult:
        """The largest |t| before the start, with each carried from Student's law to the normal."""
        is_tested = self.is_tested
        if not is_tested.any():
            raise NpivError(
                "Parallel trends cannot be tested here. That needs a period before the base, in "
                "which the outcome is known for several units. Add earlier periods."
            )
        ratios = np.abs(self.ratios[is_tested])
        tails = stdtr(self.freedom[is_tested], -ratios)
        worst, largest = int(np.lexsort([-ratios, tails])[0]), self.draws[is_tested].max(axis=0)
        pvalue = (1 + np.count_nonzero(largest >= -ndtri(tails[worst]))) / (1 + len(largest))

        quantities, places = np.nonzero(is_tested)
        what = joined(f"{QUANTITIES[j]}s" for j in np.unique(quantities))
        first, last = self.horizons[[places.min(), places.max()]]
        when = f"horizons {first} to {last}" if first < last else f"horizon {first}"
        description = (
            f"Tested that the {what} are zero before treatment, at {when}. The "
            f"{QUANTITIES[quantities[worst]]} at {self.horizons[places[worst]]} is the farthest, "
            f"with |t| = {ratios[worst]:.2f}."
        )
        return TestResult("parallel_trends", float(pvalue), float(ratios[worst]), description)


def by_horizon(
    panel: Panel,
    formula: DoseFormula,
    variance: Variance,
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Horizons:
    """Steps 1 to 5 for each horizon alone, and step 6 with a line."""
    doses = formula.transformed(panel.doses[panel.untreated :])
    base, starts = -1 - panel.anticipation, [cohort.start for cohort in panel.cohorts]
    every = [e for e in range(-max(starts), len(panel.periods) - min(starts)) if e != base]
    rows: dict[int, list[Any]] = {}
    scores, refused = np.zeros((2, len(every), variance.count)), {}
    for horizon in track(every, len(every), "horizons", progress):
        try:
            gaps = gaps_of(panel, window_of(panel, [horizon]), variance)
        except UnpredictableError as error:
            refused[horizon] = error.cause
            continue
        if gaps:
            own_doses = doses[gaps.units - panel.untreated]
            both = (_level(gaps), _slope(panel, gaps, own_doses, variance))
            for own, (_, influence) in zip(scores[:, len(rows)], both, strict=True):
                own[:] = influence.scores if influence else 0.0
            estimates = [estimate for estimate, _ in both]
            freedoms = [influence.freedom if influence else math.nan for _, influence in both]
            rows[horizon] = [estimates, freedoms, len(gaps.units), len(gaps.cohorts)]
    if refused:
        headline = f"`by_horizon()` leaves out the horizons {joined(map(str, refused))}."
        warn(CohortsLeftOut(headline, next(iter(refused.values()))))

    estimate, freedom, units, cohorts = (
        np.array(one).T for one in zip(*rows.values(), strict=True)
    )
    se, draws = _errors(scores[:, : len(rows)], options, rng)
    rounding = ROUNDING * np.nanmax(np.abs(panel.outcomes)) / np.array([[1], [np.ptp(doses) or 1]])
    return Horizons(
        horizons=np.array(list(rows)),
        base=base,
        units=units,
        cohorts=cohorts,
        estimates=estimate,
        se=np.where(np.isnan(freedom), np.nan, se),
        freedom=freedom,
        is_student=bool(variance.vcov.power),
        ratios=np.where(np.abs(estimate) > rounding, estimate, 0) / np.fmax(se, rounding + 1e-300),
        draws=draws,
    )


def _level(gaps: Gaps) -> tuple[float, Influence | None]:
    """With no influence if either side is a lone unit, whose residual is zero."""
    if gaps.of_comparisons is None:
        return math.nan, None
    is_lone = min(gaps.of_treated.effective_units, gaps.of_comparisons.effective_units) < LONE
    return gaps.overall, None if is_lone else gaps.influence


def _slope(
    panel: Panel, gaps: Gaps, doses: Array, variance: Variance
) -> tuple[float, Influence | None]:
    """That of a line in the dose, beside each cohort's own intercept and slopes on the controls."""
    roots, runs = np.sqrt(gaps.weights), gaps.runs
    x, y = (doses - doses[0]) * roots, gaps.values * roots
    whole, bases = x @ x, _cohort_bases(panel, gaps, roots)
    for net in (x, y):
        net -= np.einsum("ki,ki->i", bases, runs.repeated(runs.sums(bases * net)))
    if not (squares := x @ x) > TOLERANCE * whole:
        return math.nan, None
    slope = float(x @ y / squares)

    # Without clusters only each unit's own leverage is read, so the cohorts can share their rows.
    if variance.clusters is not None and variance.vcov.power:
        is_member = runs.repeated(np.eye(len(runs.sizes), dtype=bool))
        bases = (is_member[:, None] * bases).reshape(-1, len(x))
    z = np.concatenate([bases, x[None] / math.sqrt(squares)])
    (residuals,) = variance.corrected(z[None], (y - slope * x)[None], gaps.units)
    influence = variance.influence(gaps.units, x * residuals / squares, (x / squares) ** 2)
    has_residuals = len(x) - np.vdot(z, z) > 1 / 2  # the hat matrix's trace counts the parameters
    return slope, influence if has_residuals and influence.effective_units >= LONE else None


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


def _errors(scores: Array, options: Options, rng: np.random.Generator) -> tuple[Array, Array]:
    """From (2, horizons, clusters) scores to standard errors, and joint draws of each |t|."""
    stacked = scores.reshape(-1, scores.shape[2])
    covariance = stacked @ stacked.T
    offered = Scores(covariance, lambda function: function(np.arange(len(stacked.T)), stacked.T))
    errors, se = options.bootstrap.draw(offered, options.draws, rng), np.sqrt(covariance.diagonal())
    ratios = np.abs(errors) / np.where(se > 0, se, np.inf)[:, None]
    return se.reshape(2, -1), ratios.reshape(2, -1, options.draws)
