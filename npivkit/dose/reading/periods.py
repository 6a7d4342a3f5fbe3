"""The periods in their order, and the place of each start among them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.tables.column import Column
from npivkit.data.tables.dates import in_days
from npivkit.data.tables.text import as_number, is_missing
from npivkit.dose.notes import MovedStarts, PeriodOrder
from npivkit.dose.panel import NEVER
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

DIGITS = re.compile(r"\d+")
SIGNED = re.compile(r"(^|\b[a-z]\s?)-\s?\d", re.I)  # as in "t-2", but not in "wave-2"
YEAR_AND_MONTH = re.compile(r"\d{4}\.\d\d?")


@attrs.frozen(eq=False)
class Periods:
    column: Column  # its distinct values
    labels: tuple[str, ...]
    times: Array | None  # rising: numbers, or days. Labels that are only text have none

    @classmethod
    def of(cls, column: Column) -> tuple[Periods, Array]:
        """With each row's period, or -1 if it has none."""
        codes, distinct = distinct_values(column)
        distinct = distinct.with_date_order()
        times = _times(distinct)
        keys = _text_ranks(distinct) if times is None else times
        keys, first, places = np.unique(keys, return_index=True, return_inverse=True)
        labels = _labels(attrs.evolve(distinct, values=distinct.values[first]))
        periods = cls(distinct, labels, None if times is None else keys)
        return periods, np.append(places, -1)[codes]

    def of_starts(self, column: Column) -> Array:
        """For each row, the first period at or after its start; or `NEVER`; or NaN if missing.

        A start past the end is counted on in steps like the last.
        """
        facts = {k: v for k, v in self.column.facts.items() if k == "order"} | dict(column.facts)
        codes, distinct = distinct_values(attrs.evolve(column, facts=facts))
        is_never = np.array([_means_never(value) for value in distinct.values], bool)
        starts = distinct.take(~is_never)
        places = np.full(len(is_never), float(NEVER))
        if len(starts.values):
            places[~is_never] = self._places(starts)
        return np.asarray(np.append(places, np.nan)[codes])

    def _places(self, starts: Column) -> Array:
        labels = _labels(starts)
        if self.times is None and set(labels) <= set(self.labels):
            return np.array([self.labels.index(label) for label in labels])
        times = _times(starts)
        if self.times is None or times is None or _are_dates(starts) != _are_dates(self.column):
            stray = next((label for label in labels if label not in self.labels), labels[0])
            raise NpivError(
                f"`{starts.name}` holds {stray}, which cannot be placed among the periods of "
                f"`{self.column.name}`, {self.labels[0]} to {self.labels[-1]}. Write each start as "
                "its period is written. Zero, infinity or a missing value means never."
            )
        steps = np.diff(self.times)
        slack = 1e-3 * steps.min()  # single precision can leave a start just beside its period
        places = self._ends(slack).searchsorted(times)
        is_within = (places > 0) & (places < len(self.times))
        is_moved = is_within & (times < self.times[np.minimum(places, len(steps))] - slack)
        if is_moved.any():
            j = int(np.argmax(is_moved))
            note = MovedStarts(
                f"Values of `{starts.name}` that lie between periods count from the next.",
                f"So {labels[j]} counts as {self.labels[places[j]]}, and the period before is "
                "taken to be untreated.",
                "If it is partly treated, round the starts down, or set `anticipation=1`.",
            )
            warn(note)
        beyond = np.maximum(np.rint((times - self.times[-1]) / steps[-1]), 1)
        return np.asarray(
            np.minimum(np.where(places > len(steps), len(steps) + beyond, places), NEVER)
        )

    def _ends(self, slack: float) -> Array:
        """The last start that lies in each period. Only pandas' periods say how long they last."""
        assert self.times is not None
        if not _are_pandas_periods(self.column):
            return self.times + slack
        ends = np.array([(period + 1).start_time for period in self.column.values], "M8[us]")
        return np.asarray(np.sort(in_days(ends)) - slack)


def distinct_values(column: Column) -> tuple[Array, Column]:
    """Each row's position among the column's distinct values, or -1 if missing; and those."""
    import pandas as pd

    values = column.labels()
    codes = pd.factorize(values.astype(object) if values.dtype.kind in "UST" else values)[0]
    # Codes count up in the order of first appearance. Those rows keep their places in messages.
    found = column.take(np.diff(np.maximum.accumulate(codes), prepend=-1) > 0)
    if (is_blank := found.missing_labels()).any():
        codes = np.append(np.where(is_blank, -1, np.cumsum(~is_blank) - 1), -1)[codes]
        found = found.take(~is_blank)
    return codes, found


def _means_never(value: Any) -> bool:
    is_date = isinstance(value, np.datetime64 | np.timedelta64)
    return not is_date and (is_missing(value) or as_number(value) in (0, math.inf))


def _are_pandas_periods(distinct: Column) -> bool:
    return all(hasattr(value, "start_time") for value in distinct.values[:1])


def _are_dates(distinct: Column) -> bool:
    return (
        _are_pandas_periods(distinct) or distinct.values.dtype.kind == "m" or distinct.holds_dates
    )


def _times(distinct: Column) -> Array | None:
    """The distinct values as numbers, if they are numbers or dates."""
    if _are_dates(distinct):
        return in_days(distinct.dates(is_local=True))
    values = distinct.values.tolist()
    if any(isinstance(v, str) and YEAR_AND_MONTH.fullmatch(v) and v[-3:] == ".10" for v in values):
        return None  # "2019.10" follows "2019.9"
    numbers = np.array([as_number(value) for value in values], float)
    return None if np.isnan(numbers).any() else numbers


def _labels(distinct: Column) -> tuple[str, ...]:
    if distinct.values.dtype.kind == "M" or distinct.calendar:
        return tuple(np.datetime_as_string(distinct.dates(is_local=True), "auto").tolist())
    return tuple(map(label_of, distinct.values.tolist()))


def label_of(value: Any) -> str:
    """A whole number has no decimal point, though a missing value made its column float."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _text_ranks(distinct: Column) -> Array:
    """The declared order; or else that of the text, where digits count as numbers."""
    labels = _labels(distinct)
    if distinct.is_ordered and distinct.categories:
        order = list(map(label_of, distinct.categories))
    else:
        order = _in_time_order(labels, distinct.name)
    ranks = {label: rank for rank, label in enumerate(order)}
    return np.array([ranks[label] for label in labels])


def _in_time_order(labels: Sequence[str], name: str) -> list[str]:
    """Labels of one pattern, such as "wave 10" or "Q1 2020", go by their numbers: a year first."""

    def key(label: str) -> tuple[Any, ...]:
        numbers = sorted(DIGITS.findall(label), key=lambda digits: len(digits) != 4)
        return DIGITS.split(label), list(map(int, numbers)), label

    order = sorted(labels, key=key)
    counts = [len(digits) for digits in DIGITS.findall(order[0])]
    has_one_pattern = DIGITS.split(order[0]) == DIGITS.split(order[-1])
    is_clear = has_one_pattern and (len(counts) == 1 or 4 in counts) and not SIGNED.search(order[0])
    if is_clear and counts == [2]:  # "FY99" may come before "FY00"
        is_clear = np.diff([key(label)[1][0] for label in order]).max(initial=0) < 50
    if not is_clear:
        shown = ", ".join(order if len(order) <= 8 else [*order[:5], "...", order[-1]])
        note = PeriodOrder(
            f"The periods of `{name}` were taken in the order {shown}.",
            remedy="If that is wrong, number them, or make the column an ordered category.",
        )
        warn(note)
    return order
