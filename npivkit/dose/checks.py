"""What the user must be told of a difference-in-differences, beyond the notes of its regression."""

from collections.abc import Iterator, Sequence

import numpy as np

from npivkit.dose.gaps import Gaps
from npivkit.dose.horizons import Horizons
from npivkit.dose.notes import (
    CohortsLeftOut,
    FewUnits,
    LoneUnit,
    NoComparisonUnits,
    PreTrends,
    UnitsLeftOut,
)
from npivkit.dose.panel import Cohort, Panel
from npivkit.dose.variance import MOST_UNSEEN, Variance
from npivkit.dose.windows import Window, wanted_periods
from npivkit.kernel.notes import Note
from npivkit.text.digits import p_clause
from npivkit.text.lists import counted, first_few

ALPHA = 0.05  # of the test of parallel trends
FEW = {True: 5, False: 20}  # effective units, with HC2 or HC3 and without


def cohorts_left_out(panel: Panel, window: Window, horizons: Sequence[int] | None) -> list[str]:
    """A sentence for each reason that some cohorts are not in the window."""
    reasons: dict[str, list[Cohort]] = {}
    for cohort in reversed(panel.cohorts):
        if cohort.base < 0:
            reasons.setdefault("No base period before the start", []).append(cohort)
        elif not wanted_periods(panel, cohort, horizons):
            reasons.setdefault("The `horizons` reach outside the panel", []).append(cohort)
        elif cohort not in window:
            reasons.setdefault("No comparison units with the outcomes needed", []).append(cohort)
    return [f"{reason}: {_named(panel, cohorts)}." for reason, cohorts in reasons.items()]


def left_out(
    panel: Panel, window: Window, horizons: Sequence[int] | None, gaps: Gaps
) -> Iterator[Note]:
    """Count whatever of the panel has no part in the curve."""
    if absent := [cohort for cohort in panel.cohorts if cohort not in window]:
        units = counted(sum(cohort.size for cohort in absent), "unit")
        yield CohortsLeftOut(
            f"The curve leaves out {counted(len(absent), 'cohort')}, with {units}.",
            " ".join(cohorts_left_out(panel, window, horizons)),
        )

    skipped = {c: set(wanted_periods(panel, c, horizons)) - set(own) for c, own in window.items()}
    if periods := sorted(set().union(*skipped.values())):
        yield CohortsLeftOut(
            f"Left out {counted(len(periods), 'period')} with no comparison units: "
            f"{first_few([panel.periods[t] for t in periods])}.",
            f"That shortens the window of {counted(sum(map(bool, skipped.values())), 'cohort')}.",
        )

    treated = sum(cohort.size for cohort in window)
    if lacking := treated - len(gaps.units):
        yield UnitsLeftOut(
            f"The curve leaves out {lacking:,} of {treated:,} treated units, for missing outcomes.",
            "Each needs its base period, and every period that is averaged.",
            "Fewer `horizons` may keep more.",
        )
    if gaps.of_comparisons and (idle := panel.untreated - serving(panel, window, gaps)):
        cause = "Each needs its outcome in a cohort's base period, and in one that is averaged."
        if panel.anticipation and panel.has_later_starts:
            cause += " Nor may it start within `anticipation` of those, or of the panel's end."
        yield UnitsLeftOut(
            f"{idle:,} of {panel.untreated:,} untreated units serve in no comparison.", cause
        )


def serving(panel: Panel, window: Window, gaps: Gaps) -> int:
    """How many of the units that are untreated throughout serve in some comparison."""
    is_seen = ~np.isnan(panel.outcomes[:, : panel.untreated])
    serves, units = np.zeros(panel.untreated, bool), np.arange(panel.untreated)
    for cohort in gaps.cohorts:
        periods = window[cohort]
        may_serve = is_seen[periods] & (units < cohort.comparisons[periods, None])
        serves |= is_seen[cohort.base] & may_serve.any(axis=0)
    return int(np.count_nonzero(serves))


def comparisons(panel: Panel, gaps: Gaps, variance: Variance) -> Iterator[Note]:
    """Whether there are enough units on both sides."""
    if gaps.of_comparisons is None:
        cause = "The curve is the effect of each dose, less that of the lowest."
        if panel.untreated:
            cause = f"The untreated units lack outcomes before or after the start. {cause}"
        remedy = "For a narrower band, give `band` or `plot` a `reference` where many doses lie."
        if not panel.takes_not_yet and len(panel.cohorts) > 1:
            remedy = '`comparison="not_yet"` uses the cohorts that start later.'
        headline = "There are no units to compare with, so there is no overall effect."
        yield NoComparisonUnits(headline, cause, remedy)
        return
    sides = {"treated": gaps.of_treated, "comparison": gaps.of_comparisons}
    side = min(sides, key=lambda name: sides[name].effective_units)
    count, is_corrected = sides[side].effective_units, bool(variance.vcov.power)
    what = "unit" if variance.clusters is None else "cluster"
    if gaps.has_lone_side:
        yield LoneUnit(
            f"The {side} side rests on one {what}, so the errors are far too small.",
            "Its noise cannot be measured.",
            "Report the estimates without them.",
        )
    elif (unseen := gaps.influence.unseen_share) > MOST_UNSEEN:
        yield LoneUnit(
            f"The errors leave out about {unseen:.0%} of the variance.",
            f"The controls fit some comparison {what}s exactly, as when a category has only one, "
            "so their noise cannot be measured.",
            "Use fewer or coarser controls, or cluster on the control's categories.",
        )
    elif round(count) < FEW[is_corrected]:
        yield FewUnits(
            f"The {side} side is worth only {count:.0f} independent {what}s.",
            "The errors of the overall effect and of the curve's level are then rough.",
            "Say so." if is_corrected else '`vcov="HC3"` corrects most of that.',
        )


def pre_trends(horizons: Horizons) -> Iterator[Note]:
    if horizons.is_tested.any() and (found := horizons.test()).pvalue < ALPHA:
        yield PreTrends(
            f"Trends were not parallel before treatment ({p_clause(found.pvalue)}).",
            f"{found.description} A trend that went on would pass for an effect.",
            "Look at `plot_horizons()`. Set `anticipation` if units react early, or add `controls` "
            "that explain the trends.",
        )


def _named(panel: Panel, cohorts: Sequence[Cohort]) -> str:
    starts = [
        panel.periods[c.start] if c.start else f"or before {panel.periods[0]}" for c in cohorts
    ]
    units = counted(sum(cohort.size for cohort in cohorts), "unit")
    return f"{units} starting in {first_few(starts)}"
