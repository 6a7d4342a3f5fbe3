"""The facts about one column."""

from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from npivkit.kernel.arrays import Array


@attrs.frozen(eq=False, kw_only=True)
class Variable:
    """What a basis may know about one column when it places its functions."""

    name: str
    mean: float  # weighted, as is `scale`
    scale: float  # the standard deviation
    minimum: float
    maximum: float
    linear: bool = False  # enters the model as a linear term
    term: int | None = None  # which `s(...)` of the formula holds it, if any
    resolution: int | None = None  # its own, in a product or sum, if the user gave it a size
    column: int = 0  # its place in a `Block`
    # Smooth variables only: the values in order, and, if they stand for several rows each,
    # how many rows lie at or below each.
    ordered: Array = attrs.field(factory=lambda: np.empty(0), repr=False)
    ranks: Array | None = attrs.field(default=None, repr=False)

    @cached_property
    def region(self) -> tuple[float, float]:
        """From the 1st to the 99th percentile, or the whole range if those coincide."""
        low, high = self.quantile([0.01, 0.99])
        return (low, high) if low < high else (self.minimum, self.maximum)

    @cached_property
    def distinct(self) -> int:
        """How many values it takes. On Dask, the count stops near 32,768."""
        return 1 + int(np.count_nonzero(self.ordered[1:] != self.ordered[:-1]))

    @property
    def is_binary(self) -> bool:
        """For linear terms too. Only two values give as large a variance as the range allows."""
        largest = (self.mean - self.minimum) * (self.maximum - self.mean)
        return self.scale**2 >= 0.999 * largest

    def quantile(self, probabilities: ArrayLike) -> Array:
        """Unweighted sample quantiles, by NumPy's default definition."""
        last = (len(self.ordered) if self.ranks is None else int(self.ranks[-1])) - 1
        position = np.asarray(probabilities) * last
        below = position.astype(np.intp)
        neighbours = np.stack([below, np.minimum(below + 1, last)])
        if self.ranks is not None:
            neighbours = np.searchsorted(self.ranks, neighbours, side="right")
        low, high = self.ordered[neighbours]
        result: Array = low + (high - low) * (position - below)
        return result
