"""Row filters such as `nkids == 1`, in pandas' query language."""

import ast
from functools import partial
from typing import Any

import pandas as pd

from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.tables.names import alias, aliases_in, restore, substitute
from npivkit.data.tables.table import Table, is_partitioned
from npivkit.kernel.errors import NpivError, warn

FUNCTIONS = ("abs", "exp", "log", "sqrt")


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
    table, quoted = Table.of(frame), _meet_text(code)
    values = {key: _operand(table, name, key in quoted) for key, name in names.items()}
    remedy = 'Write a condition on columns, such as "nkids == 1 and age > 30".'
    try:
        mask = pd.DataFrame(values).eval(code, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # the query is the user's code, and can fail in any way
        cause = restore(str(error), lambda key: names.get(key, key))
        raise NpivError(f'Cannot evaluate the query "{query}": {cause}. {remedy}') from None
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
        raise NpivError(f'The query "{query}" is not true or false for each row. {remedy}')
    return pd.Series(mask.to_numpy(bool, na_value=False), index=frame.index)


def _meet_text(code: str) -> set[str]:
    """The aliases that are compared with quoted text, or that have string methods called."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip().replace("&", " and ").replace("|", " or "))))
    except SyntaxError:
        return set()  # evaluating it will say what is wrong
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
