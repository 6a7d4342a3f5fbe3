"""Serial correlation: the `HAC` variance, and the periods that it counts in."""

import math
from typing import Any

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, whole_number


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


def period_numbers(labels: Any, name: str) -> Array:
    """Whole numbers that rise by one from a period to the next, for a pandas Index."""
    import pandas as pd

    if isinstance(labels, pd.PeriodIndex) or labels.inferred_type == "period":
        return np.asarray(pd.PeriodIndex(labels).asi8)
    if labels.inferred_type in ("date", "datetime", "datetime64"):
        return _from_dates(pd.DatetimeIndex(labels).tz_localize(None))
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy(float)
    if not np.all(np.isfinite(numbers) & (numbers == numbers.round())):
        raise NpivError(
            f"`{name}` must hold whole numbers or dates, to count lags in, and it holds "
            f"{labels[np.argmin(numbers == numbers.round())]!r}. Number the periods 1, 2, 3, ..."
        )
    return np.asarray(numbers, np.int64)


def _from_dates(dates: Any) -> Array:
    """Dates step by whole months if no two share one, and otherwise by their common divisor."""
    months = np.asarray(12 * dates.year + dates.month, np.int64)
    ticks = months if len(set(months)) == len(months) else dates.asi8
    steps: Array = ticks - ticks.min()
    return steps // max(int(np.gcd.reduce(steps)), 1)
