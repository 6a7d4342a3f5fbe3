"""Partially linear structural functions (section 6 of the paper)."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import npivkit as nk
from npivkit_plugins.additive import Additive
from npivkit_plugins.tensor import Tensor
from npivkit_plugins.wrapping import Wrapper, first_to_accept, refinements


@attrs.frozen
class PartiallyLinear(Wrapper):
    """A smooth part plus linear terms, centred at their means.

    J counts the smooth part alone.
    """

    def accepts(self, variables: Sequence[nk.Variable]) -> bool:
        return True

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        curved = [variable for variable in variables if not variable.linear]
        means = np.array([variable.mean for variable in variables if variable.linear])
        smooth: nk.Sieve = Constant(dim=1, resolution=1, breaks=(), description="a constant")
        if curved:
            options = (self.basis, Tensor(self.basis), Additive(self.basis))
            smooth = first_to_accept(options, curved).sieve(curved, resolution)
        if not len(means):
            return smooth
        inherited = {field.name: getattr(smooth, field.name) for field in attrs.fields(nk.Sieve)}
        inherited["size"] += len(means)
        terms = "terms" if len(means) > 1 else "term"
        inherited["description"] += f", plus {len(means)} linear {terms}"
        return PartiallyLinearSieve(smooth=smooth, means=means, **inherited)


@attrs.frozen(eq=False, kw_only=True)
class Constant(nk.Sieve):
    """The smooth part when every instrument is linear."""

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> NDArray[Any]:
        return np.ones((len(x), 1))

    def refinement(self, coarse: nk.Sieve) -> Any:
        return np.ones((1, 1))


@attrs.frozen(eq=False, kw_only=True)
class PartiallyLinearSieve(nk.Sieve):
    smooth: nk.Sieve
    means: NDArray[Any]

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> nk.BasisMatrix:
        split = len(self.breaks)
        linear = np.zeros_like(x[:, split:]) if any(deriv) else x[:, split:] - self.means
        return nk.BasisMatrix.hstack([self.smooth.evaluate(x[:, :split], deriv), linear])

    def refinement(self, coarse: nk.Sieve) -> Any:
        assert isinstance(coarse, PartiallyLinearSieve)
        parts = refinements([self.smooth], [coarse.smooth])
        return parts and sparse.block_diag([*parts, sparse.eye_array(len(self.means))], "csr")

    def smooth_part(self) -> nk.Sieve:
        return self.smooth

    def component(
        self, index: int, x: NDArray[Any], deriv: tuple[int, ...], means: NDArray[Any]
    ) -> NDArray[Any]:
        values = self.smooth.component(index, x, deriv, means[: self.smooth.size])
        return np.pad(values, ((0, 0), (0, len(self.means))))


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"partially_linear": PartiallyLinear}
