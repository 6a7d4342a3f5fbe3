"""B-splines of any degree, with knots at quantiles or evenly spaced."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk

BUCKETS = 4096


@attrs.frozen
class BSpline(nk.ScalarBasis):
    """B-splines of any degree, with quantile or uniform knots.

    With s segments there are s + degree functions. Knots that repeat or fall on an end are merged.
    """

    degree: int = 3
    knots: str = "quantile"

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.degree, Integral) or not 0 <= self.degree <= 100:
            raise nk.NpivError(f"`degree` must be a whole number, 0 to 100, not {self.degree!r}.")
        if self.knots not in ("quantile", "uniform"):
            raise nk.NpivError(f'`knots` must be "quantile" or "uniform", not {self.knots!r}.')

    @property
    def spline_degree(self) -> int | None:
        """A subclass that builds other sieves keeps them."""
        return self.degree if type(self).sieve is BSpline.sieve else None

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        (variable,) = variables
        low, high = self.ends(variable)
        shares = np.arange(1, resolution) / resolution
        if self.knots == "quantile":
            inner = variable.quantile(shares)
            inner = inner[(inner > variable.minimum) & (inner < variable.maximum)]
        else:
            inner = low + (high - low) * shares
        edges = np.concatenate([[low], inner, [high]])
        edges = edges[np.append(True, edges[1:] > edges[:-1])]
        return SplineSieve(
            degree=self.degree,
            knots=np.concatenate([[low] * self.degree, edges, [high] * self.degree]),
            dim=len(edges) - 1 + self.degree,
            resolution=resolution,
            breaks=(edges,),
            max_deriv=self.degree,
            description=f"B-splines of degree {self.degree}, {self.knots} knots",
        )

    def smoother(self) -> nk.Basis:
        return attrs.evolve(self, degree=self.degree + 1, support=None)


@attrs.frozen(eq=False, kw_only=True)
class SplineSieve(nk.Sieve):
    degree: int
    knots: NDArray[Any]  # with each end repeated

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> nk.BasisMatrix:
        cells = self._cells(x[:, 0])
        gaps = self._knots_by_cell[: self.degree].take(cells, axis=1)
        np.subtract(x[:, 0], gaps, out=gaps)
        by_step = [gaps[-step:] for step in range(1, self.degree + 1)]
        values = self._recurrence(cells, by_step, deriv[0])
        return nk.BasisMatrix.local(values.T, cells, self.dim)

    def refinement(self, coarse: nk.Sieve) -> nk.BasisMatrix:
        """Knot insertion: the recurrence again, with a fine knot in place of x at each step."""
        assert isinstance(coarse, SplineSieve)
        cells = coarse._cells(self.knots[: self.dim])
        left, steps = coarse._knots_by_cell[: self.degree, cells], range(1, self.degree + 1)
        gaps = [self.knots[step : step + self.dim] - left[-step:] for step in steps]
        return nk.BasisMatrix.local(coarse._recurrence(cells, gaps, 0).T, cells, coarse.dim)

    @cached_property
    def _knots_by_cell(self) -> NDArray[Any]:
        """The (2 degree, segments) knots that the functions alive in each cell depend on."""
        shifts = np.arange(1, 2 * self.degree + 1)[:, None]
        knots: NDArray[Any] = self.knots[shifts + np.arange(self.dim - self.degree)]
        return knots

    def _cells(self, x: NDArray[Any]) -> NDArray[Any]:
        """The segment of each point. The upper end belongs to the last."""
        edges = self.breaks[0]
        inner = edges[1:-1]
        if len(x) < BUCKETS:
            return np.searchsorted(inner, x, side="right")
        # Binary search is slow on shuffled data. Only points in a knot's bucket need it.
        scale = BUCKETS / (edges[-1] - edges[0])
        knots_in = np.bincount(((inner - edges[0]) * scale).astype(np.intp), minlength=BUCKETS + 1)
        lookup = np.where(knots_in > 0, -1, np.cumsum(knots_in))
        cells: NDArray[Any] = lookup.take(((x - edges[0]) * scale).astype(np.intp), mode="clip")
        unsure = np.flatnonzero(cells < 0)
        cells[unsure] = np.searchsorted(inner, x[unsure], side="right")
        return cells

    def _recurrence(
        self, cells: NDArray[Any], gaps: Sequence[NDArray[Any]], deriv: int
    ) -> NDArray[Any]:
        """Cox-de Boor: the (degree + 1, n) functions alive in each cell.

        Each step raises the degree by one, and the last `deriv` steps differentiate. `gaps`
        has, for each step, the (step, n) distances to the points from where its functions start.
        """
        p, near = self.degree, self._knots_by_cell
        values = np.empty((p + 1, len(cells)))
        values[0] = 1.0
        for step, gap in enumerate(gaps, 1):
            shares = (1 / (near[p : p + step] - near[p - step : p])).take(cells, axis=1)
            shares *= values[:step]
            if step > p - deriv:
                shares *= step
                values[:step] = 0.0
            else:
                shares *= gap
            # Each function hands this much to the next, and keeps the rest.
            values[:step] -= shares
            values[1:step] += shares[:-1]
            values[step] = shares[-1]
        return values


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"bspline": BSpline}
