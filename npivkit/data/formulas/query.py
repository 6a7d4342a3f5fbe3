"""Row filters such as `nkids == 1`, in pandas' query language."""

import ast
import re
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import attrs
import pandas as pd

from npivkit.data.formulas.comparisons import Days, compared_with_dates
from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.tables.names import alias, aliases_in, restore, substitute
from npivkit.data.tables.table import Table, is_partitioned
from npivkit.kernel.errors import NpivError, warn

FUNCTIONS = ("abs", "exp", "log", "sqrt")
REMEDY = 'Write a condition on columns, such as "nkids == 1 and age > 30".'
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
    dates = _DateComparisons(table, names)
    try:
        tree = dates.visit(_parsed(code))
    except TypeError as error:
        raise NpivError(f'Cannot evaluate the query "{query}": {error}. {REMEDY}') from None
    code = ast.unparse(tree) if dates.found else code
    quoted = _meet_text(code)
    values = {
        key: _operand(table, names[key], key in quoted) for key in aliases_in(code) if key in names
    } | dates.found
    try:
        mask = pd.DataFrame(values).eval(code, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # the query is the user's code, and can fail in any way
        cause = restore(str(error), lambda key: names.get(key, key))
        raise NpivError(f'Cannot evaluate the query "{query}": {cause}. {REMEDY}') from None
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
        raise NpivError(f'The query "{query}" is not true or false for each row. {REMEDY}')
    return pd.Series(mask.to_numpy(bool, na_value=False), index=frame.index)


def _parsed(code: str) -> ast.AST:
    """As pandas reads it, with `&` and `|` binding as loosely as `and` and `or`."""
    words = _OPERATOR.sub(lambda match: {"&": " and ", "|": " or "}.get(match[0], match[0]), code)
    try:
        return ast.parse(words.strip())
    except SyntaxError:
        return ast.parse("")  # evaluating it will say what is wrong


@attrs.frozen
class _DateComparisons(ast.NodeTransformer):
    """Works out each comparison of dates in a query, and leaves a new name in its place."""

    table: Table
    names: Mapping[str, str]  # of the columns, by alias
    found: dict[str, Any] = attrs.field(factory=dict)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = pairwise([node.left, *node.comparators])
        links = [ast.Compare(a, [op], [b]) for op, (a, b) in zip(node.ops, sides, strict=True)]
        done = list(map(self._replaced, links))
        if all(new is old for new, old in zip(done, links, strict=True)):
            return self.generic_visit(node)
        return done[0] if len(done) == 1 else ast.BoolOp(ast.And(), done)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        return self.generic_visit(node) if (done := self._replaced(node)) is node else done

    def _replaced(self, node: ast.expr) -> ast.expr:
        if not (operands := self._operands(node)):
            return node
        code = ast.unparse(node)
        if isinstance(node, ast.Compare) and isinstance(node.comparators[0], ast.List | ast.Tuple):
            sign = "~" if isinstance(node.ops[0], ast.NotIn | ast.NotEq) else ""
            code = f"{sign}{ast.unparse(node.left)}.isin({ast.unparse(node.comparators[0])})"
        name = f"dates{len(self.found)}"
        self.found[name] = eval(code, operands)
        return ast.Name(name)

    def _operands(self, node: ast.expr) -> dict[str, Any]:
        """By alias, if the code compares dates with written ones, or two columns of dates."""
        if (pair := compared_with_dates(node)) and pair[0].id in self.names:
            days = self.table.column(self.names[pair[0].id]).days_to_compare(pair[1] == "ordered")
            return {} if days is None else {pair[0].id: Days(days)}
        if not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.In | ast.NotIn):
            return {}
        keys = [getattr(side, "id", "") for side in (node.left, *node.comparators)]
        columns = [self.table.column(self.names[key]) for key in keys if key in self.names]
        is_ordering = not isinstance(node.ops[0], ast.Eq | ast.NotEq)
        if len(columns) == 2 and all(c.days_to_compare(is_ordering) is not None for c in columns):
            return {key: pd.Series(c.dates()) for key, c in zip(keys, columns, strict=True)}
        return {}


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
        return column.dates()  # so that `.dt.year` works
    if pd.api.types.infer_dtype(series) in ("boolean", "integer"):
        return series.convert_dtypes()
    # Converting means that stray text is an error, where a comparison would skip its row.
    return series if meets_text or column.is_categorical else column.numbers()
