"""Values of the 2^l boundary-corrected scaling functions on [0, 1], exact to rounding."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import npivkit as nk
from npivkit_plugins.cdv.filters import filters

DIGITS_PER_LOOKUP = 10
LOOKUPS = 6


def evaluate(u: NDArray[Any], order: int, dim: int, deriv: int) -> nk.BasisMatrix:
    """The orthonormal functions at points of [0, 1], or their derivatives."""
    y = u * dim
    cells = np.minimum(y.astype(np.intp), dim - 1)
    starts, to_basis = _cell_maps(order, dim)
    values = np.einsum("nij,nj->ni", to_basis[cells], _shifts(y - cells, order, deriv))
    return nk.BasisMatrix.local(values * dim ** (deriv + 0.5), starts[cells], dim)


@functools.lru_cache(maxsize=64)
def refinement(order: int, dim: int) -> Any:
    """The sparse (2 dim, dim) matrix that gives one level's functions from the next level's."""
    bank = filters(order)
    matrix = sparse.lil_array((dim, 2 * dim))
    matrix[:order, : 3 * order - 1] = bank.left.filter
    matrix[-order:, 1 - 3 * order :] = bank.right.filter[::-1, ::-1]
    inner = np.arange(order, dim - order)[:, None]
    if len(inner):
        matrix[inner, 2 * inner + np.arange(1 - order, order + 1)] = bank.interior
    return sparse.csr_array(matrix.T)


def _shifts(t: NDArray[Any], order: int, deriv: int) -> NDArray[Any]:
    """phi(t + i - N + 1) for i = 0 ... 2N - 2 and t in [0, 1], or a derivative.

    With t = 0.d1 d2 ... in binary, the vector is T_d1 T_d2 ... v. A derivative is a difference
    of the rougher function whose mask has one factor (1 + z) / 2 fewer; differentiating the
    matrices instead would amplify rounding without bound.
    """
    products, at_zero = _tables(order, deriv)
    digits = (t * 2.0 ** (DIGITS_PER_LOOKUP * LOOKUPS)).astype(np.int64)
    values = np.tile(at_zero, (len(t), 1))
    for lookup in range(LOOKUPS):
        index = (digits >> (DIGITS_PER_LOOKUP * lookup)) % 2**DIGITS_PER_LOOKUP
        values = np.einsum("nij,nj->ni", products[index], values)
    values[t == 1] = np.append(at_zero[1:], 0.0)
    return np.diff(np.pad(values, ((0, 0), (deriv, deriv))), n=deriv, axis=1)


@functools.cache
def _tables(order: int, deriv: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """All ten-digit products of T_0 and T_1, and v, the values at the integers."""
    mask = filters(order).masks[deriv]
    size = len(mask) - 1
    i, j = np.indices((size, size))
    padded = np.pad(mask, size)
    steps = np.array([padded[size + 2 * i + digit - j] for digit in (0, 1)])
    # The function vanishes at the start of its support, and its shifts sum to one.
    equations = np.vstack([steps[0, 1:-1, 1:] - np.eye(size - 1)[:-1], np.ones(size - 1)])
    at_zero = np.append(0.0, np.linalg.solve(equations, np.eye(size - 1)[-1]))
    products = steps
    for _ in range(DIGITS_PER_LOOKUP - 1):
        products = (steps[:, None] @ products).reshape(-1, size, size)
    # The edge functions magnify phi's tiny tails, and iterating T_0 gives those their full digits.
    return products, np.linalg.matrix_power(products[0], LOOKUPS) @ at_zero


@functools.lru_cache(maxsize=32)
def _cell_maps(order: int, dim: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each cell, its first live function, and the matrix from `_shifts` to the live ones."""
    bank, width = filters(order), 2 * order - 1
    # Entry (k, m + N - 1) is function k's coefficient on phi(y - m).
    coefficients = sparse.lil_array(sparse.eye_array(dim, dim + width - 1, k=order - 1))
    coefficients[:order, :width] = bank.left.shifts
    coefficients[-order:, -width:] = bank.right.shifts[::-1, ::-1]
    cells = np.arange(dim)
    starts = np.clip(cells - order + 1, 0, dim - width)
    rows, columns = np.broadcast_arrays(
        starts[:, None, None] + np.arange(width)[:, None],
        cells[:, None, None] + np.arange(width)[::-1],
    )
    maps = np.asarray(sparse.csr_array(coefficients)[rows.ravel(), columns.ravel()])
    return starts, maps.reshape(dim, width, width)
