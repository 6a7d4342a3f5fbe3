"""Linear terms that hold a smooth regressor, as `x:b` does, and so belong in its derivative."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import SECOND_LEVEL, Layout
from npivkit.data.tables.cleaning import Cleaned
from npivkit.engine.sample import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

STEP = 1e-6  # of a value's size


def moving_column(layout: Layout, axis: int) -> str | None:
    """The column that must change for this regressor to, if it changes linear terms too.

    Where the regressor has a column that no linear term has, it can move with them held fixed.
    """
    side = layout.regressors
    own = layout.columns_in([side.smooth_code[axis]])
    return min(own) if own <= layout.columns_in(side.linear) else None


def terms_holding(encoder: Encoder, name: str | None) -> list[int]:
    """The positions of the linear terms that hold this column."""
    layout, linear = encoder.layout, encoder.layout.regressors.linear
    outputs = encoder.steps[linear].outputs if name and linear else ()
    return [j for j, output in enumerate(outputs) if name in layout.columns_in([output])]


def moving_terms(encoder: Encoder, axis: int) -> list[int]:
    """The positions of the linear terms that move with this regressor."""
    return terms_holding(encoder, moving_column(encoder.layout, axis))


def slope_columns(encoder: Encoder) -> dict[int, dict[int, int]]:
    """Where `with_slopes` puts them: `Sample.linear_slopes`."""
    places = itertools.count(len(encoder.outputs))
    axes = range(len(encoder.layout.regressors.smooth))
    found = {axis: {j: next(places) for j in moving_terms(encoder, axis)} for axis in axes}
    return {axis: terms for axis, terms in found.items() if terms}


def with_slopes(encoder: Encoder, data: Cleaned, block: Block) -> Block:
    """The block, with a column for each such term's slope, for averages over the rows."""
    extra = [column for axis in slope_columns(encoder) for column in slopes(encoder, data, axis).T]
    return attrs.evolve(block, columns=(*block.columns, *extra)) if extra else block


def slopes(encoder: Encoder, data: Cleaned, axis: int) -> Array:
    """The (rows, `moving_terms`) first derivatives in one smooth regressor, by differences."""
    side, name = encoder.layout.regressors, moving_column(encoder.layout, axis)
    code, terms = side.smooth_code[axis], moving_terms(encoder, axis)

    def linear(rows: Cleaned) -> Array:
        return np.column_stack(encoder.run(encoder.steps[side.linear], rows, terms))

    if code.endswith(SECOND_LEVEL):
        first, second = (linear(at_level(encoder, data, name, k)) for k in (0, 1))
        difference: Array = second - first
        return difference
    return _differences(
        encoder, data, name, linear, lambda rows: encoder.run(encoder.steps[(code,)], rows)[0]
    )


def slopes_in_column(encoder: Encoder, data: Cleaned, name: str) -> Array:
    """First derivatives in a column of the data: (rows, smooth regressors + `terms_holding`)."""
    side, terms = encoder.layout.regressors, terms_holding(encoder, name)

    def every_term(rows: Cleaned) -> Array:
        smooth = [encoder.run(encoder.steps[(code,)], rows)[0] for code in side.smooth_code]
        linear = encoder.run(encoder.steps[side.linear], rows, terms) if terms else []
        return np.column_stack([*smooth, *linear])

    (alias, *_) = numeric_aliases(encoder, data.values, name)
    return _differences(encoder, data, name, every_term, lambda rows: as_number(rows.values[alias]))


def numeric_aliases(encoder: Encoder, among: Iterable[str], name: str | None) -> list[str]:
    """Those of a column's aliases that have a slope. Labels and comparisons are step functions."""
    layout = encoder.layout
    own = (a for a in layout.moving_aliases(" ".join(among)) if layout.label(a) == name)
    return [alias for alias in own if alias not in encoder.levels]


def at_level(encoder: Encoder, data: Cleaned, name: str | None, level: int) -> Cleaned:
    """The rows, with this category at one of its levels in them all."""
    own = [a for a in data.values if a in encoder.levels and encoder.layout.label(a) == name]
    moved = {a: encoder.levels[a].take(np.full(len(data), level)).to_numpy() for a in own}
    return attrs.evolve(data, values={**data.values, **moved})


def as_number(values: Array) -> Array:
    """Dates and durations count in days."""
    if values.dtype.kind not in "Mm":
        return values.astype(float)
    days: Array = (values - np.zeros(1, values.dtype)) / np.timedelta64(1, "D")
    return days


def _differences(
    encoder: Encoder,
    data: Cleaned,
    name: str | None,
    numerator: Callable[[Cleaned], Array],
    denominator: Callable[[Cleaned], Array],
) -> Array:
    """The (rows, m) change in one function of the rows over that in another, as a column moves."""
    aliases = numeric_aliases(encoder, data.values, name)

    def both(moved: dict[str, Array]) -> tuple[Array, Array]:
        rows = attrs.evolve(data, values={**data.values, **moved})
        return denominator(rows)[:, None], numerator(rows)

    def at(direction: int) -> tuple[Array, Array]:
        given = {alias: data.values[alias] for alias in aliases}
        moved = {alias: _nudged(values, direction) for alias, values in given.items()}
        try:
            return both(moved)
        except NpivError:  # a spline such as `bs(x)` has no value beyond the data
            return both({a: moved[a].clip(own.min(), own.max()) for a, own in given.items()})

    (t0, below), (t1, here), (t2, above) = at(-1), at(0), at(1)
    with np.errstate(all="ignore"):
        left, right = (here - below) / (t1 - t0), (above - here) / (t2 - t1)
        # At a jump, or the edge of a domain, one side alone is sound.
        is_smooth = np.abs(left - right) <= 0.01 * np.abs(left + right)
        smaller = np.where((np.abs(left) < np.abs(right)) | ~np.isfinite(right), left, right)
        found = np.where(is_smooth & np.isfinite(left + right), (left + right) / 2, smaller)
    return np.where(np.isfinite(found), found, 0.0)


def _nudged(values: Array, direction: int) -> Array:
    if values.dtype.kind in "Mm":
        dates: Array = values + np.timedelta64(direction, "m")
        return dates
    steps = STEP * np.where(values == 0, 1.0, np.abs(values))
    numbers: Array = values + direction * steps
    return numbers
