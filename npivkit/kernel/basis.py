"""The `Basis` interface: a recipe that gives a `Sieve` at each resolution."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable

ANY_ORDER = 20


@attrs.frozen(eq=False, kw_only=True)
class Sieve(abc.ABC):
    """The functions psi^J of one level, placed on the data. Their span holds the constants.

    A sieve must be cheap to build, since its size is checked before it is evaluated.
    """

    dim: int  # J, as the paper's procedures count it
    size: int = attrs.field(default=attrs.Factory(lambda self: self.dim, takes_self=True))
    resolution: int  # 2^l on the ladder
    breaks: tuple[Array, ...]  # for each smooth variable, its cells' edges from end to end
    description: str  # for people. Nothing depends on its wording
    max_deriv: int = ANY_ORDER
    arity: int = 1  # d, the most variables that any one function depends on
    is_reduced: bool = False  # a sparse product: it keeps only some of its variables' interactions
    is_bounded: bool = True  # if not, as in a line, it may be evaluated beyond its support
    redundant: int = 0  # how far the rank falls short of `size` by construction
    components: tuple[tuple[int, ...], ...] = ()  # the variables of each additive component

    @abc.abstractmethod
    def evaluate(self, x: Array, deriv: tuple[int, ...]) -> BasisMatrix | Array:
        """The (n, size) values, or a partial derivative of them.

        `x` has a column for each variable, and `deriv` an order for each smooth one. Each linear
        variable gives one column, centred at its mean, and those columns come last.
        """

    def refinement(self, coarse: Sieve) -> Any:
        """The matrix R with `coarse(x) = self(x) @ R`, or None if it is unknown.

        It may be an array, a SciPy sparse array or a `BasisMatrix`. With it,
        the data are evaluated at the finest level alone.
        """
        return None

    def smooth_part(self) -> Sieve | None:
        """This sieve without its linear columns, or None if that is not offered.

        With it, npivkit lays those out itself: once for both sides, and a category in one entry.
        """
        return None

    def component(self, index: int, x: Array, deriv: tuple[int, ...], means: Array) -> Array:
        """The (n, size) matrix that maps coefficients to one centred additive component.

        `x` and `deriv` cover that component's variables. `means` holds each column's sample mean.
        """
        raise NotImplementedError(f"{type(self).__name__} lists components but cannot give them")

    @property
    def support(self) -> Array:
        """The (smooth variables, 2) array of lower and upper ends."""
        return np.array([(edges[0], edges[-1]) for edges in self.breaks]).reshape(-1, 2)

    @property
    def domain(self) -> Array:
        """Likewise, of where it may be evaluated."""
        return self.support if self.is_bounded else np.full_like(self.support, np.inf) * [-1, 1]


@attrs.frozen
class Basis(abc.ABC):
    """A family of sieves. The first line of a subclass's docstring describes it to users."""

    @abc.abstractmethod
    def sieve(self, variables: Sequence[Variable], resolution: int) -> Sieve:
        """The sieve with about `resolution` cells for each variable.

        The ladder asks for 1, 2, 4, ..., and those spans must be nested. A dimension that the
        user fixes is sought among all whole resolutions.
        """

    def accepts(self, variables: Sequence[Variable]) -> bool:
        """Whether it can take these variables together. If not, it is wrapped in one that can."""
        return len(variables) == 1 and not variables[0].linear

    def smoother(self) -> Basis:
        """The default basis for the instruments: this one, an order smoother if it has orders."""
        return self


def _interval(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise NpivError(f"`support` must be two finite numbers (low, high), not {value!r}.")
    return low, high


@attrs.frozen
class ScalarBasis(Basis):
    """A basis for one variable, on the sample range or a given `support`."""

    support: tuple[float, float] | None = attrs.field(
        default=None, converter=_interval, kw_only=True
    )

    def smoother(self) -> Basis:
        """A given `support` is the regressor's, so the instruments use their own range."""
        return attrs.evolve(self, support=None) if self.support else self

    @property
    def spline_degree(self) -> int | None:
        """A degree, if a rule may put its own splines of that degree in this basis's place."""
        return None

    def ends(self, variable: Variable) -> tuple[float, float]:
        """The ends of the support, checked to hold the data."""
        low, high = self.support or (variable.minimum, variable.maximum)
        if variable.minimum < low or variable.maximum > high:
            raise NpivError(
                f"`{variable.name}` runs from {variable.minimum:g} to {variable.maximum:g}, beyond "
                f"the support ({low:g}, {high:g}). Widen `support`, or leave it out."
            )
        return low, high


@attrs.frozen
class UnitBasis(ScalarBasis):
    """The short way to write a basis: give its dimensions, and its values on [0, 1]."""

    @abc.abstractmethod
    def dim(self, resolution: int) -> int:
        """J at a resolution. It should grow about in proportion."""

    @abc.abstractmethod
    def values(self, u: Array, dim: int, deriv: int) -> BasisMatrix | Array:
        """The (n, dim) values at points `u` of [0, 1], or their derivative of order `deriv`."""

    def refinement(self, coarse_dim: int, dim: int) -> Any:
        """Optional: the (dim, coarse_dim) matrix of `Sieve.refinement`."""
        return None

    def sieve(self, variables: Sequence[Variable], resolution: int) -> Sieve:
        return _UnitSieve(
            basis=self,
            dim=self.dim(resolution),
            resolution=resolution,
            breaks=(np.linspace(*self.ends(variables[0]), resolution + 1),),
            description=type(self).__name__,
        )


@attrs.frozen(eq=False, kw_only=True)
class _UnitSieve(Sieve):
    basis: UnitBasis

    def evaluate(self, x: Array, deriv: tuple[int, ...]) -> BasisMatrix:
        low, high = self.support[0]
        values = BasisMatrix.of(
            self.basis.values((x[:, 0] - low) / (high - low), self.dim, deriv[0])
        )
        return values.scale_rows(np.full(len(x), (high - low) ** -deriv[0])) if deriv[0] else values

    def refinement(self, coarse: Sieve) -> Any:
        return self.basis.refinement(coarse.dim, self.dim)


def values_at(sieve: Sieve, x: Array, deriv: tuple[int, ...] | None = None) -> BasisMatrix:
    """`sieve.evaluate` as a `BasisMatrix`; by default the values themselves."""
    return BasisMatrix.of(sieve.evaluate(x, deriv or (0,) * len(sieve.breaks)))
