"""Row filters such as `nkids == 1`, in pandas' query language."""

from functools import partial
from typing import Any

import pandas as pd

from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.tables.names import alias, restore, substitute
from npivkit.data.tables.table import Table, is_partitioned
from npivkit.kernel.errors import NpivError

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
    return frame[frame[list(aliases)].map_partitions(mask, meta=(None, bool))]


def _mask(query: str, code: str, names: dict[str, str], frame: Any) -> Any:
    columns = {key: Table.of(frame).column(name) for key, name in names.items()}
    # Converting first means that stray text is an error, where a comparison would skip its row.
    values = {k: c.values if c.is_categorical else c.numbers() for k, c in columns.items()}
    remedy = 'Write a condition on columns, such as "nkids == 1 and age > 30".'
    try:
        mask = pd.DataFrame(values).eval(code, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # the query is the user's code, and can fail in any way
        cause = restore(str(error), lambda key: names.get(key, key))
        raise NpivError(f'Cannot evaluate the query "{query}": {cause}. {remedy}') from None
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
        raise NpivError(f'The query "{query}" is not true or false for each row. {remedy}')
    return pd.Series(mask.to_numpy(bool), index=frame.index)
