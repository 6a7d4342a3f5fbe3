"""Comparisons of a column with written dates, the same in a term as in a query."""

import ast
import operator
from collections.abc import Callable, Iterable
from functools import partialmethod
from typing import Any

import numpy as np
import pandas as pd

from npivkit.data.tables.dates import written_dates
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_METHODS = {"between": "ordered", "isin": "matched", "eq": "matched", "ne": "matched"}
_METHODS |= dict.fromkeys(["lt", "le", "gt", "ge"], "ordered")


def compared_with_dates(node: ast.AST) -> tuple[ast.Name, str] | None:
    """If the code compares a name with written dates: that name, and "ordered" or "matched".

    A match needs dates that are beyond doubt. Otherwise it is one of text.
    """
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        sides = [node.left, *node.comparators]
        place = "matched" if isinstance(node.ops[0], _EQUALITIES) else "ordered"
    elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _METHODS:
        assert isinstance(node.func, ast.Attribute)
        sides, place = [node.func.value, *node.args], _METHODS[node.func.attr]
    else:
        return None
    names = [side for side in sides if isinstance(side, ast.Name)]
    texts = [one for side in sides if side not in names for one in getattr(side, "elts", [side])]
    counts = {len(written_dates(getattr(text, "value", None))) for text in texts}
    are_dates = counts == {1} if place == "matched" else bool(counts) and 0 not in counts
    return (names[0], place) if len(names) == 1 and are_dates else None


class Days:
    """A column of dates that compares with text, which it reads by our rules and not by pandas'."""

    def __init__(self, dates: Array) -> None:
        self.series = pd.Series(dates)

    def _compared(self, compare: Callable[[Any, Any], Any], other: str) -> Any:
        return compare(self.series, _date(other))

    __lt__ = lt = partialmethod(_compared, operator.lt)
    __le__ = le = partialmethod(_compared, operator.le)
    __gt__ = gt = partialmethod(_compared, operator.gt)
    __ge__ = ge = partialmethod(_compared, operator.ge)
    __eq__ = eq = partialmethod(_compared, operator.eq)
    __ne__ = ne = partialmethod(_compared, operator.ne)

    def between(self, left: str, right: str, **options: Any) -> Any:
        return self.series.between(_date(left), _date(right), **options)

    def isin(self, texts: Iterable[str]) -> Any:
        return pd.Series(np.any([self == text for text in texts], axis=0))


def _date(text: str) -> np.datetime64:
    date, *others = written_dates(text)
    if others:
        raise NpivError(f"The date {text!r} is in doubt. Write it as in '2024-01-31'.")
    return date
