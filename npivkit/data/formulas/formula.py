"""From `y ~ s(x) + z | s(w) + z` to a `Layout`."""

import ast
from collections.abc import Callable, Sequence
from typing import Any

import attrs
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from npivkit.data.formulas.contexts import placed
from npivkit.data.formulas.dialects import FIXEST, translate
from npivkit.data.formulas.layout import Layout, Reference, Side, factors_of
from npivkit.data.formulas.operators import misreadings
from npivkit.data.formulas.roles import as_factor
from npivkit.data.formulas.transforms import NAMES
from npivkit.data.formulas.widths import gives_several
from npivkit.data.notes import EndogenousAndExogenous, FormulaOperator
from npivkit.data.tables.names import alias, aliases_in, restore, substitute
from npivkit.engine import limits
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

SHAPE = 'Write "y ~ x | w" for IV, or "y ~ x" for regression.'


def parse(
    formula: str, columns: Sequence[str], controls: Any = None, is_linear: bool = False
) -> Layout:
    """`is_linear` says that no curve will be fitted, so that any term may stand unmarked."""
    if not isinstance(formula, str):
        raise NpivError(f"The formula must be a string, not a {type(formula).__name__}. {SHAPE}")
    extra = _controls(controls, columns)
    aliases: dict[Reference, str] = {}
    names: set[str] = set()

    def alias_of(name: str, place: str) -> str:
        return aliases.setdefault(Reference(name, place), alias(len(aliases)))

    def name_of(code: str) -> str:
        return next(reference.name for reference, known in aliases.items() if known == code)

    def first_alias(name: str, is_in_c: bool) -> str:
        names.add(name)
        limits.require_few_variables(len(names))
        return alias_of(name, "category" if is_in_c else "")

    def substituted(text: str) -> str:
        return substitute(text, columns, NAMES, first_alias)

    def typed(code: str) -> str:
        return placed(code, lambda known, place: alias_of(name_of(known), place))

    def refusal(error: Exception) -> NpivError:
        cause = restore(str(error).partition("\n")[0], name_of)
        subject = f'"{formula}"' + (f' with controls "{extra}"' if extra else "")
        return NpivError(f"Cannot use the formula {subject}: {cause}")

    try:
        ours = translate(formula)
    except NpivError as error:
        raise refusal(error) from None
    code = substituted(ours.formula)
    extra_code = substituted(" + ".join(filter(None, [ours.controls, extra])))
    names_endogenous = ours.formula != formula
    try:
        misread = [*misreadings(code), *misreadings(extra_code)]
        outcome, sides, is_marked = _structure(code, extra_code, typed, is_linear, names_endogenous)
    except (FormulaicError, SyntaxError, NpivError) as error:
        raise refusal(error) from None
    for reading, remedy in misread:
        warn(FormulaOperator(restore(reading, name_of), remedy=restore(remedy, name_of)))
    # A term that `x*b` brings in is no mistake: `b` is a control there.
    named = [one.strip() for one in code.partition("~")[2].partition("|")[0].split("+")]
    for term in named if names_endogenous else ():
        if term.replace(" ", "") in (one.replace(" ", "") for one in sides[1].code if one != "1"):
            headline = (
                f"`{restore(term, name_of)}` is named as endogenous, but is not instrumented."
            )
            cause = "It is also a control or an instrument, and so is taken as exogenous."
            warn(EndogenousAndExogenous(headline, cause, "Keep it on one side of the second `~`."))
    # An alias that a typed one has replaced everywhere must not be read.
    used = aliases_in(" ".join([outcome, *(term for side in sides for term in side.code)]))
    return Layout(
        {code: reference for reference, code in aliases.items() if code in used},
        outcome,
        sides[0],
        sides[1] if len(sides) > 1 else None,
        is_unmarked=not is_marked,
        effects=ours.effects,
        names_endogenous=names_endogenous,
        is_line=is_linear,
    )


def _controls(controls: Any, columns: Sequence[str]) -> str:
    parts = [controls] if isinstance(controls, str) else [] if controls is None else controls
    if not isinstance(parts, list | tuple) or not all(isinstance(part, str) for part in parts):
        raise NpivError(
            '`controls` must be terms, such as "age + C(state)", or a list of them. For arrays, '
            "use `nk.fit_arrays`."
        )
    return " + ".join(f"`{part}`" if part in columns else part for part in parts if part.strip())


def _parsed(code: str) -> Any:
    try:
        return Formula(code, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0].partition(". ")[0]
        raise NpivError(f"{cause.rstrip('.')}. {SHAPE} Arithmetic goes in `I(...)`.") from None


def _structure(
    code: str, controls: str, typed: Callable[[str], str], is_linear: bool, names_endogenous: bool
) -> tuple[str, list[Side], bool]:
    parsed = _parsed(code)
    if not hasattr(parsed, "lhs") or isinstance(parsed.lhs, tuple) or len(parsed.lhs) != 1:
        raise NpivError(
            f"it needs one outcome, to the left of `~`. {SHAPE} Arithmetic goes in `I(...)`."
        )
    parts = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    if len(parts) > 2:
        raise NpivError(f"it has more than one `|`. {SHAPE} Fixed effects go in `absorb`. {FIXEST}")
    smooths = [[_smooth_arguments(f.expr) for t in part for f in t.factors] for part in parts]
    has_smooth = any(map(any, smooths))
    # An `s(...)` among the instruments leaves no doubt of which regressor is smooth, if the formula
    # names it, or has only one beside a joint smooth.
    is_alone = sum(term.degree > 0 for term in parts[0]) == 1
    is_clear = names_endogenous or (is_alone and any(len(one) > 1 for one in smooths[-1]))
    is_marked = any(smooths[0]) if is_clear else has_smooth
    sides = [_side(parts[0], is_marked, typed, allows_linear=is_linear)]
    sides += [_side(part, has_smooth, typed, allows_linear=True) for part in parts[1:]]
    if not (sides[0].code if is_linear else sides[0].smooth):
        raise NpivError(
            f"no regressor is smooth. {SHAPE} With linear terms, mark one as `s(x)`. For a "
            "category alone, give its 0/1 columns."
        )
    if not sides[-1].code:
        raise NpivError(f"it has no instruments after `|`. {SHAPE}")
    if controls:
        terms = _parsed(controls)
        if not isinstance(terms, SimpleFormula):
            raise NpivError("`controls` takes terms joined by `+`, with no `~` or `|`.")
        sides = [_joined(side, _side(terms, True, typed, allows_linear=True)) for side in sides]
    sides = _spelt_alike(sides)
    if names_endogenous and set(sides[0].code) <= set(sides[1].code):
        raise NpivError(
            f"`{sides[0].code[0]}` is endogenous, and also a control or an instrument. Keep it "
            "only before the second `~`."
        )
    return typed(_single_factor(parsed.lhs[0])), sides, has_smooth


def _spelt_alike(sides: Sequence[Side]) -> list[Side]:
    """`a:b` and `b:a` are one term, which keeps the spelling that it first had."""
    first: dict[frozenset[str], str] = {}

    def spelling(term: str) -> str:
        return first.setdefault(frozenset(factors_of(term)), term)

    return [attrs.evolve(s, linear=tuple(dict.fromkeys(map(spelling, s.linear)))) for s in sides]


def _joined(side: Side, controls: Side) -> Side:
    """A side with the controls. One that it has already is there once."""
    added = [(code, term) for code, term in controls.smooth if code not in side.smooth_code]
    own = [(code, term or 0) if added else (code, term) for code, term in side.smooth]
    first = 1 + max((term or 0 for _, term in own), default=0)
    smooth = (*own, *((code, first + (term or 0)) for code, term in added))
    return Side(smooth, tuple(dict.fromkeys([*side.linear, *controls.linear])), side.joint)


def _side(terms: Any, has_smooth: bool, typed: Callable[[str], str], allows_linear: bool) -> Side:
    """With no `s(...)` every term is smooth; but terms of several columns may be allowed."""
    if not any(term.degree == 0 for term in terms):
        raise NpivError("the curve always includes a constant. Remove the `0` or `-1`.")
    smooth: dict[str, int | None] = {}
    linear, joint = [], []
    for number, term in enumerate(term for term in terms if term.degree):
        if not all(aliases_in(factor.expr) for factor in term.factors) and len(term.factors) > 1:
            product = " * ".join(factor.expr for factor in term.factors)
            raise NpivError(f"`{term}` multiplies by a number. Write `I({product})`.")
        first = term.factors[0].expr
        is_never_smooth = len(term.factors) > 1 or first.startswith("C(") or gives_several(first)
        if not has_smooth and not (allows_linear and is_never_smooth):
            smooth[typed(_single_factor(term))] = None
        elif any(_smooth_arguments(factor.expr) for factor in term.factors):
            arguments = list(map(typed, _smooth_arguments(_single_factor(term))))
            if len(arguments) > 1:
                joint += arguments
            for argument in arguments:
                if argument in smooth:
                    raise NpivError(f"`{argument}` is in two smooths of one side. Keep one.")
                smooth[argument] = number
        else:
            linear.append(":".join(typed(as_factor(factor.expr)) for factor in term.factors))
    for code in smooth:
        if code.startswith("C(") or not aliases_in(code):
            raise NpivError(
                f"`{code}` cannot be smooth. If it is a control, leave it out of the formula and "
                f'pass `controls="{code}"`. If it is endogenous, give its 0/1 columns, as linear '
                'terms beside `s(x)` or with `method="linear"`.'
            )
    return Side(tuple(smooth.items()), tuple(linear), tuple(joint))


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
