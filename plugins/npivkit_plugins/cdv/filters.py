"""The interior and edge filters of CDV scaling functions.

The edge Gram matrix is so ill-conditioned that float64 loses nestedness at 1e-7, so the
construction runs in 60-digit decimals and is rounded at the end.
"""

import decimal
import functools
import math
from decimal import Decimal
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

DIGITS = 60


@attrs.frozen(eq=False)
class Edge:
    """The N orthonormal functions at one end, outermost first, as seen from that end."""

    shifts: NDArray[Any]  # (N, 2N - 1): their coefficients on phi(x - n), n = 1 - N ... N - 1
    filter: NDArray[Any]  # (N, 3N - 1): their coefficients on the next level's functions


@attrs.frozen(eq=False)
class Filters:
    interior: NDArray[Any]  # h_k, k = 1 - N ... N
    left: Edge
    right: Edge
    # The mask sqrt(2) h, divided by (1 + z) / 2 once for each order of derivative.
    masks: tuple[NDArray[Any], ...]


@functools.cache
def filters(order: int) -> Filters:
    import pywt

    wavelet = pywt.Wavelet(f"db{order}" if order < 4 else f"sym{order}")
    with decimal.localcontext(decimal.Context(prec=DIGITS)):
        h = _polish(_decimals(wavelet.rec_lo))
        masks = [h * Decimal(2).sqrt()]
        for _ in range(2):
            signs = (-1) ** np.arange(len(masks[-1])).astype(object)
            masks.append((2 * signs * np.cumsum(signs * masks[-1]))[:-1])
        rounded = tuple(mask.astype(float) for mask in masks)
        return Filters(h.astype(float), _edge(h), _edge(h[::-1]), rounded)


def _decimals(values: Any) -> NDArray[Any]:
    result: NDArray[Any] = np.vectorize(Decimal, otypes=[object])(np.asarray(values, float))
    return result


def _polish(h: NDArray[Any]) -> NDArray[Any]:
    """Newton's method on orthonormality and vanishing moments. PyWavelets gives about 12 digits."""
    order = len(h) // 2
    places = _decimals(2 * np.arange(2 * order) - 2 * order + 1) / (2 * order)
    signs = _decimals((-1) ** np.arange(2 * order))
    moments = np.array([signs * places**power for power in range(order)])
    for _ in range(8):
        padded = np.concatenate([0 * h, h, 0 * h])
        ahead = np.array([padded[2 * order + 2 * m :][: 2 * order] for m in range(order)])
        behind = np.array([padded[2 * order - 2 * m :][: 2 * order] for m in range(order)])
        errors = np.concatenate([ahead @ h, moments @ h])
        errors[0] -= 1
        jacobian = np.vstack([ahead + behind, moments]).astype(float)
        h = h - _decimals(np.linalg.solve(jacobian, errors.astype(float)))
    return h


def _edge(h: NDArray[Any]) -> Edge:
    order = len(h) // 2
    shifts = range(1 - order, order)
    # Raw edge functions: the combinations of shifts that give polynomials near the end.
    raw = _decimals(
        [[math.comb(order - 1 - n, order - 1 - k) for n in shifts] for k in range(order)]
    )
    taps = dict(enumerate(h, 1 - order))
    two_scale = [[taps.get(m - 2 * n, Decimal(0)) for m in range(3 * order - 1)] for n in shifts]
    refined = raw @ np.array(two_scale)
    on_edge = refined[:, :order] @ _lower_inverse(raw[:, order - 1 :])
    on_interior = refined[:, order:]

    # Their Gram matrix solves G = A G A' + B B'. Each round doubles the terms of its series.
    gram, power = on_interior @ on_interior.T, on_edge
    for _ in range(9):
        gram, power = gram + power @ gram @ power.T, power @ power
    lower = _cholesky(gram)
    inverse = _lower_inverse(lower)
    edge_filter = inverse @ np.hstack([on_edge @ lower, on_interior])
    return Edge((inverse @ raw).astype(float), edge_filter.astype(float))


def _cholesky(matrix: NDArray[Any]) -> NDArray[Any]:
    lower = _decimals(np.zeros(matrix.shape))
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:] @ lower[j]
        lower[j:, j] = column / column[0].sqrt()
    return lower


def _lower_inverse(lower: NDArray[Any]) -> NDArray[Any]:
    inverse = _decimals(np.eye(len(lower)))
    for i in range(len(lower)):
        inverse[i] = (inverse[i] - (lower[i, :i, None] * inverse[:i]).sum(axis=0)) / lower[i, i]
    return inverse
