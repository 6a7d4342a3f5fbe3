"""A line along its axes, with every term that holds those variables following them.

At x = 2, a term's value is its mean over the sample with x set to 2 in every row. So `I(x**2)` is
4, and `x:np.log(z)` is 2 times the mean of log z. To read all the rows for each point would be
slow, so a few typical rows stand in for them; see `_Typical`.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.points import require_first_order
from npivkit.data.formulas.slopes import at_level, moving_column, slopes
from npivkit.data.originals import Originals
from npivkit.data.tables.cleaning import Cleaned
from npivkit.data.tables.column import Column
from npivkit.engine.sample import Paths
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

NUMBERS_AT_ONCE = 2**22
NODES, NEWTON_STEPS = 1025, 100  # of the inverse of a transform
FEW_ROWS = 256  # distinct ones, which are then all kept
ROWS_PER_COLUMN = CHECKPOINTS = 7


@attrs.frozen(eq=False)
class _Number:
    """An axis such as `x` or `np.log(x)`, and the way back to its column."""

    encoder: Encoder
    code: str

    @property
    def alias(self) -> str:
        return self.encoder.layout.moving_aliases(self.code)[0]

    @property
    def is_monotone(self) -> bool:
        try:
            steps = np.diff(self.forward(np.linspace(*self.encoder.ranges[self.alias], NODES)))
        except NpivError:
            return False
        return bool(np.all(steps > 0) or np.all(steps < 0))

    @property
    def ends(self) -> Array:
        return self.forward(np.array(self.encoder.ranges[self.alias]))

    def forward(self, numbers: Array) -> Array:
        """The axis, at these values of its column. Dates count in days."""
        values = dict.fromkeys(self.encoder.layout.aliases([self.code]), self._typed(numbers))
        return self.encoder.run(self.encoder.steps[(self.code,)], _rows(values, len(numbers)))[0]

    def backward(self, axis: Array) -> Array:
        """The column's values at which the axis has these."""
        if self.code == self.alias:
            return axis
        low, high = self.encoder.ranges[self.alias]
        nodes = (np.geomspace if low > 0 else np.linspace)(low, high, NODES)
        along = self.forward(nodes)
        order = np.argsort(along)
        found, scale = np.interp(axis, along[order], nodes[order]), np.ones(len(axis))
        # Newton's method. A step that leaves the transform's domain, or gains nothing, is halved.
        for _ in range(NEWTON_STEPS):
            step = 1e-6 * np.where(found, np.abs(found), high - low)
            here, beside = np.split(self.forward(np.r_[found, found + step]), 2)
            if np.all((gap := np.abs(axis - here)) <= 1e-11 * (np.ptp(along) + np.abs(axis))):
                return self._typed(found)
            with np.errstate(all="ignore"):
                trial = found + scale * np.nan_to_num((axis - here) * step / (beside - here))
            is_nearer = np.abs(axis - self.forward(trial)) <= gap
            found, scale = np.where(is_nearer, trial, found), np.where(is_nearer, 1.0, scale / 2)
        raise NpivError(
            f"Other terms follow `{self.encoder.layout.label(self.code)}`, and no value of its "
            f"column gives {axis[np.argmax(gap)]:g}. Use a point that it can reach."
        )

    def _typed(self, numbers: Array) -> Array:
        kind = self.encoder.examples[self.alias].dtype.kind
        if kind not in "Mm":
            return numbers
        elapsed = np.rint(numbers * 86_400e6).astype("m8[us]")
        return elapsed if kind == "m" else np.datetime64(0, "us") + elapsed


@attrs.frozen(eq=False)
class _Typical:
    """A few rows, whose weighted mean of each term is the whole sample's.

    If the other columns take few values, these are all their combinations. Otherwise they are some
    quantiles, and each term has weights of its own, which make its mean exact at a few checkpoints.
    It is then exact everywhere for a product f(x) g(z), or a short sum of such products.
    """

    rows: Cleaned
    weights: Array  # (rows, terms), or (rows, 1) for them all


@attrs.frozen(eq=False)
class _Paths(Paths):
    encoder: Encoder
    originals: Originals
    terms: Mapping[int, Collection[int]]  # by axis, the positions of the linear terms that hold it
    numbers: Mapping[int, _Number]  # by axis
    _typical: dict[tuple[int, ...], _Typical] = attrs.field(factory=dict, init=False)

    def traced(self, axes: Sequence[int]) -> list[int]:
        is_category = self.encoder.layout.has_category_axis
        return [axis for axis in axes if axis in self.numbers or (is_category and axis == 0)]

    def followed(self, axes: Sequence[int]) -> list[int]:
        return sorted({j for axis in self.traced(axes) for j in self.terms[axis]})

    def __call__(self, x: Array, axes: Sequence[int], deriv: Sequence[int]) -> Array:
        typical = self.typical(tuple(axes))
        count = max(1, NUMBERS_AT_ONCE // (len(typical.rows) * len(self.followed(axes))))
        parts = (x[start : start + count] for start in range(0, len(x), count))
        values = (self._values(typical.rows, part, axes, deriv) for part in parts)
        return np.vstack([(one * typical.weights).sum(axis=1) for one in values])

    def typical(self, axes: tuple[int, ...]) -> _Typical:
        """The first call for these axes costs a pass, or two if the rows are not few."""
        if axes not in self._typical:
            self._typical[axes] = self._find_typical(axes)
        return self._typical[axes]

    def _find_typical(self, axes: tuple[int, ...]) -> _Typical:
        import pandas as pd

        encoder, layout = self.encoder, self.encoder.layout
        outputs = encoder.steps[layout.regressors.linear].outputs
        moved = {moving_column(layout, axis) for axis in self.traced(axes)}
        aliases = layout.aliases([outputs[j] for j in self.followed(axes)])
        others = [a for a in aliases if layout.label(a) not in moved]
        tables, are_few = zip(
            *self.originals.sum(partial(_some_rows, encoder, others)), strict=True
        )
        table = pd.concat(tables)
        rows = with_fillers(encoder, _rows({a: table[a].to_numpy() for a in others}, len(table)))
        total = table["weight"].sum()
        shares = table["weight"].to_numpy() / total
        if all(are_few):
            return _Typical(rows, shares[:, None])

        # Each axis visits its whole range, in an order of its own.
        ends = [self.numbers[a].ends if a in self.numbers else (0, 1) for a in axes]
        rng, spread = np.random.default_rng(0), np.linspace(0.02, 0.98, CHECKPOINTS)
        x = np.column_stack([low + (high - low) * rng.permutation(spread) for low, high in ends])
        means = self.originals.sum(partial(self._totals, x, axes)) / total
        values = self._values(rows, x, axes, ())
        pairs = zip(np.moveaxis(values, 2, 0), means.T, strict=True)
        return _Typical(rows, np.column_stack([_calibrated(shares, *pair) for pair in pairs]))

    def _totals(self, x: Array, axes: Sequence[int], data: Cleaned) -> Array:
        """The (points, terms) weighted sums over these rows."""
        rows, weights = with_fillers(self.encoder, data), row_weights(self.encoder, data)
        return np.array([weights @ self._values(rows, one[None], axes, ())[0] for one in x])

    def _values(self, base: Cleaned, x: Array, axes: Sequence[int], deriv: Sequence[int]) -> Array:
        """The terms or their derivatives, at each point in each row: (points, rows, terms)."""
        encoder, layout, count = self.encoder, self.encoder.layout, len(base)
        rows = base.take(np.tile(np.arange(count), len(x)), base.values)
        for axis, values in zip(axes, x.T, strict=False):
            if number := self.numbers.get(axis):
                name = moving_column(layout, axis)
                own = (
                    a for a in rows.values if layout.label(a) == name and a not in encoder.levels
                )
                moved = dict.fromkeys(own, np.repeat(number.backward(values), count))
                rows = attrs.evolve(rows, values={**rows.values, **moved})
        if layout.has_category_axis and axes[0] == 0:  # its first level is 0, and its second 1
            levels = (at_level(encoder, rows, moving_column(layout, 0), k) for k in (0, 1))
            first, second = (self._terms(one, axes, deriv) for one in levels)
            found = first + np.repeat(x[:, :1], count, axis=0) * (second - first)
        else:
            found = self._terms(rows, axes, deriv)
        return np.asarray(found).reshape(len(x), count, -1)

    def _terms(self, rows: Cleaned, axes: Sequence[int], deriv: Sequence[int]) -> Array:
        encoder, terms = self.encoder, self.followed(axes)
        if not any(deriv):
            step = encoder.steps[encoder.layout.regressors.linear]
            return np.column_stack(encoder.run(step, rows, terms))
        found, axis = np.zeros((len(rows), len(terms))), axes[int(np.argmax(deriv))]
        if self.traced([axis]):
            require_first_order(sum(deriv))
            found[:, np.isin(terms, list(self.terms[axis]))] = slopes(encoder, rows, axis)
        return found


def paths_of(
    encoder: Encoder, originals: Originals, terms: Mapping[int, Collection[int]]
) -> Paths | None:
    """For the axes of `terms` that are monotone in one column, and whose terms stay finite."""
    layout, numbers = encoder.layout, {}
    for axis in terms:
        code = layout.regressors.smooth_code[axis]
        is_a_number = layout.moving_aliases(code) and not (axis == 0 and layout.has_category_axis)
        if is_a_number and len(layout.columns_in([code])) == 1:
            numbers[axis] = _Number(encoder, code)
    numbers = {axis: number for axis, number in numbers.items() if number.is_monotone}
    paths = _Paths(encoder, originals, terms, numbers)
    finite = {
        a: one for a, one in numbers.items() if np.isfinite(paths.typical((a,)).weights).all()
    }
    if len(finite) < len(numbers):
        paths = attrs.evolve(paths, numbers=finite)
    return paths if paths.traced(list(terms)) else None


def _some_rows(encoder: Encoder, aliases: list[str], data: Cleaned) -> list[tuple[Any, bool]]:
    """A table of typical rows and their weights, and whether it has every distinct row.

    It comes in a list, so that the sum over partitions gathers them all.
    """
    import pandas as pd

    data = with_fillers(encoder, data)
    columns = {alias: data.values[alias] for alias in aliases}
    table = pd.DataFrame({"all": 0, **columns, "weight": row_weights(encoder, data)})
    labels = ["all", *(alias for alias in aliases if alias in encoder.levels)]
    numbers = [alias for alias in aliases if alias not in labels]
    distinct = table.groupby([*labels, *numbers], observed=True, as_index=False).sum()
    if not numbers or len(distinct) <= FEW_ROWS:
        return [(distinct, True)]
    chosen = []
    for _, cell in distinct.groupby(labels, observed=True):
        places = np.linspace(0, len(cell) - 1, ROWS_PER_COLUMN).astype(int)
        some = pd.concat([cell.sort_values(alias, kind="stable").iloc[places] for alias in numbers])
        chosen.append(some.assign(weight=cell["weight"].sum() / len(some)))
    return [(pd.concat(chosen), False)]


def _calibrated(shares: Array, values: Array, means: Array) -> Array:
    """Weights near `shares` that add up to one, and give (points, rows) `values` these means."""
    if not np.isfinite(values).all() or not np.isfinite(means).all():
        return np.full(len(shares), np.nan)
    equations = np.vstack([values, np.full(len(shares), np.abs(values).max())])
    change = np.linalg.lstsq(equations, np.append(means - values @ shares, 0.0), rcond=1e-9)[0]
    weights: Array = shares + change
    return weights


def row_weights(encoder: Encoder, data: Cleaned) -> Array:
    alias = encoder.layout.weights
    return data.values[alias] if alias else np.ones(len(data))


def with_fillers(encoder: Encoder, data: Cleaned) -> Cleaned:
    """With some value of each other column of the regressors, so that their code can run."""
    count, values = len(data), dict(data.values)
    for alias in set(encoder.layout.aliases(encoder.layout.regressors.code)) - values.keys():
        values[alias] = encoder.examples[alias].take(np.zeros(count, int))
    return attrs.evolve(data, values=values)


def _rows(values: Mapping[str, Array], count: int) -> Cleaned:
    return Cleaned(values, np.ones(count, bool), {}, 0, Column("", np.arange(count)))
