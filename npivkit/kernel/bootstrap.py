"""The `Bootstrap` interface: draws of M_J u*_J, stacked over all candidates."""

import abc
from collections.abc import Callable

import attrs
import numpy as np

from npivkit.kernel.arrays import Array


@attrs.frozen(eq=False)
class Scores:
    """Each unit's term s_i of M_J u_J, stacked over the candidates. A unit is a row or a cluster.

    `covariance` is the (D, D) sum of s_i s_i'. `sum(f)` makes one pass over the data and adds up
    `f(units, scores)` over blocks, where `units` numbers the units of a block and `scores` is
    their (m, D) array. `f` may run in another process, and blocks come in no set order.
    Two-way clusters, HAC and Conley have no units, and there `sum` raises an `NpivError`.
    """

    covariance: Array
    sum: Callable[[Callable[[Array, Array], Array]], Array]


@attrs.frozen
class Bootstrap(abc.ABC):
    """A multiplier bootstrap. The first line of a subclass's docstring describes it to users."""

    @abc.abstractmethod
    def draw(self, scores: Scores, draws: int, rng: np.random.Generator) -> Array:
        """A (D, draws) array. Each column sums the scores times multipliers of variance one."""
