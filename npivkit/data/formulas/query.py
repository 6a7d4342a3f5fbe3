"""Row filters such as `nkids == 1`, in pandas' query language."""

import ast
import re
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import attrs
import pandas as pd

from npivkit.data.formulas.comparisons import Days, compared_names, read_on_the_clock
from npivkit.data.formulas.layout import use_as_days
from npivkit.data.formulas.transforms import require_row_by_row
from npivkit.data.notes import NumberAgainstText
from npivkit.data.tables.cleaning import Use, days_to_compare
from npivkit.data.tables.column import Column
from npivkit.data.tables.names import alias, aliases_in, restore, substitute
from npivkit.data.tables.table import Table, is_partitioned
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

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
    except (NameError, TypeError) as error:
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

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        for name in read_on_the_clock(node):
            if name.id in self.names and (days := self._days(name, "day")):
                name.id = self._new_name(days.series)
        return self.generic_visit(node)

    def _replaced(self, node: ast.expr) -> ast.expr:
        if not (operands := self._operands(node)):
            return node
        code = ast.unparse(node)
        if isinstance(node, ast.Compare) and isinstance(node.comparators[0], ast.List | ast.Tuple):
            sign = "~" if isinstance(node.ops[0], ast.NotIn | ast.NotEq) else ""
            code = f"{sign}{ast.unparse(node.left)}.isin({ast.unparse(node.comparators[0])})"
        return ast.Name(self._new_name(eval(code, operands)))

    def _new_name(self, values: Any) -> str:
        name = f"dates{len(self.found)}"
        self.found[name] = values
        return name

    def _operands(self, node: ast.expr) -> dict[str, Any]:
        """By alias, if the code compares dates with written ones, or with other dates."""
        if isinstance(node, ast.Compare) and _asks_what_a_column_holds(node):
            return {}
        places = {name: at for name, at in compared_names(node).items() if name.id in self.names}
        columns = {name.id: self.table.column(self.names[name.id]) for name in places}
        meets_no_text = bool({*places.values()} & {"ranked", "measured"})
        if meets_no_text and len(columns) > 1 and all(map(_reads_as_dates, columns.values())):
            return {key: pd.Series(column.dates()) for key, column in columns.items()}
        days = {name.id: self._days(name, place) for name, place in places.items()}
        if not any(days.values()):
            return {}
        return {key: days[key] or Days(column.dates()) for key, column in columns.items()}

    def _days(self, name: ast.Name, place: str) -> Days | None:
        column = self.table.column(self.names[name.id])
        days = days_to_compare(column, use) if (use := use_as_days(place, column)) else None
        return None if days is None else Days(days)


def _reads_as_dates(column: Column) -> bool:
    return not column.is_ordered and days_to_compare(column, Use.DAY_IF_READABLE) is not None


def _asks_what_a_column_holds(node: ast.Compare) -> bool:
    """As `'a' in column` and `['a'] == column` do, which are left to pandas."""
    is_search = isinstance(node.ops[0], ast.In | ast.NotIn) or hasattr(node.left, "elts")
    return is_search and isinstance(node.comparators[0], ast.Name)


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
        headline = f"The query compares `{name}`, which holds numbers, with text."
        warn(NumberAgainstText(headline, remedy="Drop the quotes."))
    if series.dtype.kind not in "OUST" or column.categories is not None:
        return series
    if pd.api.types.infer_dtype(series) in ("date", "datetime"):
        return column.dates()
    if pd.api.types.infer_dtype(series) in ("boolean", "integer"):
        return series.convert_dtypes()
    # Converting means that stray text is an error, where a comparison would skip its row.
    return series if meets_text or column.is_categorical else column.numbers()
