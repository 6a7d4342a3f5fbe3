"""Linear terms that hold a smooth regressor, as `x:b` does, and so belong in its derivative."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import Layout
from npivkit.data.tables.cleaning import Cleaned
from npivkit.engine.sample import Block
from npivkit.kernel.arrays import Array

STEP = 1e-6  # of a value's size


def moving_column(layout: Layout, axis: int) -> str | None:
    """The column that must change for this regressor to, if it changes linear terms too.

    Where the regressor has a column that no linear term has, it can move with them held fixed.
    """
    side = layout.regressors
    own = layout.columns_in([side.smooth_code[axis]])
    return min(own) if own <= layout.columns_in(side.linear) else None


def moving_terms(encoder: Encoder, axis: int) -> list[int]:
    """The positions of the linear terms that move with this regressor."""
    layout, name = encoder.layout, moving_column(encoder.layout, axis)
    outputs = encoder.steps[layout.regressors.linear].outputs if name else ()
    return [j for j, output in enumerate(outputs) if name in layout.columns_in([output])]


def slope_columns(encoder: Encoder) -> dict[int, dict[int, int]]:
    """Where `with_slopes` puts them: `Sample.linear_slopes`."""
    places = itertools.count(len(encoder.outputs))
    axes = range(len(encoder.layout.regressors.smooth))
    found = {axis: {j: next(places) for j in moving_terms(encoder, axis)} for axis in axes}
    return {axis: terms for axis, terms in found.items() if terms}


def with_slopes(encoder: Encoder, data: Cleaned, block: Block) -> Block:
    """The block, with a column for each such term's slope, for averages over the rows."""
    extra = [
        column
        for axis, terms in slope_columns(encoder).items()
        for column in slopes(encoder, data, axis).T[list(terms)]
    ]
    return attrs.evolve(block, columns=(*block.columns, *extra)) if extra else block


def slopes(encoder: Encoder, data: Cleaned, axis: int) -> Array:
    """The (rows, linear terms) first derivatives in one smooth regressor, by differences."""
    layout, name = encoder.layout, moving_column(encoder.layout, axis)
    side = layout.regressors
    # Labels and comparisons are step functions, with a slope of zero.
    aliases = [
        alias
        for alias, reference in layout.references.items()
        if alias in data.values
        and reference.name == name
        and reference.place in ("", "date")
        and alias not in encoder.levels
    ]

    def at(direction: int) -> tuple[Array, Array]:
        moved = {alias: _nudged(data.values[alias], direction) for alias in aliases}
        rows = attrs.evolve(data, values={**data.values, **moved})
        (smooth,) = encoder.run(encoder.steps[(side.smooth_code[axis],)], rows)
        return smooth[:, None], np.column_stack(encoder.run(encoder.steps[side.linear], rows))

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
