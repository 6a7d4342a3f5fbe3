"""What a `Rule` may know of the data: equations for sieves, their variances, and draws.

Throughout, Y is standardised, and weights, clusters, effects and `vcov` are already allowed for.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis, Sieve
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.solver import Equations, Solution, Solver
from npivkit.kernel.variable import Variable


@attrs.frozen(eq=False, kw_only=True)
class Level:
    """A sieve and its instruments, with their equations."""

    sieve: Sieve
    instrument_sieve: Sieve  # in regression, the sieve itself
    kept: Array  # the sieve's columns that have a coefficient, rising
    equations: Equations
    strength: float  # s_J, the smallest canonical correlation; 0 in a penalised sieve
    column_means: Array  # of all the sieve's columns

    @property
    def dim(self) -> int:
        return self.sieve.dim


@attrs.frozen(eq=False)
class Draws:
    """Coefficients for each level, and the joint law of their errors, stacked in that order."""

    coefs: Sequence[Array]
    covariance: Array  # (D, D)
    errors: Array  # (D, draws): the paper's M_J u*_J
    freedom: float = math.inf  # of the t quantiles in pointwise intervals
    # A rule may make its own errors, for one level, from those that `System.draw` gave: `source`.
    # They are then `response @ source.errors`, plus a part that is uncorrelated with the data's
    # noise. Population averages need `response`. So do differences of groups that share clusters,
    # which also need `source` if `covariance` was measured on the errors.
    response: Array | None = None
    source: Draws | None = attrs.field(default=None, kw_only=True)


class System(abc.ABC):
    """The equations of some levels, from one pass over the rows."""

    levels: Sequence[Level]
    stop: str  # why the next pair of sieves has no level, or "" if every pair has one

    @property
    def equations(self) -> list[Equations]:
        return [level.equations for level in self.levels]

    @property
    @abc.abstractmethod
    def grid(self) -> Array:
        """The (points, smooth regressors) array over which bands will hold."""

    @abc.abstractmethod
    def keep(self, positions: Iterable[int]) -> System:
        """The system of these levels alone, in rising order. It costs no pass."""

    @abc.abstractmethod
    def squared_residuals(self, coefs: Sequence[Array]) -> list[float]:
        """Given coefficients for each level, the sum of u^2 at each. It costs no pass."""

    @abc.abstractmethod
    def variances(self, coefs: Sequence[Array]) -> list[Array]:
        """Given coefficients for each level, the (r, r) variance of Q'u at each: one pass."""

    @abc.abstractmethod
    def draw(self, solutions: Sequence[Solution], hats: Sequence[Array] | None = None) -> Draws:
        """The sandwich and the bootstrap of `influence` Q'u, for all levels at once: one pass.

        HC1 to HC3 need each level's hat matrix, Q R R'Q'. `hats` gives R, which has r rows. By
        default it is that of two-stage least squares.
        """

    @abc.abstractmethod
    def covariances_under(self, solutions: Sequence[Solution], nulls: Sequence[int]) -> list[Array]:
        """For each position in `nulls`, the sandwich if that level were adequate: one pass.

        It covers that level and those above it, with that level's residuals for them all.
        """


@attrs.frozen(eq=False, kw_only=True)
class Problem(abc.ABC):
    """The model, the user's other choices, and the way to the rows."""

    nobs: int
    units: int  # independent ones: rows, or clusters
    effective_units: float  # fewer, if the clusters are unequal
    outcome: Variable
    regressors: tuple[Variable, ...]  # smooth ones first, then linear ones
    instruments: tuple[Variable, ...] | None  # likewise; None in regression
    basis: Basis  # wrapped, so that it accepts `regressors`
    instrument_basis: Basis
    solver: Solver
    bootstrap: Bootstrap
    dim: int | tuple[int, ...] | None  # J, or a size for each variable, if the user fixed it
    instrument_dim: int | tuple[int, ...] | None
    draws: int
    rng: np.random.Generator  # the only source of randomness that a rule may use
    method: str = "npiv"  # as the user named it
    # As under a control function: the one smooth instrument is made from X, and the system adds
    # the rest.
    has_generated_instruments: bool = False

    @abc.abstractmethod
    def ladder(self, q: int = 2) -> Iterator[tuple[Sieve, Sieve]]:
        """The paper's pairs (psi^J, b^K), smallest first; or the one pair that `dim` fixes."""

    def require_within_limits(self, sieve: Sieve, instruments: Sieve) -> None:  # noqa: B027
        """Refuse a pair that `system` would find too large, before a rule allocates for it."""

    @abc.abstractmethod
    def system(self, pairs: Iterable[tuple[Sieve, Sieve]], free: Array | None = None) -> System:
        """Equations for nested pairs of sieves, on `regressors` and `instruments`: one pass.

        The levels end below the first pair that is too large, or that the data do not identify.
        If that is the first pair, it raises an `NpivError`.

        A rule with a penalty passes one pair, and `free`: the coefficients, in columns, of the
        smooth functions that it leaves unpenalised, the constants among them. Only those and the
        linear terms then need to be identified, so J may exceed K and `cross` may lack rank.
        """
