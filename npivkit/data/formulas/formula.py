"""From `y ~ s(x) + z | s(w) + z` to a `Layout`."""

import ast
from collections.abc import Sequence
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from npivkit.data.formulas.layout import Layout, Reference, Side
from npivkit.data.formulas.transforms import NAMES
from npivkit.data.tables.names import alias, aliases_in, restore, substitute
from npivkit.kernel.errors import NpivError

SHAPE = 'Write "y ~ x | w" for IV, or "y ~ x" for regression.'


def parse(formula: str, columns: Sequence[str]) -> Layout:
    if not isinstance(formula, str):
        raise NpivError(f"The formula must be a string, not a {type(formula).__name__}. {SHAPE}")
    aliases: dict[Reference, str] = {}

    def alias_of(name: str, is_category: bool) -> str:
        return aliases.setdefault(Reference(name, is_category), alias(len(aliases)))

    code = substitute(formula, columns, NAMES, alias_of)
    references = {name: reference for reference, name in aliases.items()}
    try:
        outcome, sides = _structure(code)
    except (FormulaicError, SyntaxError, NpivError) as error:
        cause = restore(str(error).partition("\n")[0], lambda name: references[name].name)
        raise NpivError(f'Cannot use the formula "{formula}": {cause}') from None
    return Layout(references, outcome, sides[0], sides[1] if len(sides) > 1 else None)


def _structure(code: str) -> tuple[str, list[Side]]:
    try:
        parsed = Formula(code, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0].partition(". ")[0]
        raise NpivError(f"{cause.rstrip('.')}. {SHAPE}") from None
    if not hasattr(parsed, "lhs") or isinstance(parsed.lhs, tuple) or len(parsed.lhs) != 1:
        raise NpivError(f"it needs one outcome, to the left of `~`. {SHAPE}")
    parts = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    if len(parts) > 2:
        raise NpivError(f"it has more than one `|`. {SHAPE} Fixed effects go in `absorb`.")
    has_smooth = any(_smooth_arguments(f.expr) for part in parts for t in part for f in t.factors)
    sides = [_side(part, has_smooth) for part in parts]
    if not sides[0].smooth:
        raise NpivError(f"no regressor is smooth. {SHAPE} With linear terms, mark one as `s(x)`.")
    if not sides[-1].code:
        raise NpivError(f"it has no instruments after `|`. {SHAPE}")
    return _single_factor(parsed.lhs[0]), sides


def _side(terms: Any, has_smooth: bool) -> Side:
    if not any(term.degree == 0 for term in terms):
        raise NpivError("the curve always includes a constant. Remove the `0` or `-1`.")
    smooth: dict[str, int | None] = {}
    linear = []
    for number, term in enumerate(term for term in terms if term.degree):
        if not has_smooth:
            smooth[_single_factor(term)] = None
        elif any(_smooth_arguments(factor.expr) for factor in term.factors):
            for argument in _smooth_arguments(_single_factor(term)):
                if argument in smooth:
                    raise NpivError(f"`{argument}` is in two smooths of one side. Keep one.")
                smooth[argument] = number
        else:
            linear.append(":".join(map(_as_factor, term.factors)))
    for code in smooth:
        if code.startswith("C(") or not aliases_in(code):
            raise NpivError(
                f"`{code}` cannot be smooth. Mark the smooth variables, and leave categories "
                'outside: "y ~ s(x) + C(g) | s(w) + C(g)".'
            )
    return Side(tuple(smooth.items()), tuple(linear))


def _as_factor(factor: Any) -> str:
    is_call = isinstance(ast.parse(factor.expr, mode="eval").body, ast.Call | ast.Name)
    return str(factor.expr) if is_call else f"I({factor.expr})"


def _single_factor(term: Any) -> str:
    if len(term.factors) > 1:
        raise NpivError(
            f"the interaction `{term}` can only be a linear term. Use `s(a, b)` for a joint "
            "smooth, or `I(a * b)` for a product."
        )
    return str(term.factors[0].expr)


def _smooth_arguments(code: str) -> list[str]:
    """The arguments of `s(...)`, or none if the code is something else."""
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "s"):
        return []
    if call.keywords or not call.args:
        raise NpivError("`s(...)` takes variables only. Its options go in `basis` and `dim`.")
    return [ast.unparse(argument) for argument in call.args]
