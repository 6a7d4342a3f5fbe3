"""Tensor products: one joint smooth of several variables."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import attrs
from numpy.typing import NDArray
from scipy import sparse

import npivkit as nk
from npivkit_plugins.wrapping import Wrapper, describe, refinements


@attrs.frozen
class Tensor(Wrapper):
    """All products of one function from each variable's basis."""

    def accepts(self, variables: Sequence[nk.Variable]) -> bool:
        is_one_smooth = len({variable.term for variable in variables}) == 1
        return is_one_smooth and not any(variable.linear for variable in variables)

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        factors = tuple(self.basis.sieve([v], v.resolution or resolution) for v in variables)
        if len(factors) == 1:
            return factors[0]
        return TensorSieve(
            factors=factors,
            dim=math.prod(factor.size for factor in factors),
            resolution=max(factor.resolution for factor in factors),
            breaks=tuple(factor.breaks[0] for factor in factors),
            max_deriv=min(factor.max_deriv for factor in factors),
            arity=len(factors),
            description=f"tensor product of {describe(factors)}",
        )


@attrs.frozen(eq=False, kw_only=True)
class TensorSieve(nk.Sieve):
    factors: tuple[nk.Sieve, ...]

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> nk.BasisMatrix:
        parts = (
            nk.BasisMatrix.of(factor.evaluate(x[:, j : j + 1], deriv[j : j + 1]))
            for j, factor in enumerate(self.factors)
        )
        return reduce(nk.BasisMatrix.row_kron, parts)

    def refinement(self, coarse: nk.Sieve) -> Any:
        assert isinstance(coarse, TensorSieve)
        parts = refinements(self.factors, coarse.factors)
        return parts and reduce(lambda a, b: sparse.kron(a, b, format="csr"), parts)


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"tensor": Tensor}
