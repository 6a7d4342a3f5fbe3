"""The rows as the engine sees them: blocks of numbers and codes, and sums over those blocks."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable

T = TypeVar("T")

SIFTED_AT_ONCE = 2**15  # rows
GOLDEN = (5**0.5 - 1) / 2


class Dummy(NamedTuple):
    """A column that is one where a category has this level. It takes no room in a block."""

    category: int
    level: int


@attrs.frozen(eq=False)
class Block:
    """Some rows of the sample. All codes count from 0."""

    columns: tuple[Array | Dummy, ...]
    weights: Array | None = None
    clusters: tuple[Array, ...] = ()  # codes, for each of the sample's `clusterings`
    effects: tuple[Array, ...] = ()  # codes, for each set of fixed effects
    categories: tuple[Array, ...] = ()  # codes, for the dummies among `columns`
    first_row: int = 0
    order: Array | None = None  # if the rows were sorted, each one's number before that

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: slice) -> Block:
        first = self.first_row + rows.start
        return attrs.evolve(self.mapped(lambda arrays: (a[rows] for a in arrays)), first_row=first)

    def mapped(self, change: Callable[[list[Array]], Iterable[Array]]) -> Block:
        """The block with every array replaced, by a function of the list of them all."""
        groups = (
            self.columns,
            [self.weights],
            self.clusters,
            self.effects,
            self.categories,
            [self.order],
        )
        new = iter(change([a for group in groups for a in group if isinstance(a, np.ndarray)]))
        parts: list[Any] = [
            tuple(next(new) if isinstance(a, np.ndarray) else a for a in group) for group in groups
        ]
        columns, (weights,), clusters, effects, categories, (order,) = parts
        return Block(columns, weights, clusters, effects, categories, self.first_row, order)

    @property
    def numbers(self) -> Array:
        """Each row's number in the sample."""
        return self.first_row + np.arange(len(self)) if self.order is None else self.order

    def column(self, position: int) -> Array:
        values = self.columns[position]
        if isinstance(values, Dummy):
            return np.asarray(self.categories[values.category] == values.level, float)
        return values

    def relative_weights(self, mean: float) -> Array:
        """Each row's weight over the sample's `mean`."""
        return np.ones(len(self)) if self.weights is None else self.weights / mean

    def take(self, variables: Sequence[Variable]) -> Array:
        """The (rows, variables) array of their values."""
        if len(variables) == 1:
            return self.column(variables[0].column)[:, None]
        columns = [self.column(variable.column) for variable in variables]
        return np.array(columns).reshape(len(variables), len(self)).T

    def some(self, share: float) -> Array:
        """The positions of about this share of the rows, or perhaps of none."""
        # Every tenth row of a panel may be the same year. Multiples of an irrational number fall
        # evenly on [0, 1) along any such cycle.
        multiples = (self.first_row + np.arange(len(self))) * GOLDEN
        return np.flatnonzero(multiples - np.floor(multiples) < share)

    def at(self, positions: Array) -> Block:
        return self.mapped(lambda arrays: (a.take(positions) for a in arrays))

    def thinned(self, share: float) -> Block:
        return self.at(self.some(share))

    def split(self, size: int) -> list[Block]:
        if len(self) <= size:
            return [self]
        return [self[start : start + size] for start in range(0, len(self), size)]


NewColumns = Callable[[Block], Sequence[Array]]


class Rows(abc.ABC):
    """Where the rows are kept. The engine only ever asks for sums over them."""

    @abc.abstractmethod
    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        """One pass: `add` up `function` over non-empty blocks of at most `block_size` rows.

        `columns.block_size` gives a good size. `label` names the pass in a progress bar.
        """

    @abc.abstractmethod
    def order_statistics(self, values: Callable[[Block], Array]) -> tuple[Array, Array | None]:
        """One pass: the `Variable.ordered` and `ranks` of a function of the rows."""

    @property
    def is_in_memory(self) -> bool:
        return False


@attrs.frozen(eq=False)
class ChangedRows(Rows):
    """Other rows, each block of which is changed as it is read. Workers receive `change`."""

    rows: Rows
    change: Callable[[Block], Block]

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        change = self.change
        return self.rows.sum(lambda block: function(change(block)), block_size, label)

    def order_statistics(self, values: Callable[[Block], Array]) -> tuple[Array, Array | None]:
        change = self.change
        return self.rows.order_statistics(lambda block: values(change(block)))

    @property
    def is_in_memory(self) -> bool:
        return self.rows.is_in_memory


@attrs.frozen(eq=False)
class SomeRows(Rows):
    """Those of other rows that a mask picks. Workers receive `mask`."""

    rows: Rows
    mask: Callable[[Block], Array]

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        mask = self.mask

        def of_some(block: Block) -> Any:
            positions = np.flatnonzero(mask(block))
            some = block.at(positions)
            return reduce(add, map(function, some.split(block_size))) if len(positions) else None

        total: T = self.rows.sum(of_some, max(block_size, SIFTED_AT_ONCE), label)
        return total

    def order_statistics(self, values: Callable[[Block], Array]) -> tuple[Array, Array | None]:
        mask = self.mask
        return self.rows.order_statistics(lambda block: values(block)[mask(block)])


@attrs.define(eq=False)
class WatchedRows(Rows):
    """Other rows, whose first pass also adds up `watch`, and so spares that a pass of its own."""

    rows: Rows
    watch: Callable[[Block], Any]  # workers receive it
    seen: Any = None  # its sum, after that pass

    def sum(self, function: Callable[[Block], T], block_size: int, label: str) -> T:
        if self.seen is not None:
            return self.rows.sum(function, block_size, label)
        watch = self.watch
        total, self.seen = self.rows.sum(lambda b: (function(b), watch(b)), block_size, label)
        return total

    def order_statistics(self, values: Callable[[Block], Array]) -> tuple[Array, Array | None]:
        return self.rows.order_statistics(values)

    @property
    def is_in_memory(self) -> bool:
        return self.rows.is_in_memory


def add(a: Any, b: Any) -> Any:
    """The sum of two partial results. Tuples add entry by entry, and None is zero."""
    if a is None or b is None:
        return b if a is None else a
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b
