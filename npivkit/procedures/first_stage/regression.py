"""Least squares of one column on controls and instruments, from the moments alone.

A function of the rows is a vector of coefficients on B, the instruments' part of the wide matrix.
A set of m functions is a (columns of B, m) matrix.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine.linalg import Factor
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.terms import Combination, Hat, Residual, Score
from npivkit.engine.spans import DENSE_UP_TO
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

SPARSE_SHARE = 0.02
FEWER_INSTRUMENTS = (
    "Use fewer instruments. For groups such as judges, use as the one instrument each group's mean "
    "of the regressor in a separate sample. For a line, and only for a line, its mean over the "
    "group's other rows serves too."
)


@attrs.frozen(eq=False)
class Regression:
    """X on the controls, any fixed effects, and the instruments. X is standardised."""

    moments: Moments
    target: int  # X's position in the wide matrix
    controls: Array  # orthonormal functions, which span the constant
    instruments: Array  # orthonormal, and net of the controls
    less: Array | None = None  # a combination of A's columns that is first taken from X

    @classmethod
    def of(cls, moments: Moments, target: int, controls: Array, instruments: Array) -> Regression:
        """The regression of column `target` of A, given two (columns of B, m) sets of functions.

        Neither set need be orthonormal or independent.
        """
        controls = orthonormal(controls, sizes(controls, moments), moments)
        net = net_of(controls, instruments, moments)
        return cls(
            moments, target, controls, orthonormal(net, sizes(instruments, moments), moments)
        )

    @property
    def count(self) -> int:
        """The number of independent instruments."""
        return int(self.instruments.shape[1])

    @property
    def left_side(self) -> Array:
        """X, as a combination of A's columns."""
        x = np.zeros(self.moments.columns.size)
        x[self.target] = 1.0
        return x if self.less is None else x - self.less

    @property
    def coef(self) -> Array:
        """The (count,) coefficients on `instruments`."""
        return self.products(self.instruments)

    @property
    def explained(self) -> float:
        """The sum of squares that the instruments explain."""
        return float(self.coef @ self.coef)

    @property
    def total(self) -> float:
        """The sum of squares that the controls leave."""
        x, held = self.left_side, self.products(self.controls)
        return float(x @ self.moments.gram @ x - held @ held)

    def products(self, functions: Array) -> Array:
        """The sum over the rows of X times each function."""
        gram, b = self.moments.gram, self.moments.columns.b
        row = gram[self.target, b] if self.less is None else self.left_side @ gram[:, b]
        result: Array = row @ functions
        return result

    def score(self, functions: Array, with_leverage: bool = True) -> Score:
        """Each row's residual times these functions.

        Args:
            with_leverage: Whether HC2 and HC3 count the instruments' leverage, or the controls'
                alone.
        """
        b, fitted = self.moments.columns.b, np.hstack([self.controls, self.instruments])
        residual = self.left_side
        residual[b] -= fitted @ self.products(fitted)
        hat = Hat(Combination(b, fitted if with_leverage else self.controls), fitted.shape[1])
        return Score.of(Residual(residual, lambda: hat), Combination(b, functions))

    def null_score(self) -> Score:
        """The same for `instruments`, at the residuals of a fit without them."""
        return attrs.evolve(self, instruments=self.instruments[:, :0]).score(self.instruments)


def require_usable_instruments(instruments: int, controls: int, sample: Sample) -> None:
    """Refuse a first stage with no instrument, or too many. The counts are of independent ones."""
    if not instruments:
        raise NpivError(
            "The instruments do not vary once the controls and fixed effects are held. Use fewer "
            "of those, or an instrument that varies within them."
        )
    if instruments + controls >= sample.free_rows:
        raise NpivError(
            f"The instruments' {instruments:,} columns fit every row exactly, which would turn IV "
            "into regression. Use fewer instruments, or more rows."
        )


def inner(left: Array, right: Array, moments: Moments) -> Array:
    """The (m, k) cross-products of sets of m and k functions, net of any effects."""
    b = moments.columns.b
    if left.shape[1:] < right.shape[1:]:
        return inner(right, left, moments).T
    products: Array = _light(left).T @ (moments.gram[b, b] @ _light(right))
    return products


def _light(functions: Array) -> Any:
    """As a sparse array, if that multiplies faster. Most of many instruments are single columns."""
    is_sparse = functions.ndim == 2 and functions.shape[1] > DENSE_UP_TO
    if is_sparse and SPARSE_SHARE * functions.size > np.count_nonzero(functions):
        return sparse.csc_array(functions)
    return functions


def net_of(controls: Array, functions: Array, moments: Moments) -> Array:
    """What orthonormal `controls` leave of each function."""
    net: Array = functions - controls @ inner(controls, functions, moments)
    return net


def sizes(functions: Array, moments: Moments) -> Array:
    """Each function's norm before anything cancels. What is left of it is judged against that."""
    norms: Array = np.sqrt(moments.raw.diagonal()[moments.columns.b] @ functions**2)
    return norms


def orthonormal(functions: Array, norms: Array, moments: Moments) -> Array:
    """Orthonormal functions with the same span, but for what is rounding beside `norms`."""
    if not functions.size:
        return functions
    return Factor.of(inner(functions, functions, moments), norms).whiten(functions.T).T
