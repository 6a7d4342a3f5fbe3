"""Where in a term a column stands, which decides the type that the code sees."""

import ast
from collections.abc import Callable

import numpy as np

from npivkit.data.tables.dates import is_date, is_iso, readings
from npivkit.data.tables.names import aliases_in
from npivkit.kernel import limits
from npivkit.kernel.errors import NpivError

_LOGIC = (ast.Invert, ast.BitAnd, ast.BitOr, ast.LShift, ast.RShift)
_EQUALITY = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_TYPED_METHODS = {"astype", "map", "replace", "isin", "dt", "str", "eq", "ne"}
_COMPARING_METHODS = {"between", "lt", "le", "gt", "ge"}
# Transforms whose arguments say how many columns they give.
_WIDE = {"bs", "cr", "cs", "cc", "poly", "hashed"}


def placed(code: str, alias_at: Callable[[str, str], str]) -> str:
    """The code, with `alias_at(alias, place)` for each alias whose type matters there."""
    tree = ast.parse(code, mode="eval")

    dated = {name for node in ast.walk(tree) if date_constants(node) for name in operands(node)}

    def visit(node: ast.AST, parent: ast.AST, in_days: bool) -> None:
        _refuse(node)
        for constant, iso in date_constants(node):
            constant.value = iso
        if isinstance(node, ast.Name) and aliases_in(node.id):
            place = "date" if in_days else "dated" if node in dated else _place(parent)
            node.id = alias_at(node.id, place) if place else node.id
        in_days = in_days or (isinstance(node, ast.Call) and ast.unparse(node.func) == "days")
        for child in ast.iter_child_nodes(node):
            visit(child, node, in_days)

    before = ast.dump(tree)
    visit(tree.body, tree, False)
    return code if ast.dump(tree) == before else ast.unparse(tree)


def operands(node: ast.AST) -> list[ast.expr]:
    """What a comparison compares, as in `a < b` or `a.between(b, c)`. Other code has none."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return [node.func.value, *node.args] if node.func.attr in _COMPARING_METHODS else []
    return []


def date_constants(node: ast.AST) -> list[tuple[ast.Constant, str]]:
    """The text in a comparison that stands for dates, each with its ISO spelling.

    In a test of equality, any other spelling stays the text that it is.
    """
    is_equality = isinstance(node, ast.Compare) and isinstance(node.ops[0], _EQUALITY)
    found = []
    for one in operands(node):
        if not (
            isinstance(one, ast.Constant) and isinstance(one.value, str) and is_date(one.value)
        ):
            continue
        if is_equality and not is_iso(one.value):
            continue
        (date,), *others = readings([one.value])
        if others or np.isnat(date):
            raise NpivError(f"The date {one.value!r} is in doubt. Write it as in '2024-01-31'.")
        found.append((one, one.value if is_iso(one.value) else str(date.astype("M8[s]"))))
    return found


def _place(parent: ast.AST) -> str:
    method = parent.attr if isinstance(parent, ast.Attribute) else None
    if isinstance(parent, ast.Compare) or method in _COMPARING_METHODS:
        is_text = (
            isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(parent)
        )
        return "compared" if method or any(is_text) else "measured"
    is_logic = isinstance(parent, ast.UnaryOp | ast.BinOp) and isinstance(parent.op, _LOGIC)
    return "typed" if is_logic or method in _TYPED_METHODS else ""


def _refuse(node: ast.AST) -> None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        if not isinstance(node.left, ast.Compare):
            power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right))
            raise NpivError(f"inside a call, `^` is Python's exclusive or. Write `{power}`.")
    elif isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in _WIDE:
        options = [k.value for k in node.keywords if k.arg in ("df", "degree", "levels", "knots")]
        for option in [*node.args[1:2], *options]:
            if _size(option) > limits.LINEAR_TERMS:
                raise NpivError(
                    f"`{ast.unparse(node)[:60]}` gives more than {limits.LINEAR_TERMS:,} linear "
                    f"terms, the limit. Ask `{name}` for fewer, or use `s(...)`."
                )


def _size(option: ast.expr) -> float:
    """A number, or the length of a list. It is 0 if the option depends on the data."""
    try:
        value = eval(ast.unparse(option), {"np": np})
        return len(value) if np.ndim(value) else float(value)
    except Exception:  # evaluating the term will say what is wrong
        return 0
