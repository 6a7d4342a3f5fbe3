"""Points at which a fit is asked for: `at`, `grid`, and the ends of a contrast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.tables.cleaning import clean
from npivkit.data.tables.column import as_array
from npivkit.data.tables.names import has_column
from npivkit.data.tables.table import Table, column_keys, is_partitioned, split_columns
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError


def read_points(at: Any, encoder: Encoder, axes: Sequence[int], with_linear: bool) -> Array:
    """An array with a column for each of the smooth regressors `axes`, and NaN where missing.

    A table holds the original columns, and goes through the formula's transforms. Plain numbers
    are already on the transformed scale. If allowed and given, the linear terms follow.
    """
    if is_partitioned(at):
        raise NpivError("Points cannot be a Dask frame. Use `map_partitions`, or `.compute()` it.")
    keys = column_keys(at)
    if keys is not None and any(isinstance(key, str) for key in keys):
        return _from_table(at, encoder, axes, with_linear)
    roles = encoder.roles(encoder.layout.regressors)
    widths = {len(axes), len(roles) if with_linear else len(axes)}
    values = as_array("at", at)
    if values.ndim < 2:
        values = values.reshape(-1, 1) if len(axes) == 1 else values.reshape(1, -1)
    if values.ndim != 2 or values.shape[1] not in widths:
        names = ", ".join(f"`{roles[axis].name}`" for axis in axes)
        raise NpivError(
            f"The points have shape {np.shape(at)}, but they need one column for each of {names}. "
            f"Pass an array of shape (points, {len(axes)}), or a table with those columns."
        )
    return np.column_stack([column.numbers() for column in split_columns("at", values)])


def read_grid(keyword: str, at: Any, encoder: Encoder, axes: Sequence[int]) -> Array:
    """Points for a band: at least one, none missing, and not too many."""
    points = read_points(at, encoder, axes, with_linear=False)
    if not 0 < len(points) <= limits.GRID_POINTS:
        raise NpivError(
            f"`{keyword}` has {len(points):,} points, outside the limits. Use from 1 to "
            f"{limits.GRID_POINTS:,}; a few hundred draw a smooth curve."
        )
    if not np.isfinite(points).all():
        raise NpivError(f"`{keyword}` holds missing or infinite values. Remove those points.")
    return points


def _from_table(at: Any, encoder: Encoder, axes: Sequence[int], with_linear: bool) -> Array:
    if isinstance(at, dict):
        scalars = {key for key, value in at.items() if np.ndim(value) == 0}
        rows = max((len(at[key]) for key in at.keys() - scalars), default=1)
        at = {key: [value] * rows if key in scalars else value for key, value in at.items()}
    table, layout = Table.of(at), encoder.layout
    side = layout.regressors
    codes: list[tuple[str, ...]] = [(side.smooth_code[axis],) for axis in axes]
    if with_linear and side.linear:
        own = set(layout.aliases(list(side.linear))) - set(layout.aliases(side.smooth_code))
        if not own or any(has_column(layout.label(alias), table.names) for alias in own):
            codes.append(side.linear)
    aliases = layout.aliases([term for code in codes for term in code])
    data = clean({a: table.column(layout.label(a)) for a in aliases}, encoder.levels, None)
    steps = [encoder.steps[code] for code in codes]
    points = np.full((len(data.kept), sum(len(step.outputs) for step in steps)), np.nan)
    if len(data):
        points[data.kept] = np.column_stack([c for s in steps for c in encoder.apply(s, data)])
    return points
