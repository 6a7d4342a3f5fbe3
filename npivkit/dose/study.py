"""The whole estimate, step by step."""

import copy
from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.dose import checks
from npivkit.dose.gaps import Gaps, gaps_of
from npivkit.dose.horizons import Horizons, by_horizon
from npivkit.dose.level import with_level
from npivkit.dose.panel import Panel
from npivkit.dose.reading.formula import DoseFormula
from npivkit.dose.shape import fit_shape
from npivkit.dose.variance import Variance
from npivkit.dose.windows import Window, window_of
from npivkit.fitting.options import Options
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn
from npivkit.procedures.estimate import Estimate
from npivkit.questions.intervals import Effect
from npivkit.text.lists import sentences


@attrs.frozen(eq=False, kw_only=True)
class Study:
    """Everything that the reports of a dose-response curve are made from."""

    panel: Panel
    formula: DoseFormula
    horizons: Sequence[int] | None  # those that the curve averages, if the user fixed them
    window: Window
    gaps: Gaps
    doses: Array  # (units,): after any transform, or NaN for the untreated
    variance: Variance
    shape: Model | None  # None if the doses are too few
    # The same curve, with the error of its level. None also if there are no comparison units.
    levelled: Estimate | None
    by_horizon: Horizons

    @property
    def is_placebo(self) -> bool:
        return self.horizons is not None and self.horizons[0] < self.by_horizon.base

    def overall(self, alpha: float) -> Effect | None:
        if not self.panel.has_comparisons:
            return None
        return self.variance.effect(self.gaps.overall, self.gaps.influence, alpha)


def estimate_study(
    panel: Panel,
    formula: DoseFormula,
    horizons: Sequence[int] | None,
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Study:
    kind = options.vcov or ("HC0" if options.dim else "HC3")
    assert isinstance(kind, str)
    variance = Variance.of(kind, panel.clusters, len(panel.starts))

    # Steps 1 to 5.
    window = window_of(panel, horizons)
    if (gaps := gaps_of(panel, window, variance)) is None:
        raise _nobody_left(panel, window, horizons)
    for note in checks.left_out(panel, window, horizons, gaps):
        warn(note)
    for note in checks.comparisons(panel, gaps, variance):
        warn(note)

    # Steps 6 and 7. The regression draws first, as `fit` would from the same seed. The horizons
    # have a stream of their own, so that their test does not depend on the rule.
    for_horizons = np.random.default_rng(copy.deepcopy(rng).integers(2**63))
    doses, treated = np.full(len(panel.doses), np.nan), slice(panel.untreated, None)
    doses[treated] = formula.transformed(panel.doses[treated], gaps.units - panel.untreated)
    shape = fit_shape(
        panel, formula, gaps, doses[gaps.units], attrs.evolve(options, rng=rng), progress
    )
    levelled = None
    if shape and panel.has_comparisons:
        levelled = with_level(shape.fit, gaps, doses[gaps.units], variance, rng)

    every = by_horizon(panel, doses, variance, options, for_horizons, progress)
    for note in checks.pre_trends(every):
        warn(note)
    return Study(
        panel=panel,
        formula=formula,
        horizons=horizons,
        window=window,
        gaps=gaps,
        doses=doses,
        variance=variance,
        shape=shape,
        levelled=levelled,
        by_horizon=every,
    )


def _nobody_left(panel: Panel, window: Window, horizons: Sequence[int] | None) -> NpivError:
    missing = "No unit has its outcome in the base period and in every period that is averaged."
    remedies = ["Check the starts against the periods"]
    if panel.anticipation:
        remedies.append("lower `anticipation`")
    if horizons or window:
        remedies.append("choose `horizons` that the panel has, such as [0]")
    return NpivError(
        sentences(
            "No treated unit is left.",
            *checks.cohorts_left_out(panel, window, horizons),
            missing if window else "",
        ),
        remedy=f"{', or '.join(remedies)}.",
    )
