"""Sparse products: one joint smooth of more variables than a tensor product can take.

They are ours, and the paper's guarantees do not cover them. Each variable's functions are graded:
a polynomial by its degree, and what the l-th doubling of the segments adds by p + l, where p is
the splines' degree. With 2^l segments, the sieve holds all of each variable's functions, and the
products whose grades sum to at most p + floor(l / 2).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

import npivkit as nk
from npivkit_plugins.bspline import SplineSieve
from npivkit_plugins.wrapping import Wrapper, describe

LEAST_NODES = 256
NODES_PER_FUNCTION = 4
RIDGE = 1e-6  # the mass that gives a norm to functions which no row reaches


@attrs.frozen
class Sparse(Wrapper):
    """A reduced tensor product, for three or more variables. Not the paper's basis.

    It starts from the polynomials of total degree three, or the degree of the B-splines that it
    wraps, and refines each variable twice as often as their interactions.
    """

    def accepts(self, variables: Sequence[nk.Variable]) -> bool:
        is_one_smooth = len({variable.term for variable in variables}) == 1
        return is_one_smooth and not any(variable.linear for variable in variables)

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        if len(variables) == 1:
            return self.basis.sieve(variables, variables[0].resolution or resolution)
        doublings = [_doublings(variable, resolution) for variable in variables]
        factors = tuple(map(self._factor, variables, doublings))
        degree = factors[0].max_deriv
        budget = degree + max(doublings) // 2
        return SparseSieve(
            factors=factors,
            budget=budget,
            dim=_count(factors, budget),
            resolution=2 ** max(doublings),
            breaks=tuple(factor.breaks[0] for factor in factors),
            max_deriv=degree,
            arity=len(factors),
            is_reduced=True,
            description=f"sparse product of {describe(factors)}",
        )

    def _factor(self, variable: nk.Variable, doublings: int) -> "GradedSieve":
        """A variable gets no more functions than it has values, and the others go on without it."""
        splines, distinct = [self._spline(variable, 1)], variable.distinct
        degree = splines[0].degree
        grades = list(range(min(degree + 1, distinct)))
        for level in range(1, doublings + 1):
            finer = self._spline(variable, 2**level)
            if finer.dim > distinct:
                break
            grades += [degree + level] * (finer.dim - splines[-1].dim)
            splines.append(finer)
        return GradedSieve(
            splines=tuple(splines),
            nodes=tuple(variable.quantile(_shares(spline)) for spline in splines),
            grades=np.array(grades),
            dim=len(grades),
            resolution=splines[-1].resolution,
            breaks=splines[-1].breaks,
            max_deriv=degree,
            description=splines[0].description,
        )

    def _spline(self, variable: nk.Variable, segments: int) -> SplineSieve:
        spline = self.basis.sieve([variable], segments)
        if not isinstance(spline, SplineSieve) or not spline.degree:
            raise nk.NpivError(
                "`sparse` starts from polynomials, so it needs B-splines of degree 1 or more, and "
                f"cannot wrap {self.basis!r}. Leave its `basis` out, or use that basis by itself."
            )
        return spline


@attrs.frozen(eq=False, kw_only=True)
class GradedSieve(nk.Sieve):
    """One variable's splines, lowest grade first, and nearly orthonormal over its sample.

    A finer sieve begins with the same functions.
    """

    splines: tuple[SplineSieve, ...]  # with 1, 2, 4, ... segments
    nodes: tuple[NDArray[Any], ...]  # for each of those, the variable's quantiles at `_shares`
    grades: NDArray[Any]  # (dim,), rising

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> NDArray[Any]:
        pairs = zip(self.splines, self._coefficients, strict=True)
        values = np.hstack([spline.evaluate(x, deriv) @ coef for spline, coef in pairs])
        values[:, : deriv[0]] = 0.0  # these polynomials would leave rounding, and not zero
        return values

    @cached_property
    def _coefficients(self) -> list[NDArray[Any]]:
        """For each spline, the (its dim, functions) coefficients of the functions that it adds."""
        first = self.splines[0]
        powers = _powers(first.degree)[:, : self.dim]
        found = [_orthonormal(powers, first, self.nodes[0])]
        for coarse, fine, nodes in zip(
            self.splines, self.splines[1:], self.nodes[1:], strict=False
        ):
            # The B-splines that peak at the new knots complete the coarser span.
            peaks = np.flatnonzero(~np.isin(fine.knots, coarse.knots)) - (fine.degree + 1) // 2
            functions = np.hstack([fine.refinement(coarse).toarray(), np.eye(fine.dim)[:, peaks]])
            found.append(_orthonormal(functions, fine, nodes)[:, coarse.dim :])
        return found


@attrs.frozen(eq=False, kw_only=True)
class SparseSieve(nk.Sieve):
    factors: tuple[GradedSieve, ...]
    budget: int  # the most that the grades in an interaction may sum to

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> NDArray[Any]:
        if sum(deriv) > self.budget:
            raise nk.NpivError(
                f"The sparse product with J = {self.dim} has interactions of total degree "
                f"{self.budget}, so it would put a derivative of total order {sum(deriv)} at zero "
                "whatever the data. Ask for a lower order, or fix a larger `dim`."
            )
        return self.products(
            [f.evaluate(x[:, j : j + 1], deriv[j : j + 1]) for j, f in enumerate(self.factors)]
        )

    def products(self, values: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """From each factor's (n, its dim) values, this sieve's (n, dim)."""
        return _products([np.ascontiguousarray(own.T) for own in values], self._picks).T

    def refinement(self, coarse: nk.Sieve) -> Any:
        """Each of the coarser functions is one of these."""
        assert isinstance(coarse, SparseSieve)
        places = {picks: place for place, picks in enumerate(self._picks)}
        return sparse.eye_array(self.dim, format="csr")[:, [places[p] for p in coarse._picks]]

    @cached_property
    def _picks(self) -> list[tuple[int, ...]]:
        """For each function, which of each factor's it multiplies. The first is the constant."""
        within: list[tuple[tuple[int, ...], int]] = [((), 0)]
        for factor in self.factors:
            grades = factor.grades[factor.grades <= self.budget].tolist()
            within = [
                ((*picks, pick), total + grade)
                for picks, total in within
                for pick, grade in enumerate(grades)
                if total + grade <= self.budget
            ]
        alone = [
            tuple(pick if j == axis else 0 for j in range(self.arity))
            for axis, factor in enumerate(self.factors)
            for pick in np.flatnonzero(factor.grades > self.budget).tolist()
        ]
        return [picks for picks, _ in within] + alone


def _products(factors: Sequence[NDArray[Any]], picks: Sequence[tuple[int, ...]]) -> NDArray[Any]:
    """(picks, n): for each, the product of the rows that it picks from the (their dim, n) factors.

    Each half of the factors has few distinct products, so a function costs one multiplication.
    """
    if len(factors) == 1:
        return factors[0][[pick for (pick,) in picks]]
    halves, found = (slice(len(factors) // 2), slice(len(factors) // 2, None)), []
    for half in halves:
        distinct = list(dict.fromkeys(own[half] for own in picks))
        found.append(dict(zip(distinct, _products(factors[half], distinct), strict=True)))
    result = np.empty((len(picks), factors[0].shape[1]))
    for product, own in zip(result, picks, strict=True):
        np.multiply(found[0][own[halves[0]]], found[1][own[halves[1]]], out=product)
    return result


def _doublings(variable: nk.Variable, resolution: int) -> int:
    """Only doublings keep every knot, so a resolution is rounded down to a power of two."""
    if variable.resolution and variable.resolution.bit_count() > 1:
        raise nk.NpivError(
            f"`sparse` doubles each variable's segments, so `{variable.name}` cannot have "
            f"{variable.resolution}. Give it the splines' degree plus a power of two as its size: "
            "4, 5, 7, 11, ... for cubics."
        )
    return int(variable.resolution or resolution).bit_length() - 1


def _count(factors: Sequence[GradedSieve], budget: int) -> int:
    """The sieve's size, without listing its functions, which may be far too many."""
    by_total = np.ones(1, object)  # Python's integers, which cannot overflow
    for factor in factors:
        by_total = np.convolve(by_total, np.bincount(factor.grades).astype(object))[: budget + 1]
    return int(by_total.sum()) + sum(int(np.sum(factor.grades > budget)) for factor in factors)


def _powers(degree: int) -> NDArray[Any]:
    """Column k gives t^k in the B-splines of one segment, over which t runs from 0 to 1."""
    orders = range(degree + 1)
    return np.array([[math.comb(i, k) / math.comb(degree, k) for k in orders] for i in orders])


def _shares(spline: SplineSieve) -> NDArray[Any]:
    """Shares of the rows. They crowd at the ends, where a few far values set a function's norm."""
    count = LEAST_NODES + NODES_PER_FUNCTION * spline.dim
    shares: NDArray[Any] = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    return shares


def _orthonormal(functions: NDArray[Any], spline: SplineSieve, nodes: NDArray[Any]) -> NDArray[Any]:
    """Gram-Schmidt over the variable's distribution, on columns of the spline's coefficients."""
    values = spline.evaluate(nodes[:, None], (0,)) @ functions
    weighted = np.sqrt(np.gradient(_shares(spline)))[:, None] * values
    ridge = math.sqrt(RIDGE / spline.dim) * functions
    root = np.asarray(np.linalg.qr(np.vstack([weighted, ridge]), mode="r"))
    root *= np.sign(root.diagonal())[:, None]
    result: NDArray[Any] = linalg.solve_triangular(root, functions.T, trans="T").T
    return result


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"sparse": Sparse}
