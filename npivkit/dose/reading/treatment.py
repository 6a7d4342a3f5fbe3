"""Each unit's dose and start, and the checks that treatment starts once and stays as it is."""

from typing import NamedTuple, NoReturn

import numpy as np

from npivkit.data.tables.column import Column
from npivkit.dose.panel import NEVER, SAME_DOSE
from npivkit.dose.reading.rows import PanelRows, value_at
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

ONE_DOSE = (
    "A dose must stay the same once treatment starts. Give each unit one, such as its first or its "
    "mean, or drop its periods from the change on."
)
ONE_START = (
    "It must be the first period of treatment in all of a unit's rows, and not a dummy for being "
    "treated. If the dose is zero until treatment starts, leave `start` out."
)


class Treatment(NamedTuple):
    starts: Array  # (units,): a period, or `NEVER`
    doses: Array  # (units,): NaN if no positive dose is known
    is_unclear: Array | None  # (periods, units): where it is not known if the unit is untreated


def treatment_of(
    rows: PanelRows, dose: Column, start: Column | None, anticipation: int
) -> Treatment:
    given = rows.arranged(dose.numbers())
    if (is_bad := (given < 0) | np.isinf(given)).any():
        remedy = (
            "A dose is a positive number, and zero means untreated. If it is a log or an index, "
            'give the amount itself, and type the transform, as in "y ~ np.log(dose)".'
        )
        _refuse(rows, is_bad, dose, "", remedy)
    is_positive, is_zero = given > 0, given == 0
    times = np.arange(len(given))[:, None]
    first = np.where(is_positive.any(axis=0), is_positive.argmax(axis=0), NEVER)
    if (has_stopped := is_zero & (times > first)).any():
        remedy = "Treatment must go on once it starts. Drop the unit's periods from then on."
        _refuse(rows, has_stopped, dose, ", after a positive dose", remedy)
    doses = rows.constant(np.where(is_positive, given, np.nan), dose, ONE_DOSE, SAME_DOSE)

    if start is not None:
        starts = rows.constant(rows.arranged(rows.periods.of_starts(start)), start, ONE_START)
        starts = np.nan_to_num(starts, nan=NEVER).astype(np.int64)
        _require_agreement(rows, starts, is_positive, is_zero, dose, start)
        return Treatment(starts, doses, None)

    has_zero = is_zero.any(axis=0)
    if is_positive.any() and not (has_zero & (first < NEVER)).any():
        raise NpivError(
            f"{rows.unit(int(np.argmin(first)))} has no `{dose.name}` of zero before its positive "
            "one, like every treated unit, so nothing says when treatment starts. Name a column "
            "with each unit's first treated period as `start`, or set the dose to zero before then."
        )
    # A unit with a zero in period 2, nothing in 3 and a dose in 4 may have started in 3. So it is
    # known to be untreated only until 2, less any anticipation. Its base is later: it gets no gap.
    last_zero = np.where(has_zero, len(given) - 1 - is_zero[::-1].argmax(axis=0), -1)
    known_until = last_zero - anticipation * (first < NEVER)
    return Treatment(
        first, doses, (first > last_zero + 1) & (known_until < times) & (times < first)
    )


def _require_agreement(
    rows: PanelRows, starts: Array, is_positive: Array, is_zero: Array, dose: Column, start: Column
) -> None:
    """The dose may be constant, or zero until the start."""
    has_started = np.arange(len(is_zero))[:, None] >= starts
    said = f", though `{start.name}` says that it"
    if (is_bad := is_positive & (starts == NEVER)).any():
        remedy = (
            "A start of zero, infinity or a missing value means never. Set the dose of such units "
            "to zero, or give them their start."
        )
        if "0" in rows.periods.labels:
            remedy = (
                "A start of zero means never, even where 0 is a period. If they start then, add "
                "the same to `time` and to every real start. If not, set their dose to zero."
            )
        _refuse(rows, is_bad, dose, f"{said} is never treated", remedy)
    if (is_bad := is_zero & has_started).any():
        remedy = "Correct one of them. A unit with no dose at all has a start of zero, for never."
        _refuse(rows, is_bad, dose, f"{said} is treated by then", remedy)
    if (is_bad := is_positive & ~has_started & is_zero.any(axis=0)).any():
        remedy = "Correct one of them, or leave `start` out to take it from the dose."
        _refuse(rows, is_bad, dose, f" and zero before{said} starts later", remedy)


def _refuse(rows: PanelRows, is_bad: Array, dose: Column, clause: str, remedy: str) -> NoReturn:
    """`is_bad` is (periods, units). The message names the first such unit, and counts them all."""
    units = np.flatnonzero(is_bad.any(axis=0))
    period = int(np.argmax(is_bad[:, units[0]]))
    value = value_at(dose, rows.positions[period, units[0]])
    others = f" There are {len(units):,} such units." if len(units) > 1 else ""
    raise NpivError(
        f"{rows.unit(units[0])} has `{dose.name}` = {value} in {rows.periods.labels[period]}"
        f"{clause}.{others} {remedy}"
    )
