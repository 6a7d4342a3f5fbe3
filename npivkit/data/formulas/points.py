"""Points at which a fit is asked for: `at`, `grid`, and the ends of a contrast."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.probes import ProbeRows
from npivkit.data.formulas.roles import as_factor
from npivkit.data.formulas.slopes import moving_column, moving_terms, slopes
from npivkit.data.tables.cleaning import Cleaned, Use, clean
from npivkit.data.tables.column import Column, as_array
from npivkit.data.tables.names import has_column
from npivkit.data.tables.table import Table, column_keys, is_partitioned, split_columns
from npivkit.engine import limits
from npivkit.engine.bends import Bends
from npivkit.engine.sample import LinearChange
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.variable import Variable

NO_NEW_POINTS = (
    "it has no value at new points. Compute it as a column before fitting, or use `center`, "
    "`scale` or `ecdf`, which remember the sample"
)


class Points(NamedTuple):
    values: Array  # (points, smooth regressors), and then a column for each linear term, if any
    has_linear: bool


@attrs.frozen(eq=False)
class BendTerms:
    """The way from the user's linear terms, as stated, to the controls' bends."""

    bends: Bends
    terms: Sequence[Variable]
    change: LinearChange | None

    def appended(self, stated: Array, is_unknown: Array | None = None) -> Array:
        """The (points, terms) values, and then the bends. `is_unknown` has a flag for each term."""
        values, columns = stated, [variable.column for variable in self.terms]
        if self.change:
            means = [variable.mean for variable in self.terms]
            values = (stated - self.change.means) @ self.change.matrix + means
        own = [columns.index(control.column) for control in self.bends.controls]
        bends = self.bends(values[:, own], None if is_unknown is None else is_unknown[own])
        return np.hstack([stated, bends])


@attrs.frozen(eq=False)
class PointReader:
    """Turns points into the model's numbers, as the fitted rows were."""

    encoder: Encoder
    probes: Sequence[ProbeRows]
    means: Array  # of the regressors
    # For a smooth regressor that was stored in single precision: its ends, and their rounding.
    rounded_ends: Mapping[int, tuple[float, float, float]] = attrs.field(factory=dict)
    bends: BendTerms | None = None

    def has_moving_terms(self, axes: Iterable[int]) -> bool:
        """Whether some linear term holds one of these regressors."""
        return any(moving_column(self.encoder.layout, axis) for axis in axes)

    def row_as_table(self, at: Any) -> Any:
        """A pandas Series that is indexed by the model's columns, as a row of a frame is."""
        if column_keys(at) is not None or not hasattr(at, "to_dict") or not hasattr(at, "keys"):
            return at
        layout, names = self.encoder.layout, [key for key in at.keys() if isinstance(key, str)]  # noqa: SIM118
        is_row = any(has_column(name, names) for name in layout.columns_in(layout.regressors.code))
        return at.to_dict() if is_row else at

    def linear_columns_of(self, at: Any) -> list[str]:
        """The columns of a table that only the linear terms use. Other points have none."""
        layout, names = (
            self.encoder.layout,
            [k for k in column_keys(self.row_as_table(at)) or () if isinstance(k, str)],
        )
        side = layout.regressors
        own = layout.columns_in(side.linear) - layout.columns_in(side.smooth_code)
        return sorted(name for name in own if has_column(name, names))

    def read(
        self, at: Any, axes: Sequence[int], with_linear: bool, deriv: Sequence[int] = ()
    ) -> Points:
        """A column for each of the smooth regressors `axes`, and NaN where missing.

        A table holds the original columns, and goes through the formula's transforms. Plain
        numbers are already on the transformed scale. If allowed and given, the linear terms
        follow, any bends among them; or, for a derivative, theirs.
        """
        points = self._read(at, axes, with_linear, deriv)
        for values, axis in zip(points.values.T, axes, strict=False):
            if axis in self.rounded_ends:  # 0.2 as typed lies just outside 0.2 as stored
                low, high, rounding = self.rounded_ends[axis]
                inside = values.clip(low, high)
                values[:] = np.where(np.abs(inside - values) <= rounding, inside, values)
        if not (self.bends and points.has_linear):
            return points
        smooth, stated = np.hsplit(points.values, [len(axes)])
        if any(deriv):  # no bent control holds a smooth regressor
            return Points(np.pad(points.values, ((0, 0), (0, self.bends.bends.count))), True)
        return Points(np.hstack([smooth, self.bends.appended(stated)]), True)

    def _read(
        self, at: Any, axes: Sequence[int], with_linear: bool, deriv: Sequence[int]
    ) -> Points:
        if is_partitioned(at):
            raise NpivError(
                "Points cannot be a Dask frame. Use `map_partitions`, or `.compute()` it."
            )
        layout, at = self.encoder.layout, self.row_as_table(at)
        inputs = list(layout.columns_in(layout.regressors.smooth_code[axis] for axis in axes))
        name = getattr(at, "name", None)
        is_named = isinstance(name, str) and has_column(name, inputs)
        aliases = layout.aliases([layout.regressors.smooth_code[axis] for axis in axes])
        takes_dates = all(self.encoder.uses[alias] is Use.DATE for alias in aliases)
        if len(inputs) == 1 and (is_named or (takes_dates and _are_dates(at))):
            at = {inputs[0]: at}
        moved = [axis for axis, order in zip(axes, deriv, strict=False) for _ in range(order)]
        keys = column_keys(at)
        if keys is not None and any(isinstance(key, str) for key in keys):
            points = self._from_table(at, axes, with_linear, moved)
            return Points(points, has_linear=points.shape[1] > len(axes))
        points = _from_numbers(
            self._by_axes(at, axes, with_linear), self.encoder, axes, with_linear
        )
        has_linear = points.shape[1] > len(axes)
        if moved and has_linear:
            if self.has_moving_terms(moved):
                raise NpivError(
                    "A linear term holds this regressor, so its derivative needs the original "
                    "columns. Pass the points as a table."
                )
            points[:, len(axes) :] *= 0.0
        return Points(points, has_linear)

    def _by_axes(self, at: Any, axes: Sequence[int], with_linear: bool) -> Any:
        """An array with a column for each of a line's regressors as typed, in the model's order.

        Linear terms that it lacks are at their means.
        """
        layout, side = self.encoder.layout, self.encoder.layout.regressors
        if not layout.typed_axes or len(axes) < len(side.smooth):
            return at
        typed = [as_factor(code).replace(" ", "") for code in layout.typed_axes]
        codes = [*map(as_factor, side.smooth_code), *self.encoder.steps[side.linear].outputs]
        names = [code.replace(" ", "") for code in codes]
        order = [*typed, *(name for name in names[len(axes) :] if name not in typed)]
        values = as_array("at", at)
        values = values[None] if values.ndim == 1 and len(axes) > 1 else values
        if values.ndim != 2 or values.shape[1] not in {len(typed), len(order)} - {len(axes)}:
            return at
        given = dict(zip(order, values.T, strict=False))
        means = np.tile(self.means, (len(values), 1)).T
        columns = [given.get(name, mean) for name, mean in zip(names, means, strict=True)]
        return np.column_stack(columns if with_linear else columns[: len(axes)])

    def grid(
        self,
        keyword: str,
        at: Any,
        axes: Sequence[int],
        with_linear: bool = False,
        deriv: Sequence[int] = (),
    ) -> Points:
        """Points for a band: at least one, none missing, and not too many."""
        points, has_linear = self.read(at, axes, with_linear, deriv)
        if not 0 < len(points) <= limits.GRID_POINTS:
            raise NpivError(
                f"`{keyword}` has {len(points):,} points, outside the limits. Use from 1 to "
                f"{limits.GRID_POINTS:,}; a few hundred draw a smooth curve."
            )
        if not np.isfinite(points).all():
            raise NpivError(f"`{keyword}` holds missing or infinite values. Remove those points.")
        return Points(points, has_linear)

    def with_others_at(self, table: Mapping[str, Any], means: Array) -> Array:
        """Points from a dict of columns. Linear terms whose columns it lacks are at `means`."""
        encoder, layout = self.encoder, self.encoder.layout
        side, axes = layout.regressors, range(len(layout.regressors.smooth))
        lacking = {
            name for name in layout.columns_in(side.linear) if not has_column(name, list(table))
        }
        names = {alias: layout.label(alias) for alias in layout.aliases(list(side.linear))}
        filler = {name: encoder.examples[a][0] for a, name in names.items() if name in lacking}
        points = self.read({**filler, **table}, axes, with_linear=True).values
        outputs = encoder.steps[side.linear].outputs if side.linear else ()
        is_unknown, linear = np.zeros(len(outputs), bool), points[:, len(axes) :]
        for j, output in enumerate(outputs):
            own = layout.columns_in([output])
            if own & lacking and not own <= lacking:
                raise NpivError(
                    f"`{layout.label(output)}` needs `{min(own & lacking)}`. Give a value in `at`."
                )
            if own <= lacking:
                linear[:, j], is_unknown[j] = means[j], True
        if self.bends:
            linear[:] = self.bends.appended(linear[:, : len(outputs)], is_unknown)
        return points

    def depends_on_sample(self, code: tuple[str, ...]) -> bool:
        """Whether a step's values depend on other rows, as `scale(z)` and `z - z.mean()` do."""
        state = getattr(self.encoder.steps[code].spec, "transform_state", {})
        return any(state.values()) or bool(self.not_row_by_row(code))

    def not_row_by_row(self, code: tuple[str, ...]) -> list[str]:
        """Those of a step's outputs that have no value at new points, as `z - z.mean()` has not."""
        probes = (one for one in self.probes if one.step.code == code)
        return [name for one in probes for name in one.dependent(self.encoder)]

    def require_row_by_row(self, codes: Collection[tuple[str, ...]], consequence: str) -> None:
        for probes in self.probes:
            if probes.step.code in codes:
                probes.require_row_by_row(self.encoder, consequence)

    def _from_table(
        self, at: Any, axes: Sequence[int], with_linear: bool, moved: list[int]
    ) -> Array:
        if isinstance(at, dict):
            scalars = {key for key, value in at.items() if np.ndim(value) == 0}
            rows = max((len(at[key]) for key in at.keys() - scalars), default=1)
            at = {key: [value] * rows if key in scalars else value for key, value in at.items()}
        table, encoder, layout = Table.of(at), self.encoder, self.encoder.layout
        side = layout.regressors
        codes: list[tuple[str, ...]] = [(side.smooth_code[axis],) for axis in axes]
        if with_linear and side.linear:
            own = layout.columns_in(side.linear) - layout.columns_in(side.smooth_code)
            if not own or self.linear_columns_of(at):
                codes.append(side.linear)
        self.require_row_by_row(codes, NO_NEW_POINTS)
        aliases = layout.aliases([term for code in codes for term in code])
        columns = {alias: table.column(layout.label(alias)) for alias in aliases}
        for alias in columns.keys() & encoder.date_facts.keys():
            facts = {**encoder.date_facts[alias], **columns[alias].facts}
            columns[alias] = attrs.evolve(columns[alias], facts=facts)
        data = clean(columns, encoder.uses, None)
        steps = [encoder.steps[code] for code in codes]
        points = np.full((len(data.kept), sum(len(step.outputs) for step in steps)), np.nan)
        if len(data):
            points[data.kept] = np.column_stack([c for s in steps for c in encoder.apply(s, data)])
            if moved and len(codes) > len(axes):
                points[data.kept, len(axes) :] = self._slopes(data, moved)
        return points

    def _slopes(self, data: Cleaned, moved: list[int]) -> Array | float:
        if not all(self.has_moving_terms([axis]) for axis in moved):
            return 0.0
        require_first_order(len(moved))
        step = self.encoder.steps[self.encoder.layout.regressors.linear]
        found = np.zeros((len(data), len(step.outputs)))
        found[:, moving_terms(self.encoder, moved[0])] = slopes(self.encoder, data, moved[0])
        return found


def _are_dates(at: Any) -> bool:
    if column_keys(at) is not None or (values := as_array("at", at)).ndim > 1:
        return False
    return (Column.of("at", at) if values.ndim else Column("at", values.ravel())).holds_dates


def require_first_order(order: int) -> None:
    if order > 1:
        raise NpivError(
            "A linear term holds this regressor, and only its first derivative is available. "
            "Give points without the linear terms' columns for that of the smooth part alone."
        )


def _from_numbers(at: Any, encoder: Encoder, axes: Sequence[int], with_linear: bool) -> Array:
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
