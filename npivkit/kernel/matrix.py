"""Basis values at many points, stored without the zeros of a local basis."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from npivkit.kernel.arrays import Array, consecutive


@attrs.frozen(eq=False)
class Panel:
    """Adjacent columns, of which row i fills `start[i] + offsets` with `values[i]`.

    Rows with the same `start` form a cell. A dense panel has no `start`.
    """

    values: Array  # (rows, width)
    start: Array | None  # (rows,)
    offsets: Array  # (width,), rising
    size: int

    @property
    def width(self) -> int:
        return len(self.offsets)

    @property
    def cell_count(self) -> int:
        """How many values `start` can take."""
        return 1 if self.start is None else self.size - int(self.offsets[-1])

    @property
    def first(self) -> Array:
        """`start`, which is zero in a dense panel."""
        return np.zeros(len(self.values), np.intp) if self.start is None else self.start

    def take(self, rows: Array) -> Panel:
        return attrs.evolve(
            self, values=self.values[rows], start=None if self.start is None else self.start[rows]
        )

    @cached_property
    def dense(self) -> Array:
        """`toarray`, row by row in memory, as sparse products want it."""
        return _by_rows(self.toarray())

    @cached_property
    def csr(self) -> Any:
        if self.width == 1:  # dummies, which may have more cells than a block has rows
            indices = (self.first + self.offsets).astype(np.int32)
        else:
            by_cell = np.add.outer(np.arange(self.cell_count), self.offsets).astype(np.int32)
            indices = by_cell.take(self.first, axis=0)
        pointers = np.arange(0, indices.size + 1, self.width, dtype=np.int32)
        entries = _by_rows(self.values).ravel(), indices.ravel(), pointers
        return sparse.csr_array(entries, shape=(len(self.values), self.size))

    def times(self, other: Array) -> Array:
        if self.start is not None and self._picks_rows:
            return np.asarray(other[self.offsets[0] :], float).take(self.start, axis=0)
        product: Array = (self.values if self.start is None else self.csr) @ other
        return product

    @cached_property
    def _picks_rows(self) -> bool:
        """As dummies do, if they have no weights."""
        return self.width == 1 and bool((self.values == 1).all())

    def toarray(self) -> Array:
        if self.start is None:
            return self.values
        dense = np.zeros((len(self.values), self.size))
        dense[np.arange(len(dense))[:, None], self.start[:, None] + self.offsets] = self.values
        return dense


def _by_rows(values: Array) -> Array:
    """`np.ascontiguousarray`, which is slow on rows of a few numbers."""
    if values.flags.c_contiguous or values.shape[1] > 6:
        return np.ascontiguousarray(values)
    return np.stack(list(values.T), axis=1)


@attrs.frozen(eq=False)
class BasisMatrix:
    """The n x J matrix of a sieve's values, as panels side by side.

    A sieve that returns `BasisMatrix.local(...)` in place of a dense array is on the fast path.
    """

    panels: tuple[Panel, ...]

    @classmethod
    def of(cls, values: BasisMatrix | Array) -> BasisMatrix:
        """Wrap a dense (n, J) array. A `BasisMatrix` passes through."""
        if isinstance(values, BasisMatrix):
            return values
        dense = np.asarray(values, dtype=float)
        return cls((Panel(dense, None, np.arange(dense.shape[1]), dense.shape[1]),))

    @classmethod
    def local(cls, values: Array, start: Array, size: int) -> BasisMatrix:
        """The (n, size) matrix whose row i holds `values[i]` from column `start[i]` on."""
        return cls((Panel(values, start, np.arange(values.shape[1]), size),))

    @classmethod
    def hstack(cls, matrices: Iterable[BasisMatrix | Array]) -> BasisMatrix:
        """The matrices side by side."""
        return cls(tuple(panel for matrix in matrices for panel in cls.of(matrix).panels))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.panels[0].values), sum(panel.size for panel in self.panels)

    @property
    def width(self) -> int:
        """How many values each row stores."""
        return sum(panel.width for panel in self.panels)

    def placed(self) -> list[tuple[slice, Panel]]:
        """Each panel, with the columns that it takes up."""
        return list(zip(consecutive(p.size for p in self.panels), self.panels, strict=True))

    def toarray(self) -> Array:
        """The dense (n, J) array."""
        parts = [panel.toarray() for panel in self.panels]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def tocsr(self) -> Any:
        """The same matrix as a SciPy CSR array."""
        parts = [panel.csr for panel in self.panels]
        return parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csr")

    def row_kron(self, other: BasisMatrix) -> BasisMatrix:
        """The Kronecker product of each row with the same row of `other`."""
        a, b = self._as_panel(), other._as_panel()
        values = (a.values[:, :, None] * b.values[:, None, :]).reshape(-1, a.width * b.width)
        start = None if a.start is None and b.start is None else a.first * b.size + b.first
        offsets = np.add.outer(a.offsets * b.size, b.offsets).ravel()
        return BasisMatrix((Panel(values, start, offsets, a.size * b.size),))

    def scale_rows(self, factors: Array) -> BasisMatrix:
        """Row i times `factors[i]`."""
        scaled = (attrs.evolve(p, values=p.values * factors[:, None]) for p in self.panels)
        return BasisMatrix(tuple(scaled))

    def __matmul__(self, other: Array) -> Array:
        terms = [panel.times(other[at]) for at, panel in self.placed() if other[at].any()]
        total: Array = terms[0] if terms else np.zeros((self.shape[0], *other.shape[1:]))
        for term in terms[1:]:
            total += term
        return total

    def _as_panel(self) -> Panel:
        return (self if len(self.panels) == 1 else BasisMatrix.of(self.toarray())).panels[0]
