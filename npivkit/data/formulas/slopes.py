"""Linear terms that hold a smooth regressor, as `x:b` does, and so belong in its derivative."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import Layout
from npivkit.data.tables.cleaning import Cleaned
from npivkit.data.tables.dates import in_days
from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

STEP = 1e-6
# By what share a slope's two sides may differ: to be accurate, and to be no jump or kink.
SLIGHT, SMOOTH = 1e-4, 0.05


def moving_column(layout: Layout, axis: int) -> str | None:
    """The column that must change for this regressor to, if it changes linear terms too.

    Where the regressor has a column that no linear term has, it can move with them held fixed.
    Of several columns any would serve, and the first by name is taken.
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

    if axis == 0 and encoder.layout.has_category_axis:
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
    return in_days(values) if values.dtype.kind in "Mm" else np.asarray(values, float)


def ranges_in(encoder: Encoder, data: Cleaned) -> dict[str, tuple[float, float]]:
    """The ends of each column that a slope may be taken in, by alias: `Encoder.ranges`."""
    layout = encoder.layout
    worked = [code for code in layout.regressors.code if code not in layout.references]
    codes = " ".join([*worked, *layout.regressors.smooth_code] if worked else [])
    aliases = (alias for alias in layout.moving_aliases(codes) if alias not in encoder.levels)
    numbers = ((a, as_number(data.values[a])) for a in aliases)
    return {alias: (float(values.min()), float(values.max())) for alias, values in numbers}


def _differences(
    encoder: Encoder,
    data: Cleaned,
    name: str | None,
    numerator: Callable[[Cleaned], Array],
    denominator: Callable[[Cleaned], Array],
) -> Array:
    """The (rows, m) change in one function of the rows over that in another, as a column moves.

    The step is a small share of the column's range. Where that is too coarse, as for a log near
    zero, one that is a share of the value itself is tried.
    """
    aliases = numeric_aliases(encoder, data.values, name)
    spans = [np.ptp(encoder.ranges[alias]) for alias in aliases if alias in encoder.ranges]
    span = max(spans, default=0.0) or 1.0
    sizes = np.abs(as_number(data.values[aliases[0]])) if aliases else np.zeros(len(data))

    def both(rows: Cleaned, moved: dict[str, Array]) -> tuple[Array, Array]:
        rows = attrs.evolve(rows, values={**rows.values, **moved})
        return denominator(rows)[:, None], numerator(rows)

    def at(rows: Cleaned, steps: Array) -> tuple[Array, Array]:
        given = {alias: rows.values[alias] for alias in aliases}
        moved = {alias: _nudged(values, steps) for alias, values in given.items()}
        try:
            return both(rows, moved)
        except NpivError:  # a spline such as `bs(x)` has no value beyond the data
            return both(rows, {a: moved[a].clip(v.min(), v.max()) for a, v in given.items()})

    # Far from zero the values are coarser, and the cube root balances their rounding.
    steps = STEP * span * np.cbrt(np.maximum(sizes / span, 1.0))
    found, bend = _ratios(*(at(data, sign * steps) for sign in (-1, 0, 1)))
    again = np.flatnonzero((bend > SLIGHT).any(axis=1) & (sizes > 0) & (sizes < span))
    if len(again):
        rows = data.take(again, data.values)
        finer, less = _ratios(*(at(rows, sign * STEP * sizes[again]) for sign in (-1, 0, 1)))
        found[again] = np.where((bend[again] > SLIGHT) & (less <= SLIGHT), finer, found[again])
    return found


def _ratios(*points: tuple[Array, Array]) -> tuple[Array, Array]:
    """From (t, f) below, at and above each row: df / dt, and how far its two sides disagree."""
    (t0, below), (t1, here), (t2, above) = points
    with np.errstate(all="ignore"):
        left, right = (here - below) / (t1 - t0), (above - here) / (t2 - t1)
        bend = np.where(left == right, 0.0, np.abs(left - right) / np.abs(left + right))
        bend = np.nan_to_num(bend, nan=np.inf)
        # At a jump, or the edge of a domain, one side alone is sound.
        smaller = np.where((np.abs(left) < np.abs(right)) | ~np.isfinite(right), left, right)
        found = np.where(bend <= SMOOTH, (left + right) / 2, smaller)
    return np.where(np.isfinite(found), found, 0.0), bend


def _nudged(values: Array, steps: Array) -> Array:
    """Dates move by a minute."""
    moved: Array = values + (np.sign(steps).astype("m8[m]") if values.dtype.kind in "Mm" else steps)
    return moved
