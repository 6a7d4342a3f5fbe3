"""The rows of a long table, arranged by period and unit."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.data.notes import DroppedRows
from npivkit.data.tables.column import Column
from npivkit.dose.reading.periods import Periods, distinct_values, label_of
from npivkit.engine import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn
from npivkit.text.lists import counted

MOSTLY_EMPTY = 20  # cells for each row


@attrs.frozen(eq=False)
class PanelRows:
    positions: Array  # (periods, units): where each row is in the table, or -1
    periods: Periods
    unit_columns: Sequence[Column]

    @classmethod
    def of(cls, unit: Sequence[Column], time: Column) -> PanelRows:
        """`unit` has the columns that together name a unit."""
        units, (periods, times) = codes_of(unit), Periods.of(time)
        (known,) = np.nonzero((units >= 0) & (times >= 0))
        if lacking := len(units) - len(known):
            units, times = np.unique(units[known], return_inverse=True)[1], times[known]
            warn(DroppedRows(f"Dropped {counted(lacking, 'row')} with no unit or no period."))
        shape = (len(periods.labels), int(units.max(initial=-1)) + 1)
        _require_a_panel(shape, len(known), unit[0].name, time.name)

        rows = cls(np.full(shape, -1), periods, unit)
        rows.positions[times, units] = known
        if np.count_nonzero(rows.positions >= 0) < len(known):
            j = int(np.argmax(rows.positions[times, units] != known))
            places = " and ".join(
                time.row(int(row)) for row in (known[j], rows.positions[times[j], units[j]])
            )
            raise NpivError(
                f"{rows.unit(units[j])} is in the data twice in {periods.labels[times[j]]}: "
                f"{places}. Keep one row for each unit and period. If units in different groups "
                f'share a name, give both columns, as in `unit="state^{unit[0].name}"`.'
            )
        return rows

    @property
    def first_rows(self) -> Array:
        """(units,): the row of each unit's first period."""
        return np.asarray(
            self.positions[(self.positions >= 0).argmax(axis=0), np.arange(len(self.positions.T))]
        )

    def arranged(self, values: Array) -> Array:
        """From a number for each row to (periods, units), with NaN where there is no row."""
        return np.asarray(np.append(values, np.nan)[self.positions])

    def unit(self, position: int) -> str:
        """How a message names a unit, at the start of a sentence."""
        row = self.positions[:, position].max()
        names = (f"`{c.name}` = {value_at(c, row)}" for c in self.unit_columns)
        return f"The unit with {' and '.join(names)}"

    def constant(self, values: Array, column: Column, remedy: str, tolerance: float = 0.0) -> Array:
        """(units,): the one value that each unit has, or NaN. Missing values are passed over.

        Args:
            values: (periods, units), made from `column`.
            tolerance: The share by which positive values may differ, and still count as one.
        """
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if (varies := low * (1 + tolerance) < high).any():
            j = int(np.argmax(varies))
            periods = sorted(int(np.argmax(values[:, j] == end[j])) for end in (low, high))
            first, second = (
                f"{value_at(column, self.positions[t, j])} in {self.periods.labels[t]}"
                for t in periods
            )
            others = f" {varies.sum():,} units vary so." if varies.sum() > 1 else ""
            raise NpivError(
                f"{self.unit(j)} has more than one `{column.name}`: {first}, but {second}.{others} "
                f"{remedy}"
            )
        return np.asarray(low)


def codes_of(columns: Sequence[Column]) -> Array:
    """Each row's group, by the combination of these columns, or -1 if any is missing."""
    codes = distinct_values(columns[0])[0]
    for column in columns[1:]:
        own, distinct = distinct_values(column)
        pairs = np.where((codes < 0) | (own < 0), np.nan, codes * len(distinct.values) + own)
        codes = distinct_values(Column("", pairs))[0]
    return codes


def value_at(column: Column, row: int) -> str:
    (value,) = column.values[row : row + 1]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    return label_of(value.item() if isinstance(value, np.generic) else value)


def _require_a_panel(shape: tuple[int, int], rows: int, unit: str, time: str) -> None:
    periods, units = shape
    if min(shape) < 2 or rows <= units:
        raise NpivError(
            f"This is no panel: {rows:,} rows have {units:,} values of `{unit}` and {periods:,} of "
            f"`{time}`. It needs several units, with a row for each period before and after the "
            "start. Check `unit` and `time`; `pd.melt` makes a wide table long."
        )
    if periods * units > max(MOSTLY_EMPTY * rows, limits.ARRAY_ENTRIES // 10):
        raise NpivError(
            f"`{time}` takes {periods:,} values, but a unit has only {rows / units:,.1f} rows on "
            "average. Units must share their periods: round the times to years, months or waves."
        )
