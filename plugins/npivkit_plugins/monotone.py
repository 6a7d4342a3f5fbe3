"""Two-stage least squares under a monotonicity constraint, as in Chetverikov and Wilhelm."""

from numbers import Integral
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

import npivkit as nk
from npivkit_plugins.tsls import TwoStage

CONSTRAINTS = 20_000  # about this many points carry the constraint
# A reduced product has more variables, and so needs more points, as far as memory allows.
SCATTERED, SCATTERED_ENTRIES = 60_000, 20_000_000
ADDED_PER_ROUND = 200


class ShapeRejected(nk.Note):
    """No curve of the direction that `solver="monotone"` imposes lies inside the unconstrained
    band, so the data reject that shape. The band is left as it was.

    Use the default solver, or check `direction`.
    """

    code, severity = "shape-rejected", "caution"


@attrs.frozen
class Monotone(TwoStage):
    """Two-stage least squares, constrained to rise or to fall.

    J and the band come from the unconstrained fit, and the band is then tightened by the shape.
    With several regressors, `regressor` is the position of the constrained one.
    """

    direction: str = "increasing"
    regressor: int = 0

    def __attrs_post_init__(self) -> None:
        if self.direction not in ("increasing", "decreasing"):
            raise nk.NpivError(
                f'`direction` must be "increasing" or "decreasing", not {self.direction!r}.'
            )
        if not isinstance(self.regressor, Integral) or self.regressor < 0:
            raise nk.NpivError(f"`regressor` must be a position from 0, not {self.regressor!r}.")

    @property
    def sign(self) -> int:
        return 1 if self.direction == "increasing" else -1

    def restrict(
        self, level: nk.Equations, coef: NDArray[Any], sieve: nk.Sieve, basis_at: nk.BasisAt
    ) -> NDArray[Any]:
        if self.regressor >= len(sieve.breaks):
            raise nk.NpivError(
                f"`regressor={self.regressor}` is not among the model's {len(sieve.breaks)} smooth "
                "regressors. Give its position, counting from 0."
            )
        # The TSLS objective is |R (c - coef)|^2 plus a constant, so in z = R (c - coef) the
        # problem is to find the shortest z that meets the constraints.
        r = np.linalg.qr(level.cross, mode="r")
        slopes = self.sign * self._slopes(sieve, basis_at)
        normals = solve_triangular(r, slopes.T, trans="T").T
        lengths = np.linalg.norm(normals, axis=1)
        live = lengths > 1e-12 * lengths.max()
        step = _shortest(
            normals[live] / lengths[live, None], -(slopes @ coef)[live] / lengths[live]
        )
        restricted: NDArray[Any] = coef + solve_triangular(r, step)
        return restricted

    def tighten(
        self,
        x: NDArray[Any],
        lower: NDArray[Any],
        upper: NDArray[Any],
        axes: tuple[int, ...],
        deriv: tuple[int, ...],
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        low, high = (lower, upper) if self.sign > 0 else (-upper, -lower)
        if self.regressor not in axes:
            return lower, upper
        axis = axes.index(self.regressor)
        if sum(deriv) == deriv[axis] == 1:
            low = np.maximum(low, 0.0)
        elif not any(deriv):
            low, high = _rising_envelope(x, low, high, axis)
        if np.any(low - high > 1e-9 * np.abs([lower, upper]).max()):
            headline = f"No {self.direction} function lies inside the unconstrained band."
            cause = "So the data reject that shape. The band is left as it was."
            nk.warn(ShapeRejected(headline, cause, "Consider the default solver."))
            return lower, upper
        high = np.maximum(low, high)
        return (low, high) if self.sign > 0 else (-high, -low)

    def _slopes(self, sieve: nk.Sieve, basis_at: nk.BasisAt) -> NDArray[Any]:
        """Rows whose product with the coefficients is the slope, all over the support."""
        d = len(sieve.breaks)
        is_alone = d == 1 or (self.regressor,) in sieve.components
        deriv = tuple(int(j == self.regressor) for j in range(d))
        if sieve.is_reduced and not is_alone:
            return basis_at(_scattered(sieve), deriv)
        counts = np.full(d, 1 if is_alone else max(2, round(100 ** (1 / (d - 1)))))
        counts[self.regressor] = CONSTRAINTS // counts[0] ** (d - 1)
        axes = [_across(edges, count) for edges, count in zip(sieve.breaks, counts, strict=True)]
        lattice = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        if sieve.max_deriv >= 1:
            return basis_at(lattice.reshape(-1, d), deriv)
        values = basis_at(lattice.reshape(-1, d), (0,) * d).reshape(*lattice.shape[:-1], -1)
        return np.diff(values, axis=self.regressor).reshape(-1, values.shape[-1])


def _across(edges: NDArray[Any], count: int) -> NDArray[Any]:
    """About `count` points from end to end, as many in each cell, with every edge among them."""
    cells = len(edges) - 1
    places = np.linspace(0, cells, cells * max(1, count // cells) + 1 if count > 1 else 1)
    points: NDArray[Any] = np.interp(places, np.arange(cells + 1), edges)
    return points


def _scattered(sieve: nk.Sieve) -> NDArray[Any]:
    """Points all over the support, where a lattice through every cell would be too large."""
    from scipy.stats import qmc

    count = min(SCATTERED, SCATTERED_ENTRIES // sieve.size)
    # Slopes are wildest on the faces and in the corners, so the points overshoot and are cut back.
    unit = 1.2 * qmc.Halton(len(sieve.breaks), scramble=False).random(count) - 0.1
    pairs = zip(unit.T, sieve.breaks, strict=True)
    return np.column_stack([np.interp(u, np.linspace(0, 1, len(e)), e) for u, e in pairs])


def _shortest(normals: NDArray[Any], bounds: NDArray[Any]) -> NDArray[Any]:
    """The shortest z with `normals @ z >= bounds`, through its dual, a non-negative least squares.

    Few constraints bind, so each round adds a spread of the violated ones.
    """
    from scipy.optimize import nnls

    z, working = np.zeros(normals.shape[1]), np.zeros(len(bounds), bool)
    scale = bounds.max()
    while scale > 0:
        violated = np.flatnonzero((bounds - normals @ z > 1e-11 * scale) & ~working)
        if not len(violated):
            break
        working[violated[:: 1 + len(violated) // ADDED_PER_ROUND]] = True
        dual = np.vstack([normals[working].T, bounds[working] / scale])
        target = np.append(np.zeros(len(z)), 1.0)
        residual = dual @ nnls(dual, target, maxiter=100 * dual.size)[0] - target
        z = -scale * residual[:-1] / residual[-1]
    return z


def _rising_envelope(
    x: NDArray[Any], low: NDArray[Any], high: NDArray[Any], axis: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """A rising function is above every lower bound to its left, and below every upper to its right.

    This runs along each line of points that differ in `axis` alone.
    """
    others = np.delete(x, axis, axis=1)
    order = np.lexsort([x[:, axis], *others.T])
    low, high = low.copy(), high.copy()
    for line in np.split(order, 1 + np.flatnonzero(np.diff(others[order], axis=0).any(axis=1))):
        low[line] = np.maximum.accumulate(low[line])
        high[line[::-1]] = np.minimum.accumulate(high[line[::-1]])
    return low, high


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"monotone": Monotone}
