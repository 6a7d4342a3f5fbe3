"""Serial correlation: the `HAC` variance, and the periods that it counts in."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from npivkit.data.notes import TimeStep
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, whole_number

DAY = 86_400.0  # seconds
MONTH = 365.25 / 12 * DAY
UNITS = {
    "year": 12 * MONTH,
    "month": MONTH,
    "week": 7 * DAY,
    "day": DAY,
    "hour": 3600,
    "minute": 60,
}
QUARTILES = (0.75, 0.5, 0.25)  # of the gaps between dates, which are tried as the step in turn
FAR_APART = 3  # steps; a usual gap this long puts the step in doubt
FEW_SINGLE_STEPS = 0.25  # of the gaps; so does a share this small
WHOLE = 0.1  # a gap within this of a whole number of months, or days, is that number
NEAR = 0.3  # of a step; so a weekly date may be two days early


@attrs.frozen(eq=False)
class HAC:
    """A variance robust to serial correlation: Newey-West, or Driscoll-Kraay in a panel.

    Attributes:
        time: A column name or an array, of whole numbers or dates. A gap in it is a gap.
        lags: Bartlett's weights are 1 - j / (lags + 1). By default 4 (T / 100)^(2/9), rounded
            down, for T periods.
    """

    time: Any
    lags: int | None = None

    def __attrs_post_init__(self) -> None:
        if self.time is None:
            raise NpivError('`HAC` needs `time`, such as `nk.HAC(time="year", lags=4)`.')
        if self.lags is not None:
            whole_number("lags", self.lags, 0, 10**6)

    def lags_for(self, periods: int) -> int:
        return math.floor(4 * (periods / 100) ** (2 / 9)) if self.lags is None else int(self.lags)


@attrs.frozen(eq=False)
class Periods:
    """A number for each label of time, which rises by one from a period to the next."""

    numbers: Array
    step: str  # in words
    note: TimeStep | None = None  # if the step is in doubt

    @classmethod
    def of(cls, labels: Any, name: str) -> Periods:
        """From a pandas Index of distinct labels."""
        import pandas as pd

        if labels.inferred_type == "period":
            numbers = np.array([period.ordinal for period in labels]) // labels[0].freq.n
            return _exact(numbers, f"one period of {labels[0].freqstr}", name)
        if labels.dtype.kind == "M":
            return _of_dates(np.asarray(labels), name)
        if labels.inferred_type in ("timedelta", "timedelta64"):
            durations = np.asarray(pd.to_timedelta(labels))
            return _by_divisor(durations - durations.min(), name)[0]
        numbers = pd.to_numeric(labels, errors="coerce").to_numpy(float)
        if not np.all(np.isfinite(numbers) & (numbers == numbers.round())):
            raise NpivError(
                f"`{name}` must hold whole numbers or dates, to count lags in, and it holds "
                f"{labels[np.argmin(numbers == numbers.round())]!r}. Number the periods "
                "1, 2, 3, ..."
            )
        numbers = numbers.astype(np.int64)
        if (dates := _spelt_dates(numbers)) is None:
            return _exact(numbers, "1", name)
        periods = _of_dates(dates, name)
        if numbers.max() < 10**6 and periods.step == "1 month" and (numbers % 100).max() <= 4:
            note = TimeStep(
                f"HAC takes `{name}` to count years and months, though no month is past April.",
                remedy="If it counts quarters, number the periods 1, 2, 3, ...",
            )
            return attrs.evolve(periods, note=note)
        return periods


def _spelt_dates(numbers: Array) -> Array | None:
    """Numbers such as 20240131, 202401 or 20241, if all spell dates and some jump over the rest."""
    import pandas as pd

    years, quarters = np.divmod(numbers, 10)
    if (
        years.min() > 1800
        and years.max() < 2200
        and np.ptp(years)
        and set(quarters) == {1, 2, 3, 4}
    ):
        numbers = 100 * years + 3 * quarters - 2
    for spelling, scale in (("%Y%m%d", 10**4), ("%Y%m", 100)):
        is_in_range = 1800 * scale < numbers.min() and numbers.max() < 2200 * scale
        if is_in_range and np.ptp(numbers // 100):
            dates = pd.to_datetime(numbers.astype(str), format=spelling, errors="coerce")
            return None if dates.hasnans else np.asarray(dates)
    return None


def _exact(numbers: Array, step: str, name: str) -> Periods:
    """Periods that are a whole number of steps apart, which is in doubt if they are sparse."""
    gaps = np.diff(np.sort(numbers))
    # One odd value can halve the step, and then leaves hardly any gap of one.
    is_halved = len(gaps) and 0 < np.mean(gaps == 1) < FEW_SINGLE_STEPS
    if not len(gaps) or ((usual := np.median(gaps)) < FAR_APART and not is_halved):
        return Periods(numbers, step)
    note = TimeStep(
        "HAC may allow for too little serial correlation.",
        f"It counts its lags in steps of {step}, but the values of `{name}` are usually "
        f"{usual:,.0f} steps apart.",
        "Number the periods 1, 2, 3, ..., or raise `lags`.",
    )
    return Periods(numbers, step, note)


def _of_dates(dates: Array, name: str) -> Periods:
    """The longest step that fits every date exactly, unless they keep close to a longer one."""
    exact, length = _finest(dates, name)
    if len(dates) < 3:
        return exact
    order = np.argsort(dates)
    seconds = (dates[order] - dates.min()) / np.timedelta64(1, "s")
    for usual in map(_rounded, np.quantile(np.diff(seconds), QUARTILES, method="lower")):
        if round(usual / length) > 1 and (counts := _counted(seconds, usual)) is not None:
            step = _in_words(_rounded(seconds[-1] / counts[-1]))
            return Periods(
                counts[np.argsort(order)], step, _merged(dates[order], counts, step, name)
            )
    return exact


def _merged(dates: Array, counts: Array, step: str, name: str) -> TimeStep | None:
    """A note, if some of these rising dates share a period."""
    shared = np.flatnonzero(np.diff(counts) == 0)
    if not len(shared):
        return None
    pair = " and ".join(np.datetime_as_string(dates[shared[0] : shared[0] + 2], "auto"))
    return TimeStep(
        f"HAC takes `{name}` to step by {step}.",
        f"Dates that lie close together count as one period, as {pair} do; such pairs number "
        f"{len(shared):,}.",
        "If that is wrong, number the periods 1, 2, 3, ...",
    )


def _finest(dates: Array, name: str) -> tuple[Periods, float]:
    """Whole months if no two dates share one, or else their common divisor; and its seconds."""
    months = dates.astype("M8[M]")
    is_monthly = len(np.unique(months)) == len(dates)
    return _by_divisor(months - months.min() if is_monthly else dates - dates.min(), name)


def _by_divisor(elapsed: Array, name: str) -> tuple[Periods, float]:
    """Durations in steps of their greatest common divisor; and that step's seconds."""
    ticks, is_monthly = elapsed.astype(np.int64), elapsed.dtype == "m8[M]"
    divisor = max(int(np.gcd.reduce(ticks)), 1)
    tick = MONTH if is_monthly else np.ones(1, elapsed.dtype)[0] / np.timedelta64(1, "s")
    return _exact(ticks // divisor, _in_words(divisor * tick), name), divisor * tick


def _rounded(seconds: float) -> float:
    """A gap between dates, as whole months or days if it is near that."""
    for unit in (MONTH, DAY):
        if (count := round(seconds / unit)) and abs(seconds / unit - count) < WHOLE:
            return count * unit
    return seconds


def _counted(seconds: Array, step: float) -> Array | None:
    """Rising times in steps, if each lies near a whole number of steps from the last."""
    gaps = np.diff(seconds) / step
    counts = np.append(0, np.cumsum(np.rint(gaps))).astype(np.int64)
    since_first = (seconds - seconds[np.searchsorted(counts, counts)]) / step  # of its own period
    is_near = max(np.abs(gaps - np.rint(gaps)).max(), since_first.max()) < NEAR
    return counts if is_near else None


def _in_words(seconds: float) -> str:
    for unit, length in UNITS.items():
        if (count := round(seconds / length)) and math.isclose(seconds, count * length):
            return f"{count:,} {unit}{'s' if count > 1 else ''}"
    return f"{seconds / DAY:.3g} days" if seconds > DAY else f"{seconds:g} seconds"
