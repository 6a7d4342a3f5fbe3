"""The prior: quadratics are free, and the rest is independent in units of roughness.

Roughness is the integral of the squared third derivative in t. With several variables it sums over
all third derivatives, each variable running from 0 to 1.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import attrs
import numpy as np
from scipy import linalg

import npivkit as nk
from npivkit_plugins.additive import AdditiveSieve
from npivkit_plugins.bayes.coordinate import Array, Indices
from npivkit_plugins.bayes.splines import CoordinateSieve
from npivkit_plugins.bspline import SplineSieve
from npivkit_plugins.partially_linear import PartiallyLinearSieve
from npivkit_plugins.tensor import TensorSieve

ORDER = 3


@attrs.frozen(eq=False)
class Prior:
    """Functions, as columns of coefficients on the smooth part of a sieve."""

    free: Array  # the constant once, and each component's other quadratics
    rough: Array  # a sum of these times a has roughness a'a
    owners: Indices  # for each rough function, its additive component

    @classmethod
    def of(cls, sieve: nk.Sieve) -> "Prior":
        free, rough = zip(*map(_split, components(sieve)), strict=True)
        return cls(
            linalg.block_diag(free[0], *(part[:, 1:] for part in free[1:])),
            linalg.block_diag(*rough),
            np.repeat(np.arange(len(rough)), [part.shape[1] for part in rough]),
        )


def components(sieve: nk.Sieve) -> list[list[CoordinateSieve]]:
    """The factors of each additive component."""
    if isinstance(sieve, PartiallyLinearSieve):
        return components(sieve.smooth)
    if isinstance(sieve, AdditiveSieve):
        return [factors for part in sieve.parts for factors in components(part)]
    factors = sieve.factors if isinstance(sieve, TensorSieve) else [sieve]
    return [[factor for factor in factors if isinstance(factor, CoordinateSieve)]]


def _split(factors: Sequence[CoordinateSieve]) -> tuple[Array, Array]:
    """One component's free functions, and its rough ones."""
    splines = [factor.spline for factor in factors]
    changes = [_integrated_steps(spline) for spline in splines]
    functions = _kron(changes)
    degrees = reduce(np.add.outer, [np.arange(len(change)) for change in changes]).ravel()
    is_free = degrees < ORDER
    if len(factors) == 1:
        return functions[:, is_free], functions[:, ~is_free]
    grams = [_derivative_grams(s, change) for s, change in zip(splines, changes, strict=True)]
    roughness = np.zeros(functions.shape)
    for orders in itertools.product(range(ORDER + 1), repeat=len(factors)):
        if sum(orders) == ORDER:
            ways = math.factorial(ORDER) / math.prod(map(math.factorial, orders))
            roughness += ways * _kron([g[a] for g, a in zip(grams, orders, strict=True)])
    lower = np.linalg.cholesky(roughness[np.ix_(~is_free, ~is_free)])
    rough = linalg.solve_triangular(lower, functions[:, ~is_free].T, lower=True).T
    return functions[:, is_free], rough


def _kron(matrices: Sequence[Array]) -> Array:
    return reduce(lambda a, b: np.asarray(np.kron(a, b), float), matrices)


def _integrated_steps(spline: SplineSieve) -> Array:
    """Coefficients of the polynomials below the degree, then of each cell's step, integrated.

    The steps are orthonormal, and are the top derivatives of those functions. Integrating sums
    positive terms, where inverting a penalty would lose the smoothest directions to rounding.
    """
    knots = (spline.knots - spline.knots[0]) / np.ptp(spline.knots)
    top = spline.degree
    coef = np.diag(np.diff(knots[top : len(knots) - top]) ** -0.5)
    for degree in range(1, top + 1):
        own = knots[top - degree + 1 : len(knots) - top + degree - 1]
        integrals = np.cumsum(coef * (own[degree:] - own[:-degree])[:, None] / degree, axis=0)
        coef = np.pad(integrals, ((1, 0), (1, 0)))
        coef[:, 0] = 1.0
    return coef


def _derivative_grams(spline: SplineSieve, change: Array) -> list[Array]:
    """For orders 0 to 3, the integrals of products of those functions' derivatives."""
    edges, length = spline.breaks[0], np.ptp(spline.breaks[0])
    nodes, weights = np.polynomial.legendre.leggauss(ORDER + 1)
    widths = np.diff(edges)[:, None]
    t = (edges[:-1, None] + widths * (nodes + 1) / 2).reshape(-1, 1)
    mass = (widths * weights / 2 / length).ravel()
    grams = []
    for order in range(ORDER + 1):
        values = spline.evaluate(t, (order,)) @ change * length**order * (order <= spline.degree)
        grams.append(values.T * mass @ values)
    return grams
