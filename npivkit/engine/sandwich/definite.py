"""A variance made positive semi-definite, with no part's variance left to depend on another.

Two-way clusters and Conley's weights can give negative eigenvalues. Removing those of a whole
matrix adds to every variance in it. A curve's standard error would then grow with each candidate or
control beside it. So each part is first treated alone, and the whole matrix gives only the
correlations between parts.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from npivkit.engine.linalg import symmetric_power
from npivkit.engine.sandwich.terms import Score
from npivkit.kernel.arrays import Array, consecutive


def nearest_definite(matrix: Array, variances: Array, scores: Sequence[Score]) -> Array:
    """The positive semi-definite matrix that stands in for `matrix`.

    Args:
        matrix: (D, D), the variance of these scores, side by side.
        variances: (D,), rough and positive variances of the entries, which set their scales.
    """
    if len(scores) == 1 and (forward := scores[0].to_terms) is not None:
        # Every term of a line is a part, however the formula spelt it.
        terms = attrs.evolve(scores[0], linear=len(matrix) - 1, to_terms=None)
        found = nearest_definite(forward @ matrix @ forward.T, forward**2 @ variances, [terms])
        return np.asarray(np.linalg.solve(forward, np.linalg.solve(forward, found).T))
    # Scaling first keeps the units of the coefficients out of it.
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    matrix = matrix / scale / scale[:, None]
    slots = consecutive(score.length for score in scores)
    own = [_of_one(matrix[at, at], score.linear) for at, score in zip(slots, scores, strict=True)]
    whole = own[0] if len(own) == 1 else _with_blocks(_clipped(matrix), own)
    result: Array = whole * scale * scale[:, None]
    return result


def _of_one(matrix: Array, linear: int) -> Array:
    """One score's matrix. Its parts are the smooth coefficients, and each linear term."""
    clipped, smooth = _clipped(matrix), len(matrix) - linear
    if not linear:
        return clipped
    # A term with a negative variance of its own keeps what the whole matrix gives it.
    variances = np.where(matrix.diagonal() > 0, matrix.diagonal(), clipped.diagonal())
    terms = [np.array([[variance]]) for variance in variances[smooth:]]
    return _with_blocks(clipped, [_clipped(matrix[:smooth, :smooth]), *terms])


def _clipped(matrix: Array) -> Array:
    """With its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    result: Array = root @ root.T
    return result


def _with_blocks(matrix: Array, blocks: Sequence[Array]) -> Array:
    """A positive semi-definite matrix, rescaled part by part to have these diagonal blocks."""
    result = matrix.copy()
    for at, block in zip(consecutive(map(len, blocks)), blocks, strict=True):
        change = symmetric_power(block, 0.5) @ symmetric_power(matrix[at, at], -0.5)
        result[at] = change @ result[at]
        result[:, at] = result[:, at] @ change.T
        result[at, at] = block  # where the old block lacks rank, rescaling falls short of it
    return result
