"""Which terms are smooth, once the columns' types are known.

A formula with no `s(...)` lists every plain term as smooth. That is right for a number. But a
category is dummies wherever it can be. And a line has only terms: its "smooth" regressors are just
the variables that its slopes are in, and its plots along. We call those its axes.
"""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence

import attrs

from npivkit.data.formulas.layout import SECOND_LEVEL, Layout, Side, factors_of
from npivkit.data.formulas.widths import gives_several
from npivkit.data.notes import StepInteraction
from npivkit.data.tables.column import Column
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note


def settled(
    layout: Layout, columns: Mapping[str, Column], redundant: Collection[str] = ()
) -> Layout:
    """The layout, with what cannot be smooth among the linear terms.

    Args:
        columns: By alias.
        redundant: The code of a line's axes that the data send among the linear terms.
    """
    left, right = layout.regressors, layout.instruments
    free = [code for side in layout.sides for code, term in side.smooth if term is None]
    linear = {code for code in free if _gives_dummies(code, layout, columns)}
    if not layout.is_line or layout.is_beside_curves:
        linear -= set(left.smooth_code)
    axes = [code for code in left.smooth_code if code not in linear]
    if layout.is_line:
        linear |= {*redundant, *_followers(axes, layout)}
    sides = [_moved(side, linear, layout.is_line) for side in layout.sides]
    layout = attrs.evolve(layout, regressors=sides[0], instruments=right and sides[1])
    if not layout.is_line:
        return layout
    if axes == left.smooth_code != sides[0].smooth_code:
        layout = attrs.evolve(layout, typed_axes=tuple(axes))
    return _with_placeholder(layout, columns, linear & set(left.smooth_code))


def notes_about_steps(layout: Layout) -> Iterator[Note]:
    """A step has no derivative, so the slope in it cannot run through its interactions."""
    for code in layout.regressors.smooth_code:
        if layout.moving_aliases(code) or code == layout.placeholder:
            continue
        own = layout.columns_in([code])
        terms = [t for t in layout.regressors.linear if code in factors_of(t)]
        if others := [term for term in terms if layout.columns_in([term]) != own]:
            yield StepInteraction(
                f"The slope in `{layout.label(code)}` leaves out `{layout.label(others[0])}`.",
                "It is the step's own coefficient: the effect where the other factor is zero.",
                "For the average effect, compute the step as a column of zeros and ones first.",
            )


def _gives_dummies(code: str, layout: Layout, columns: Mapping[str, Column]) -> bool:
    """Whether it is a category alone, which no other term does arithmetic on."""
    if code not in columns or not (column := columns[code]).is_categorical:
        return False
    calls = (factor for side in layout.sides for factor in side.factors if factor != code)
    is_number = column.is_a_dummy or code in layout.aliases(list(calls))
    return not is_number and not column.holds_dates


def _followers(axes: Sequence[str], layout: Layout) -> set[str]:
    """The terms that cannot be axes, since they cannot move while the other axes stay still.

    A column's leader is the column itself, or else its first transform. Other terms that hold it,
    such as `I(x**2)`, follow. A step such as `I(x > 0)` has no slope, and stays an axis.

    A ratio `I(x / pop)` with no `x` beside it is a variable of its own. If it is the main one, by
    coming first or by being endogenous, it stays, and `np.log(pop)` becomes a control.
    """
    exogenous = (layout.instruments or layout.regressors).code
    columns = {code: layout.columns_in([code]) for code in axes if layout.moving_aliases(code)}
    leaders: dict[str, str] = {}  # by column
    for code in sorted(columns, key=lambda code: code not in layout.references):
        if len(columns[code]) == 1:
            leaders.setdefault(min(columns[code]), code)

    found = set()
    for code, own in columns.items():
        rivals = {leaders[name] for name in own & leaders.keys()} - {code}
        is_main = code == axes[0] or (code not in exogenous and rivals <= set(exogenous))
        if is_main and not own <= leaders.keys():
            found |= rivals
        elif rivals:
            found.add(code)
    return found


def _moved(side: Side, codes: Collection[str], is_line: bool) -> Side:
    """The side with these of its smooth terms as linear ones. A line has each term once."""
    moved = [as_factor(code) for code in side.smooth_code if code in codes]
    smooth = tuple(pair for pair in side.smooth if pair[0] not in codes)
    axes = dict(smooth) if is_line else {}
    linear = (term for term in dict.fromkeys([*moved, *side.linear]) if term not in axes)
    return attrs.evolve(side, smooth=smooth, linear=tuple(linear))


def as_factor(code: str) -> str:
    """Python code as a factor in formulaic's language."""
    is_whole = isinstance(ast.parse(code, mode="eval").body, ast.Call | ast.Name)
    return code if is_whole else f"I({code})"


def _with_placeholder(
    layout: Layout, columns: Mapping[str, Column], moved: Collection[str]
) -> Layout:
    """A line with an axis for its main variable, if that has no term of its own.

    In `x:region` or `bs(x, df=3)` it is `x`. For a category, it runs from the first level to the
    second. Such an axis has no coefficient, and its whole slope comes from the terms that hold it.

    Args:
        moved: The terms that were typed as plain regressors, and are now linear ones.
    """
    left, right = layout.regressors, layout.instruments
    exogenous = right.code if right else []
    endogenous = [term for term in left.linear if term not in exogenous]
    factors = [factor for term in endogenous or left.linear for factor in factors_of(term)]
    # Exogenous axes will do, unless they would stand in for an endogenous spline or category.
    only_exogenous = right and endogenous and set(left.smooth_code) <= set(exogenous)
    if left.smooth and not (
        only_exogenous and any(f in moved or gives_several(f) for f in factors)
    ):
        return layout

    def rank(code: str) -> tuple[bool, bool, bool]:
        """Prefer what is not exogenous, then what is not a left-out term, then a number."""
        is_held = layout.columns_in([code]) <= layout.columns_in(exogenous)
        is_alone = sum(layout.columns_in([code]) <= layout.columns_in([t]) for t in left.linear) < 2
        return is_held, code in moved and is_alone, code.endswith(SECOND_LEVEL)

    taken = layout.columns_in(left.smooth_code)
    found = (_axis_of(factor, layout, columns) for factor in factors)
    if options := [code for code in found if code and not layout.columns_in([code]) & taken]:
        code = min(options, key=rank)
        side = attrs.evolve(left, smooth=((code, None), *left.smooth))
        return attrs.evolve(layout, regressors=side, placeholder=code)
    if left.smooth:
        return layout
    raise NpivError(
        f"`{layout.label(left.linear[0])}` holds no column that a slope could be in. Compute it as "
        "a column first."
    )


def _axis_of(factor: str, layout: Layout, columns: Mapping[str, Column]) -> str | None:
    """Code for the variable in a factor, if it has one."""
    node = ast.parse(factor, mode="eval").body
    if isinstance(node, ast.Call) and node.args and (factor[:2] == "C(" or gives_several(factor)):
        factor = ast.unparse(node.args[0])
    elif factor not in columns and not layout.moving_aliases(factor):
        return None
    if factor not in columns:
        return factor if layout.moving_aliases(factor) else None
    is_label = layout.references[factor].place == "category" or columns[factor].is_categorical
    return factor + SECOND_LEVEL if is_label else factor
