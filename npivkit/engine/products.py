"""Cross-products of basis matrices, at a cost set by their non-zeros."""

import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix, Panel

# Up to this many values in a row, adding products one by one beats any set-up for BLAS.
NARROW = 6


def gram(matrix: BasisMatrix) -> Array:
    """A'A, as a dense (columns, columns) array."""
    result = np.empty((matrix.shape[1],) * 2)
    placed = matrix.placed()
    for i, (rows, a) in enumerate(placed):
        result[rows, rows] = _panel_gram(a)
        for columns, b in placed[i + 1 :]:
            result[rows, columns] = _panel_cross(a, b)
            result[columns, rows] = result[rows, columns].T
    return result


def cross(left: BasisMatrix, right: BasisMatrix) -> Array:
    """A'B, as a dense (columns of A, columns of B) array."""
    if len(left.panels) == len(right.panels) == 1:
        return _panel_cross(*left.panels, *right.panels)
    result = np.empty((left.shape[1], right.shape[1]))
    for rows, a in left.placed():
        for columns, b in right.placed():
            result[rows, columns] = _panel_cross(a, b)
    return result


def group_matrix(values: Array, codes: Array, count: int) -> BasisMatrix:
    """The (rows, count) matrix with each row's value in the column of its group."""
    return BasisMatrix.local(values[:, None], codes, count)


def renumbered(codes: Array) -> tuple[Array, Array]:
    """The codes that occur, rising, and each row's position among them."""
    shifted = codes - codes.min()
    occurs = np.bincount(shifted) > 0
    return codes.min() + np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[shifted]


def row_squares(rows: Array) -> Array:
    """The squared norm of each row."""
    norms: Array = np.einsum("ij,ij->i", rows, rows)
    return norms


def squared_norms(matrix: BasisMatrix, root: Array) -> Array:
    """The (rows,) squared norms of the rows of A `root`, for a (columns, k) `root`."""
    if root.shape[1] <= 2 * matrix.width:
        return row_squares(matrix @ root)
    middle, placed, norms = root @ root.T, matrix.placed(), np.zeros(matrix.shape[0])
    for i, (at_a, a) in enumerate(placed):
        for at_b, b in placed[i:]:
            norms += (1 if a is b else 2) * _row_forms(a, middle[at_a, at_b], b)
    return norms


def _row_forms(a: Panel, middle: Array, b: Panel) -> Array:
    """The diagonal of A `middle` B'."""
    if b.start is None:
        forms: Array = np.einsum("ij,ij->i", a.times(middle), b.values)
        return forms
    if a.start is None:
        return _row_forms(b, middle.T, a)
    flat, corners, forms = middle.ravel(), a.start * b.size + b.start, np.zeros(len(a.values))
    for j, row in enumerate(a.offsets.tolist()):
        for k, column in enumerate(b.offsets.tolist()):
            forms += flat[row * b.size + column :].take(corners) * a.values[:, j] * b.values[:, k]
    return forms


def cell_order(panel: Panel) -> tuple[Array, list[tuple[int, slice]]]:
    """An order of the rows that groups them by cell, and each occupied cell's position in it."""
    # NumPy sorts 16-bit keys in linear time.
    keys = panel.first.astype(np.min_scalar_type(panel.size))
    counts = np.bincount(panel.first)
    ends = np.cumsum(counts).tolist()
    cells = [(c, slice(ends[c] - k, ends[c])) for c, k in enumerate(counts.tolist()) if k]
    return np.argsort(keys, kind="stable"), cells


def _panel_gram(panel: Panel) -> Array:
    if panel.start is None:
        result: Array = panel.values.T @ panel.values
        return result
    result = np.zeros((panel.size, panel.size))
    if panel.width <= NARROW:
        j, k = np.triu_indices(panel.width)
        sums, values = np.zeros((len(j), panel.cell_count)), panel.values.T
        for by_cell, first, second in zip(sums, j.tolist(), k.tolist(), strict=True):
            np.add.at(by_cell, panel.start, values[first] * values[second])
        cell = np.arange(sums.shape[1])
        upper = (panel.offsets[j, None] + cell, panel.offsets[k, None] + cell)
        np.add.at(result, upper, sums)
        result[upper[::-1]] = result[upper]
        return result
    order, occupied = cell_order(panel)
    values = panel.values[order]
    for start, rows in occupied:
        columns = start + panel.offsets
        result[columns[:, None], columns] += values[rows].T @ values[rows]
    return result


def _panel_cross(a: Panel, b: Panel) -> Array:
    if a.start is None and b.start is None:
        result: Array = a.values.T @ b.values
    elif a.start is None:
        result = _panel_cross(b, a).T
    elif b.start is None or (b.width > NARROW and b.size <= NARROW * b.width):
        result = a.csr.T @ b.dense
    else:
        flat = np.zeros(a.size * b.size)
        corners = a.start * b.size + b.start
        for j, row in enumerate(a.offsets.tolist()):
            for k, column in enumerate(b.offsets.tolist()):
                np.add.at(flat[row * b.size + column :], corners, a.values[:, j] * b.values[:, k])
        result = flat.reshape(a.size, b.size)
    return result
