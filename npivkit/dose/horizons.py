"""Intervals and bands over the horizons, and the test of parallel trends."""

from __future__ import annotations

import math

import attrs
import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from npivkit.dose.event_study import event_study
from npivkit.dose.panel import Panel
from npivkit.dose.variance import Variance
from npivkit.engine.sandwich.variances import Vcov
from npivkit.fitting.options import Options
from npivkit.kernel.arrays import Array
from npivkit.kernel.bootstrap import Scores
from npivkit.kernel.errors import NpivError
from npivkit.procedures.moment_tests import TestResult
from npivkit.text.lists import joined

QUANTITIES = ("level", "slope")
# Far horizons often rest on a few units, and the largest |t| finds any error that is too small. So
# the bands and the test take this variance, with Student's t, whatever the fit has.
JOINT_VCOV = Vcov("HC3")
ROUNDING = 1e-12  # of the largest outcome


@attrs.frozen(eq=False, kw_only=True)
class Horizons:
    """Arrays of shape (2, horizons) have the levels above the slopes. What is unknown is NaN."""

    horizons: Array  # rising, without the base
    base: int
    units: Array  # (horizons,): the treated units behind each
    cohorts: Array
    estimates: Array
    se: Array  # by the fit's variance
    joint_se: Array  # by `JOINT_VCOV`
    freedom: Array  # of Student's t
    is_student: bool  # pointwise intervals use it too
    rounding: Array  # (2, 1): an estimate this small is zero, as in a panel with no noise
    draws: Array  # (2, horizons, draws): |t| under the normal bootstrap, or zero if it has no se

    def columns(self, alpha: float) -> dict[str, Array]:
        """Those of `by_horizon`."""
        found: dict[str, Array] = {}
        for j, name in enumerate(QUANTITIES):
            estimate, se = self.estimates[j], self.se[j]
            pointwise = stdtrit(self.freedom[j] if self.is_student else math.inf, 1 - alpha / 2)
            # Each horizon gets the tail probability that the normal band has at one point.
            tail = min(ndtr(-np.quantile(self.draws[j].max(axis=0), 1 - alpha)), alpha / 2)
            uniform = -stdtrit(self.freedom[j], tail) * self.joint_se[j]
            found |= {
                name: estimate,
                f"{name}_se": se,
                f"{name}_lower": estimate - pointwise * se,
                f"{name}_upper": estimate + pointwise * se,
                f"{name}_band_lower": estimate - uniform,
                f"{name}_band_upper": estimate + uniform,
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
        sizes = np.where(np.abs(self.estimates) > self.rounding, np.abs(self.estimates), 0.0)
        ratios = (sizes / np.fmax(self.joint_se, self.rounding))[is_tested]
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
    doses: Array,
    variance: Variance,
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Horizons:
    """`doses` has one for each of the panel's units, after any transform."""
    se = None if variance.vcov == JOINT_VCOV else event_study(panel, doses, variance, progress).se
    found = event_study(panel, doses, attrs.evolve(variance, vcov=JOINT_VCOV), progress)
    joint_se, largest = found.se, np.nanmax(np.abs(panel.outcomes)) or 1.0
    return Horizons(
        horizons=found.horizons,
        base=panel.base_horizon,
        units=found.units,
        cohorts=found.cohorts,
        estimates=found.estimates,
        se=joint_se if se is None else se,
        joint_se=joint_se,
        freedom=found.freedom,
        is_student=bool(variance.vcov.power),
        rounding=ROUNDING * largest / np.array([[1.0], [np.ptp(doses[panel.untreated :]) or 1.0]]),
        draws=_draws(found.scores, options, rng),
    )


def _draws(scores: Array, options: Options, rng: np.random.Generator) -> Array:
    """From (2, horizons, clusters) scores to joint draws of each |t|."""
    stacked = scores.reshape(-1, scores.shape[2])
    covariance = stacked @ stacked.T
    offered = Scores(covariance, lambda function: function(np.arange(len(stacked.T)), stacked.T))
    errors, se = options.bootstrap.draw(offered, options.draws, rng), np.sqrt(covariance.diagonal())
    ratios: Array = np.abs(errors) / np.where(se > 0, se, np.inf)[:, None]
    return ratios.reshape(2, -1, options.draws)
