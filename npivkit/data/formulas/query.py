"""Row filters such as `nkids == 1`, in pandas' query language."""

import ast
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd

from npivkit.data.formulas.places import date_constants, operands
from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.tables.column import Column
from npivkit.data.tables.dates import readings
from npivkit.data.tables.names import alias, aliases_in, restore, substitute
from npivkit.data.tables.table import Table, is_partitioned
from npivkit.kernel.errors import NpivError, warn

FUNCTIONS = ("abs", "exp", "log", "sqrt")
_OPERATOR = re.compile(r"""'[^']*'|"[^"]*"|[&|]""")  # quoted text is passed over


def filter_rows(frame: Any, query: str) -> Any:
    table, aliases = Table.of(frame), dict[str, str]()
    code = substitute(
        query, table.names, FUNCTIONS, lambda name, _: aliases.setdefault(name, alias(len(aliases)))
    )
    names = {code: name for name, code in aliases.items()}
    mask = partial(_mask, query, code, names)
    if not is_partitioned(frame):
        return frame[mask(frame)]
    require_row_by_row(code, partial(restore, name_of=names.__getitem__))
    return frame[table.select(aliases).map_partitions(mask, meta=(None, bool))]


def _mask(query: str, code: str, names: dict[str, str], frame: Any) -> Any:
    table = Table.of(frame)
    code, dates = _with_dates(code, table, names)
    quoted = _meet_text(code)
    values = {
        key: _operand(table, names[key], key in quoted) for key in aliases_in(code) if key in names
    } | dates
    remedy = 'Write a condition on columns, such as "nkids == 1 and age > 30".'
    try:
        mask = pd.DataFrame(values).eval(code, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # the query is the user's code, and can fail in any way
        cause = restore(str(error), lambda key: names.get(key, key))
        raise NpivError(f'Cannot evaluate the query "{query}": {cause}. {remedy}') from None
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
        raise NpivError(f'The query "{query}" is not true or false for each row. {remedy}')
    return pd.Series(mask.to_numpy(bool, na_value=False), index=frame.index)


def _parsed(code: str) -> ast.AST:
    """As pandas reads it, with `&` and `|` binding as loosely as `and` and `or`."""
    words = _OPERATOR.sub(lambda match: {"&": " and ", "|": " or "}.get(match[0], match[0]), code)
    try:
        return ast.parse(words.strip())
    except SyntaxError:
        return ast.parse("")  # evaluating it will say what is wrong


def _with_dates(code: str, table: Table, names: dict[str, str]) -> tuple[str, dict[str, Any]]:
    """The code with a new name for each side of a comparison of dates, and their values."""
    tree, values = _parsed(code), dict[str, Any]()

    def column_of(node: ast.AST) -> Column | None:
        return (
            table.column(names[node.id])
            if isinstance(node, ast.Name) and node.id in names
            else None
        )

    for node in ast.walk(tree):
        columns = {one: c for one in operands(node) if (c := column_of(one)) and c.holds_dates}
        constants = date_constants(node) if columns else []
        if not constants and len(columns) < 2:
            continue
        dates = {one: column.dates() for one, column in columns.items()}
        rows = len(next(iter(dates.values())))
        dates |= {one: np.full(rows, readings([iso])[0][0]) for one, iso in constants}
        renamed = {one: ast.Name(f"date{len(values) + j}") for j, one in enumerate(dates)}
        values |= {renamed[one].id: own for one, own in dates.items()}
        _Renaming(renamed).visit(node)
    return (ast.unparse(tree) if values else code), values


@attrs.frozen
class _Renaming(ast.NodeTransformer):
    names: Mapping[ast.expr, ast.Name]

    def visit(self, node: Any) -> Any:
        return self.names.get(node) or self.generic_visit(node)


def _meet_text(code: str) -> set[str]:
    """The aliases that are compared with quoted text, or that have string methods called."""
    nodes = ast.walk(_parsed(code))
    sources = [ast.unparse(node) for node in nodes if isinstance(node, ast.Compare | ast.Call)]
    return {
        a for source in sources if "'" in source or ".str." in source for a in aliases_in(source)
    }


def _operand(table: Table, name: str, meets_text: bool) -> Any:
    """The column as pandas has it, unless its text stands for numbers or dates."""
    column, series = table.column(name), table.raw(table.key(name)).reset_index(drop=True)
    if meets_text and series.dtype.kind in "iuf":
        warn(f"The query compares `{name}`, which holds numbers, with text. Drop the quotes.")
    if series.dtype.kind not in "OUST" or column.categories is not None:
        return series
    if pd.api.types.infer_dtype(series) in ("date", "datetime"):
        return column.dates()
    if pd.api.types.infer_dtype(series) in ("boolean", "integer"):
        return series.convert_dtypes()
    # Converting means that stray text is an error, where a comparison would skip its row.
    return series if meets_text or column.is_categorical else column.numbers()
