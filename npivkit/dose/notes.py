"""What may have to be told of a panel, or of a difference-in-differences."""

from npivkit.kernel.notes import Note


class PeriodOrder(Note):
    """The periods are text that shows no order of time, such as "pre" and "post". They were sorted,
    and the note gives the order.

    If that is wrong, number the periods, or make the column an ordered category.
    """

    code, severity = "period-order", "caution"


class MovedStarts(Note):
    """Some starts are not among the panel's periods, and were moved to the next one. So the base is
    the period before, which is taken to be untreated.

    If a period's outcome covers the time from its date on, as a month's or a year's does, that base
    is partly treated. Round each start down to its period, or set `anticipation=1`.
    """

    code, severity = "moved-starts", "info"


class UnitsLeftOut(Note):
    """Some units of a panel have no part in the curve, for want of a value that it needs. A treated
    unit needs its outcome in the base period and in every period that is averaged.

    Report their number. A shorter window of `horizons` needs fewer periods, and keeps more units.
    """

    code, severity = "units-left-out", "info"


class CohortsLeftOut(Note):
    """Some cohorts are not in the curve: they have no period before their start, the `horizons`
    reach outside the panel, or nobody is left to compare them with. Or some of a cohort's periods
    have no comparison unit, and the others were averaged.

    Report which. The effect is that on the units and in the periods that remain.
    """

    code, severity = "cohorts-left-out", "info"


class NoComparisonUnits(Note):
    """No unit is untreated while another is treated, so nothing shows the common trend. There is no
    overall effect, and the curve is the effect of each dose less that of the lowest.

    Say so. The lowest dose is at the edge of the data, so prefer `selection="bayes"`, or give
    `band` and `plot` a `reference` where many doses lie. If the cohorts start at different times,
    `comparison="not_yet"` may find comparisons.
    """

    code, severity = "no-comparison-units", "caution"


class FewUnits(Note):
    """The treated units or the comparison units are worth under five independent ones; or under
    twenty, with a variance that does not correct for that. The errors of the overall effect and of
    the curve's level are then rough.

    Use `vcov="HC3"`. With under five, call the intervals rough.
    """

    code, severity = "few-units", "caution"


class LoneUnit(Note):
    """The treated units or the comparison units are in effect one unit, or one cluster; or much of
    the trend rests on units that are each alone in their category. Their noise cannot be measured,
    and the errors of the overall effect and of the curve leave it out.

    Use fewer or coarser controls, or finer clusters. Otherwise report the estimates without errors.
    """

    code, severity = "lone-unit", "unreliable"


class TooFewDoses(Note):
    """The dose takes too few values within the cohorts for the curve that was asked for. The
    overall effect and the horizons need no curve, and are still given.

    Read the slopes of `by_horizon()`. With two or three doses, a smaller basis may fit.
    """

    code, severity = "too-few-doses", "caution"


class PreTrends(Note):
    """Before treatment, the treated units did not move as their comparison units did, or those with
    a higher dose moved differently. Such a trend passes for an effect. If trends are parallel, this
    note comes in about one sample in twenty.

    Look at `plot_horizons()`. If units react early, set `anticipation`. Or add `controls` that
    explain the trends.
    """

    code, severity = "pre-trends", "caution"
    travels = True  # nothing in the curve itself looks wrong
