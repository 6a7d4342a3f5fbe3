"""Two-point multipliers, drawn for each row or cluster."""

import abc
import math
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import npivkit as nk

# Units share a random stream in runs of this length, so that a unit's multipliers depend on its
# number alone and not on how the rows are split.
RUN = 256


@attrs.frozen
class PerUnit(nk.Bootstrap):
    """A bootstrap that gives each unit its own multipliers."""

    @abc.abstractmethod
    def multipliers(self, rng: np.random.Generator, shape: tuple[int, int]) -> NDArray[Any]:
        """Independent draws with mean zero and variance one."""

    def draw(self, scores: nk.Scores, draws: int, rng: np.random.Generator) -> NDArray[Any]:
        return scores.sum(partial(self._weighted_sums, int(rng.integers(2**63)), draws))

    def _weighted_sums(
        self, seed: int, draws: int, units: NDArray[Any], scores: NDArray[Any]
    ) -> NDArray[Any]:
        total = np.zeros((scores.shape[1], draws))
        runs, places = np.divmod(units, RUN)
        for run in np.unique(runs):
            members = runs == run
            multipliers = self.multipliers(np.random.default_rng([seed, run]), (RUN, draws))
            total += scores[members].T @ multipliers[places[members]]
        return total


@attrs.frozen
class Rademacher(PerUnit):
    """Multipliers of +1 or -1, for each row or cluster."""

    def multipliers(self, rng: np.random.Generator, shape: tuple[int, int]) -> NDArray[Any]:
        signs: NDArray[Any] = 2.0 * rng.integers(2, size=shape, dtype=bool) - 1.0
        return signs


@attrs.frozen
class Mammen(PerUnit):
    """Mammen's two-point multipliers, which also match third moments."""

    def multipliers(self, rng: np.random.Generator, shape: tuple[int, int]) -> NDArray[Any]:
        root = math.sqrt(5)
        is_high = rng.random(shape) < (root - 1) / (2 * root)
        result: NDArray[Any] = (1 - root) / 2 + root * is_high
        return result


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"rademacher": Rademacher, "mammen": Mammen}
