"""A line along one of its axes, with every term that holds that variable following it.

At x = 2, `I(x**2)` is 4, and `x:b` is 2 times the mean of b. The other columns of such terms are
taken from a few typical rows: one for each combination of their categories, with numbers at their
means within it. The line is the mean over those rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import SECOND_LEVEL
from npivkit.data.formulas.points import require_first_order
from npivkit.data.formulas.slopes import (
    as_number,
    at_level,
    moving_column,
    moving_terms,
    numeric_aliases,
    slopes,
)
from npivkit.data.originals import Originals
from npivkit.data.tables.cleaning import Cleaned, Use
from npivkit.data.tables.column import Column
from npivkit.engine.sample import Paths
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

ROWS_AT_ONCE = 2**16
NODES, HALVINGS = 1025, 52


@attrs.frozen(eq=False)
class _Inverse:
    """The way back from an axis such as `np.log(x)` to its column, which it must be monotone in."""

    encoder: Encoder
    code: str
    dtype: Any  # the column's
    low: float
    high: float

    def forward(self, numbers: Array) -> Array:
        values = dict.fromkeys(self.encoder.layout.aliases([self.code]), self.typed(numbers))
        return self.encoder.run(self.encoder.steps[(self.code,)], _rows(values, len(numbers)))[0]

    def typed(self, numbers: Array) -> Array:
        if self.dtype.kind not in "Mm":
            return numbers
        elapsed = np.rint(numbers * 86_400e6).astype("m8[us]")
        return elapsed if self.dtype.kind == "m" else np.datetime64(0, "us") + elapsed

    @property
    def exists(self) -> bool:
        try:
            steps = np.diff(self.forward(np.linspace(self.low, self.high, NODES)))
        except NpivError:
            return False
        return bool(np.all(steps > 0) or np.all(steps < 0))

    def __call__(self, axis: Array) -> Array:
        """The column's values at which the axis has these."""
        if self.code in self.encoder.uses:
            return axis
        spaced = np.geomspace if self.low > 0 else np.linspace
        nodes = spaced(self.low, self.high, NODES)
        along = self.forward(nodes)
        order = np.argsort(along)
        found = np.interp(axis, along[order], nodes[order])
        # Newton's method. A step that leaves the transform's domain, or gains nothing, is halved.
        width, scale = np.ptp(along), np.ones(len(axis))
        for _ in range(HALVINGS):
            step = 1e-6 * np.where(found, np.abs(found), self.high - self.low)
            here, beside = np.split(self.forward(np.r_[found, found + step]), 2)
            if np.all((gap := np.abs(axis - here)) <= 1e-11 * (width + np.abs(axis))):
                return self.typed(found)
            with np.errstate(all="ignore"):
                trial = found + scale * np.nan_to_num((axis - here) * step / (beside - here))
            is_nearer = np.abs(axis - self.forward(trial)) <= gap
            found, scale = np.where(is_nearer, trial, found), np.where(is_nearer, 1.0, scale / 2)
        label = self.encoder.layout.label(self.code)
        raise NpivError(
            f"Other terms follow `{label}`, and no value of its column gives "
            f"{axis[np.argmax(gap)]:g}. Use a point that it can reach, or pass a table."
        )


@attrs.frozen(eq=False)
class _Paths(Paths):
    encoder: Encoder
    typical: Cleaned
    shares: Array  # of the total weight, for each typical row
    inverses: Mapping[int, _Inverse | None]  # by axis; None for a category's

    def followed(self, axes: Sequence[int]) -> list[int]:
        own = (moving_terms(self.encoder, axis) for axis in axes if axis in self.inverses)
        return sorted({term for terms in own for term in terms})

    def __call__(self, x: Array, axes: Sequence[int], deriv: Sequence[int]) -> Array:
        count = max(1, ROWS_AT_ONCE // len(self.shares))
        parts = (x[start : start + count] for start in range(0, len(x), count))
        return np.vstack([self._at(part, axes, deriv) for part in parts])

    def _at(self, x: Array, axes: Sequence[int], deriv: Sequence[int]) -> Array:
        """Each point with each typical row, and then the mean over those rows."""
        encoder, layout, count = self.encoder, self.encoder.layout, len(self.shares)
        rows = self.typical.take(np.tile(np.arange(count), len(x)), self.typical.values)
        category = None
        for axis, values in zip(axes, x.T, strict=False):
            name = moving_column(layout, axis)
            if inverse := self.inverses.get(axis):
                own = (
                    a for a in rows.values if layout.label(a) == name and a not in encoder.levels
                )
                moved = dict.fromkeys(own, np.repeat(inverse(values), count))
                rows = attrs.evolve(rows, values={**rows.values, **moved})
            elif axis in self.inverses:
                category = name, np.repeat(values, count)[:, None]

        def evaluate(rows: Cleaned) -> Array:
            terms, step = self.followed(axes), encoder.steps[layout.regressors.linear]
            if not any(deriv):
                return np.column_stack(encoder.run(step, rows, terms))
            found, axis = np.zeros((len(rows), len(terms))), axes[int(np.argmax(deriv))]
            if axis in self.inverses:
                require_first_order(sum(deriv))
                found[:, np.isin(terms, moving_terms(encoder, axis))] = slopes(encoder, rows, axis)
            return found

        if category:
            first, second = (evaluate(at_level(encoder, rows, category[0], k)) for k in (0, 1))
            values = first + category[1] * (second - first)
        else:
            values = evaluate(rows)
        means: Array = np.einsum("prt,r->pt", values.reshape(len(x), count, -1), self.shares)
        return means


def paths_of(encoder: Encoder, originals: Originals, axes: Sequence[int]) -> Paths | None:
    """For those of `axes` whose column can be found from their value: one pass."""
    import pandas as pd

    layout = encoder.layout
    names = {axis: moving_column(layout, axis) for axis in axes}
    holding = [
        term for term in layout.regressors.code if layout.columns_in([term]) & {*names.values()}
    ]
    aliases = layout.aliases(holding)
    parts = originals.sum(partial(_cells, encoder, aliases, {*names.values()}))
    sums, lows, highs, dtypes = zip(*parts, strict=True)
    cells = pd.concat(sums)
    cells = cells.groupby(level=list(range(cells.index.nlevels)), observed=True).sum()
    weights = cells.pop("weight").to_numpy()
    values = {alias: cells[alias].to_numpy() / weights for alias in cells}
    values |= {a: cells.index.get_level_values(a).to_numpy() for a in cells.index.names[1:]}

    inverses: dict[int, _Inverse | None] = {}
    for axis, name in names.items():
        code = layout.regressors.smooth_code[axis]
        if code.endswith(SECOND_LEVEL):
            inverses[axis] = None
        elif len(layout.columns_in([code])) == 1 and layout.moving_aliases(code):
            alias = layout.moving_aliases(code)[0]
            low, high = min(one[alias] for one in lows), max(one[alias] for one in highs)
            if (inverse := _Inverse(encoder, code, dtypes[0][alias], low, high)).exists:
                inverses[axis] = inverse
        # A date has no mean here, and any value serves until its axis sets it.
        for alias in (a for a in aliases if a not in values and layout.label(a) == name):
            values[alias] = np.zeros(len(weights), dtypes[0][alias])
    typical = with_fillers(encoder, _rows(values, len(weights)))
    return _Paths(encoder, typical, weights / weights.sum(), inverses) if inverses else None


def _cells(encoder: Encoder, aliases: Sequence[str], moving: set[Any], data: Cleaned) -> list[Any]:
    """For each combination of labels, the weighted sums of the numbers; and the numbers' ranges."""
    import pandas as pd

    layout = encoder.layout
    data = with_fillers(encoder, data)
    weights = data.values[layout.weights] if layout.weights else np.ones(len(data))
    sums, keys = {"weight": weights}, {"all": np.zeros(len(data))}
    for alias in aliases:
        values, is_moving = data.values[alias], layout.label(alias) in moving
        if encoder.uses[alias] is Use.LABEL or not (is_moving or encoder.uses[alias] is Use.NUMBER):
            keys[alias] = values
        elif values.dtype.kind in "biuf":
            sums[alias] = weights * values
    cells = pd.DataFrame(sums | keys).groupby(list(keys), observed=True).sum()
    own = [alias for name in moving for alias in numeric_aliases(encoder, aliases, name)]
    low, high = ({a: f(as_number(data.values[a])) for a in own} for f in (np.min, np.max))
    return [(cells, low, high, {alias: data.values[alias].dtype for alias in aliases})]


def with_fillers(encoder: Encoder, data: Cleaned) -> Cleaned:
    """With some value of each other column of the regressors, so that their code can run."""
    count, values = len(data), dict(data.values)
    for alias in set(encoder.layout.aliases(encoder.layout.regressors.code)) - values.keys():
        values[alias] = encoder.examples[alias].take(np.zeros(count, int))
    return attrs.evolve(data, values=values)


def _rows(values: Mapping[str, Array], count: int) -> Cleaned:
    return Cleaned(values, np.ones(count, bool), {}, 0, Column("", np.arange(count)))
