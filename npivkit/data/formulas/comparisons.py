"""Comparisons, which may be of dates. Terms and queries both classify theirs here."""

import ast
import operator
import re
from collections.abc import Callable, Iterable
from functools import partialmethod
from typing import Any

import numpy as np
import pandas as pd

from npivkit.data.notes import AmbiguousDate
from npivkit.data.tables.column import Column
from npivkit.data.tables.dates import is_iso, sorts_wrongly, written_dates
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_IS_ORDERING = dict.fromkeys(["between", "lt", "le", "gt", "ge"], True)
_IS_ORDERING |= dict.fromkeys(["isin", "eq", "ne"], False)
# What `.dt` reads off a calendar or a clock, as opposed to what gives an instant again.
_PART = re.compile(r"(year|quarter|month|week|day|date|hour|minute|time|is|strftime|to_period)")


def compared_names(node: ast.AST) -> dict[ast.Name, str]:
    """If the code is a comparison, the names that it compares, each with its `Reference.place`.

    A written date that is in doubt draws a warning.
    """
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        is_ordering = not all(isinstance(op, _EQUALITIES) for op in node.ops)
    elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _IS_ORDERING:
        assert isinstance(node.func, ast.Attribute)
        sides = [node.func.value, *node.args[:2]]
        sides += [keyword.value for keyword in node.keywords if keyword.arg != "inclusive"]
        is_ordering = _IS_ORDERING[node.func.attr]
    else:
        return {}
    names = [side for side in sides if isinstance(side, ast.Name)]
    others = [one for side in sides if side not in names for one in getattr(side, "elts", [side])]
    literals = [getattr(one, "value", None) for one in others]
    readings = {len(written_dates(literal)) for literal in literals}
    inner = (part for side in sides for part in ast.walk(side))
    has_text = any(isinstance(getattr(part, "value", None), str) for part in inner)

    if not is_ordering and readings == {1}:
        # Text in any other spelling could not equal an ISO date, so it must be read.
        place = "day" if all(map(is_iso, literals)) else "day or text"
    elif not is_ordering:
        place = "typed" if has_text else "measured"
    elif readings == {1}:
        place = "day"
    elif any(sorts_wrongly(text) and len(written_dates(text, True)) != 1 for text in literals):
        place = "day in doubt"
    else:
        place = "compared" if has_text else "ranked"
    if place == "day in doubt" and names:
        headline = f"In {' and '.join(map(repr, literals))}, the day or the month may be first."
        cause = "Against datetimes, the month is taken first."
        warn(AmbiguousDate(headline, cause, "Write dates as in '2024-01-31'."))
    places = dict.fromkeys(names, place)
    if isinstance(node, ast.Call) and sides[0] in names:  # text keeps its type for its own methods
        places[names[0]] = {"measured": "typed", "ranked": "compared"}.get(place, place)
    return places


def read_on_the_clock(node: ast.AST) -> dict[ast.Name, str]:
    """The same for code such as `day.dt.month`."""
    match node:
        case ast.Attribute(ast.Attribute(ast.Name() as name, "dt"), part) if _PART.match(part):
            return {name: "day"}
    return {}


class Days:
    """A column of dates that compares with text, which it reads by our rules and not by pandas'."""

    __pandas_priority__ = 5000  # a Series leaves a comparison with it to the methods below

    def __init__(self, dates: Array) -> None:
        self.series = pd.Series(dates)

    @property
    def dt(self) -> Any:
        return self.series.dt

    def _compared(self, compare: Callable[[Any, Any], Any], other: Any) -> Any:
        return compare(self.series, _as_dates(other))

    __lt__ = lt = partialmethod(_compared, operator.lt)
    __le__ = le = partialmethod(_compared, operator.le)
    __gt__ = gt = partialmethod(_compared, operator.gt)
    __ge__ = ge = partialmethod(_compared, operator.ge)
    __eq__ = eq = partialmethod(_compared, operator.eq)
    __ne__ = ne = partialmethod(_compared, operator.ne)

    def between(self, left: Any, right: Any, inclusive: Any = "both") -> Any:
        return self.series.between(_as_dates(left), _as_dates(right), inclusive)

    def isin(self, values: Iterable[str]) -> Any:
        return pd.Series(np.any([self == text for text in values], axis=0))


def _as_dates(other: Any) -> Any:
    if isinstance(other, pd.Series) and other.dtype.kind == "O":
        return Column.of(str(other.name), other).dates()
    if not isinstance(other, str):
        return other.series if isinstance(other, Days) else other
    # Text with an offset only meets instants, since `compared_names` takes it for no date.
    if len(dates := written_dates(other, may_have_offset=True)) != 1:
        raise NpivError(f"The date {other!r} is in doubt. Write it as in '2024-01-31'.")
    return dates[0]
