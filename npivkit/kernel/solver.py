"""The `Solver` interface: from each level's moments to its coefficients."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs

from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Sieve


@attrs.frozen(eq=False)
class Equations:
    """One level's moment conditions, `cross @ coef = outcome`.

    Q is the instrument basis made orthonormal in the sample, so two-stage least squares is least
    squares on these r equations. Weights and fixed effects are already applied, Y is standardised,
    and the `cross` that a solver gets has full column rank.
    """

    cross: Array  # Q'Psi, (r, J)
    outcome: Array  # Q'Y, (r,)
    gram: Array  # Psi'Psi, (J, J)
    # How many independent sums their variance rests on: rows, clusters, or stretches of time.
    units: float = attrs.field(default=math.inf, kw_only=True)


@attrs.frozen(eq=False)
class Solution:
    """One level's coefficients, and how they respond to the moments."""

    coef: Array  # (J,)
    influence: Array  # (J, r): the paper's M_J is `influence @ Q'`
    warnings: Sequence[str] = attrs.field(default=(), kw_only=True)  # shown if the level is chosen


Variances: TypeAlias = Callable[[Sequence[Array]], list[Array]]
"""Given coefficients for each level, the (r, r) variance of Q'u by the fit's `vcov`: one pass."""

BasisAt: TypeAlias = Callable[[Array, tuple[int, ...]], Array]
"""Given (m, d) points and a derivative, the (m, J) matrix that maps coefficients to the curve."""


@attrs.frozen
class Solver(abc.ABC):
    """An estimator of the coefficients. The first line of the docstring describes it to users."""

    @property
    def is_plain_two_stage(self) -> bool:
        """Whether it is two-stage least squares and no more, so a rule may solve in its place."""
        return False

    @abc.abstractmethod
    def solve(self, levels: Sequence[Equations], variances: Variances) -> list[Solution]:
        """A solution for each level. These drive the choice of J and the bands."""

    def restrict(self, level: Equations, coef: Array, sieve: Sieve, basis_at: BasisAt) -> Array:
        """The coefficients to report at the chosen level. A constrained solver changes them."""
        return coef

    def tighten(
        self, x: Array, lower: Array, upper: Array, axes: tuple[int, ...], deriv: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """A uniform band, less what the solver's constraint rules out.

        The band is for derivative `deriv` at points `x`, whose columns are the regressors `axes`.
        """
        return lower, upper
