"""The sandwich for local instruments, without forming any row's full scores.

Scores j and k have covariance T_j' (sum of u_j u_k b b') T_k, with T their loadings. Rows fill
few entries of the matrix in the middle, so they are tabulated there, and T waits until the end.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from npivkit.engine.products import cell_order
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.matrix import BasisMatrix, Panel

MOST_TABLE_ENTRIES = 2**26
# Rough costs, in dense multiply-adds, of a sparse one, of a table's entry, and of sorting a row.
SPARSE_COST, ENTRY_COST, SORT_COST = 20, 150, 2_000

Placed = tuple[slice, Panel]


def is_cheaper(layout: BasisMatrix, count: int, length: int, rows: int) -> bool:
    """Whether tables cost less than forming each row's scores in full.

    Args:
        layout: Any rows of B, to show its panels.
        count, length: The number of scores, and D, their total length.
        rows: The number of rows in the sample.
    """
    groups, entries = _groups(layout), table_entries(layout, count)
    if not groups or entries > MOST_TABLE_ENTRIES:
        return False
    within = sum(SORT_COST + (count * _width(group)) ** 2 for group in groups)
    between = sum(a.width * b.width for (_, a), (_, b) in _pairs(groups)) * _triangle(count)
    tabulated = within + SPARSE_COST * (between + count * layout.width)
    in_full = length**2 + SPARSE_COST * length * layout.width
    return rows * tabulated + ENTRY_COST * entries < rows * in_full


def table_entries(layout: BasisMatrix, count: int) -> int:
    """How many numbers the tables of `count` scores hold."""
    groups = _groups(layout)
    within = sum(_cell_count(group) * (count * _width(group)) ** 2 for group in groups)
    return within + sum(a.size * b.size for (_, a), (_, b) in _pairs(groups)) * _triangle(count)


def tabulate(instruments: BasisMatrix, residuals: Array) -> tuple[Array, ...]:
    """A block's tables, from its B and its (rows, scores) residuals.

    First comes one within each group of panels, as `_within` gives it. Then comes one for each pair
    of panels across groups, as `_between` gives it.
    """
    groups = _groups(instruments)
    within, between = [], []
    for index, group in enumerate(groups):
        order, occupied = cell_order(group[0][1])
        ordered = residuals.take(order, axis=0)
        within.append(_within(group, ordered, order, occupied))
        if later := [panel.take(order) for other in groups[index + 1 :] for _, panel in other]:
            # In this order, consecutive rows add to the same part of each table.
            j, k = np.triu_indices(residuals.shape[1])
            products = ordered.take(j, axis=1) * ordered.take(k, axis=1)
            between += [_between(a.take(order), b, products) for _, a in group for b in later]
    return (*within, *between)


def covariance(layout: BasisMatrix, loadings: Sequence[Array], tables: Sequence[Array]) -> Array:
    """The (D, D) covariance of the stacked scores.

    Args:
        layout: Any rows of B, to show its panels.
        loadings: For each score, T: (columns of B, length of the score).
        tables: Those of `tabulate`, summed over all blocks.
    """
    groups, slots = _groups(layout), consecutive(loading.shape[1] for loading in loadings)
    columns = [_cell_columns(group) for group in groups]
    scatters = [_scatter(positions, layout.shape[1]) for positions in columns]
    result = np.empty((slots[-1].stop,) * 2)
    for pair, (j, k) in enumerate(combinations_with_replacement(range(len(loadings)), 2)):
        right = loadings[j]
        middle = np.zeros(right.shape)  # (sum of u_j u_k b b') T_j
        for table, positions, scatter in zip(tables, columns, scatters, strict=False):
            parts = consecutive([positions.shape[1]] * len(loadings))
            by_cell = table[:, parts[k], parts[j]] @ right[positions]
            middle += scatter @ by_cell.reshape(positions.size, -1)
        for table, ((a, _), (b, _)) in zip(tables[len(groups) :], _pairs(groups), strict=True):
            block = table[:, :, pair].copy()
            middle[a] += block @ right[b]
            middle[b] += block.T @ right[a]
        result[slots[k], slots[j]] = loadings[k].T @ middle
        result[slots[j], slots[k]] = result[slots[k], slots[j]].T
    return result


def _within(
    group: Sequence[Placed], residuals: Array, order: Array, occupied: list[tuple[int, slice]]
) -> Array:
    """For each cell, the cross-products of (each residual) x (each live instrument).

    The table is (cells, scores x width, scores x width). Rows of a cell share their non-zero
    columns, so they form a small dense block for BLAS.
    """
    values = np.empty((_width(group), len(order)))
    for own, (_, panel) in zip(consecutive(p.width for _, p in group), group, strict=True):
        np.asarray(panel.values.T, float).take(order, 1, values[own], "clip")  # "raise" would copy
    products = (residuals.T.copy()[:, None] * values).reshape(-1, len(order))
    table = np.zeros((_cell_count(group), len(products), len(products)))
    for cell, rows in occupied:
        part = products[:, rows]
        np.matmul(part, part.T, out=table[cell])
    return table


def _between(a: Panel, b: Panel, products: Array) -> Array:
    """A'B weighted by each column of `products`: (a.size, b.size, columns)."""
    pairs = BasisMatrix((a,)).row_kron(BasisMatrix((b,)))
    table: Array = pairs.tocsr().T @ products
    return table.reshape(a.size, b.size, -1)


def _groups(matrix: BasisMatrix) -> list[list[Placed]]:
    """Panels that share their cells: each local one, with any dense ones joined to the first."""
    groups = [[placed] for placed in matrix.placed() if placed[1].start is not None]
    if groups:
        groups[0] += [placed for placed in matrix.placed() if placed[1].start is None]
    return groups


def _pairs(groups: Sequence[Sequence[Placed]]) -> list[tuple[Placed, Placed]]:
    return [
        (a, b)
        for i, one in enumerate(groups)
        for a in one
        for other in groups[i + 1 :]
        for b in other
    ]


def _cell_columns(group: Sequence[Placed]) -> Array:
    """The (cells, width) columns that are live in each cell."""
    cell = np.arange(_cell_count(group))[:, None]
    first = [np.zeros_like(cell) if panel.start is None else cell for _, panel in group]
    return np.hstack([at.start + p.offsets + f for (at, p), f in zip(group, first, strict=True)])


def _scatter(positions: Array, size: int) -> sparse.csc_array:
    """The matrix that adds each cell's rows into the columns that they stand for."""
    entries = (np.ones(positions.size), positions.ravel(), np.arange(positions.size + 1))
    return sparse.csc_array(entries, shape=(size, positions.size))


def _cell_count(group: Sequence[Placed]) -> int:
    return group[0][1].cell_count


def _width(group: Sequence[Placed]) -> int:
    return sum(panel.width for _, panel in group)


def _triangle(count: int) -> int:
    return count * (count + 1) // 2
