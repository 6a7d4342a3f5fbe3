"""B-splines in each variable's coordinate."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

import npivkit as nk
from npivkit_plugins.bayes.coordinate import Array, Coordinate
from npivkit_plugins.bspline import SplineSieve

SHARES = np.linspace(0, 1, 513)
HIGHEST_DERIVATIVE = 3


@attrs.frozen(eq=False)
class Splines(nk.ScalarBasis):
    """B-splines in a coordinate. Each variable has its own size, whatever the resolution."""

    degree: int
    segments: Mapping[int, int]  # by the variable's column
    by_length: float  # knots are even in this mixture of length with the share of rows
    may_warp: bool = True

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        (variable,) = variables
        coordinate = Coordinate.of(variable) if self.may_warp else Coordinate.plain(variable)
        ends = np.array(self.ends(variable))
        degree, segments = self.degree, self.segments[variable.column]
        if not np.diff(variable.quantile(SHARES[::64])).all() and variable.distinct <= degree:
            degree, segments = variable.distinct - 1, 1  # a polynomial through every value
        quantiles = coordinate(np.r_[ends[0], variable.quantile(SHARES[1:-1]), ends[1]])
        low, high = quantiles[[0, -1]]
        mixture = self.by_length * (quantiles - low) / (high - low) + (1 - self.by_length) * SHARES
        inner = np.interp(np.arange(1, segments) / segments, mixture, quantiles)
        # Tied rows put several knots in one place, or a rounding error apart.
        gap = 1e-7 * (high - low)
        inner = inner[(np.diff(inner, prepend=low) > gap) & (high - inner > gap)]
        edges = np.r_[low, inner, high]
        dim = len(edges) - 1 + degree
        kind = "a cube-root coordinate" if coordinate.is_warped else "the variable itself"
        return CoordinateSieve(
            coordinate=coordinate,
            spline=SplineSieve(
                degree=degree,
                knots=np.r_[[low] * degree, edges, [high] * degree],
                breaks=(edges,),
                description="",
                dim=dim,
                resolution=segments,
            ),
            breaks=(np.r_[ends[0], coordinate.inverse(inner), ends[1]],),
            max_deriv=min(degree, HIGHEST_DERIVATIVE),
            description=f"B-splines of degree {degree} in {kind}",
            dim=dim,
            resolution=segments,
        )


@attrs.frozen(eq=False, kw_only=True)
class CoordinateSieve(nk.Sieve):
    coordinate: Coordinate
    spline: SplineSieve  # in t

    def evaluate(self, x: Array, deriv: tuple[int, ...]) -> nk.BasisMatrix:
        t = self.coordinate(x)
        if not deriv[0]:
            return self.spline.evaluate(t, deriv)
        terms = [
            self.spline.evaluate(t, (order,)).scale_rows(weights).panels[0]
            for order, weights in self.coordinate.chain_rule(t[:, 0], deriv[0]).items()
        ]
        values = np.sum([term.values for term in terms], axis=0)
        return nk.BasisMatrix.local(values, terms[0].first, self.size)
