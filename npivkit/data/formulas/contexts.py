"""Where in a term a column stands, which decides the type that the code sees."""

import ast
from collections.abc import Callable

from npivkit.data.formulas.comparisons import compared_names, read_on_the_clock
from npivkit.data.formulas.widths import WIDE, size_of
from npivkit.data.tables.names import aliases_in
from npivkit.engine import limits
from npivkit.kernel.errors import NpivError

_LOGIC = (ast.Invert, ast.BitAnd, ast.BitOr, ast.LShift, ast.RShift)
_TYPED_METHODS = {"astype", "map", "replace", "dt", "str"}


def placed(code: str, alias_at: Callable[[str, str], str]) -> str:
    """The code, with `alias_at(alias, place)` for each alias whose type matters there."""
    tree = ast.parse(code, mode="eval")
    places = {
        name: place
        for node in ast.walk(tree)
        for name, place in (compared_names(node) | read_on_the_clock(node)).items()
    }

    def visit(node: ast.AST, parent: ast.AST, in_days: bool) -> None:
        _refuse(node)
        if isinstance(node, ast.Name) and aliases_in(node.id):
            place = "date" if in_days else places.get(node) or _place(parent)
            node.id = alias_at(node.id, place) if place else node.id
        in_days = in_days or (isinstance(node, ast.Call) and ast.unparse(node.func) == "days")
        for child in ast.iter_child_nodes(node):
            visit(child, node, in_days)

    before = ast.dump(tree)
    visit(tree.body, tree, False)
    return code if ast.dump(tree) == before else ast.unparse(tree)


def _place(parent: ast.AST) -> str:
    member = parent.attr if isinstance(parent, ast.Attribute) else None
    is_logic = isinstance(parent, ast.UnaryOp | ast.BinOp) and isinstance(parent.op, _LOGIC)
    return "typed" if is_logic or member in _TYPED_METHODS else ""


def _refuse(node: ast.AST) -> None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        if not isinstance(node.left, ast.Compare):
            power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right))
            raise NpivError(f"inside a call, `^` is Python's exclusive or. Write `{power}`.")
    elif isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in WIDE:
        options = [k.value for k in node.keywords if k.arg in ("df", "degree", "levels", "knots")]
        for option in [*node.args[1:2], *options]:
            if size_of(option) > limits.LINEAR_TERMS:
                raise NpivError(
                    f"`{ast.unparse(node)[:60]}` gives more than {limits.LINEAR_TERMS:,} linear "
                    f"terms, the limit. Ask `{name}` for fewer, or use `s(...)`."
                )
