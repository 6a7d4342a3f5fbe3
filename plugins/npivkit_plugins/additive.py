"""Additive structural functions (section 6 of the paper)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import npivkit as nk
from npivkit_plugins.sparse import SparseSieve
from npivkit_plugins.tensor import Tensor
from npivkit_plugins.wrapping import Wrapper, describe, first_to_accept, refinements

QUADRATURE_POINTS = 2**14


@attrs.frozen
class Additive(Wrapper):
    """A sum of smooth components, each with its own band.

    J is the dimension of one component. Components average zero over the sample, or over the
    support with `center="integral"`.
    """

    center: str = "sample"

    def __attrs_post_init__(self) -> None:
        if self.center not in ("sample", "integral"):
            raise nk.NpivError(f'`center` must be "sample" or "integral", not {self.center!r}.')

    def accepts(self, variables: Sequence[nk.Variable]) -> bool:
        return not any(variable.linear for variable in variables)

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        # Variables of one `s(...)` stay together. Without a formula, each stands alone.
        terms = [-1 - j if v.term is None else v.term for j, v in enumerate(variables)]
        components = [tuple(axes) for _, axes in groupby(range(len(terms)), terms.__getitem__)]
        groups = [[variables[j] for j in axes] for axes in components]
        options = (self.basis, Tensor(self.basis))
        parts = tuple(
            first_to_accept(options, group).sieve(group, group[0].resolution or resolution)
            for group in groups
        )
        return AdditiveSieve(
            parts=parts,
            center=self.center,
            components=tuple(components),
            dim=max(part.dim for part in parts),
            size=sum(part.size for part in parts),
            # Every part spans the constants, and one copy of them is enough.
            redundant=len(parts) - 1 + sum(part.redundant for part in parts),
            resolution=max(part.resolution for part in parts),
            breaks=tuple(edges for part in parts for edges in part.breaks),
            max_deriv=min(part.max_deriv for part in parts),
            arity=max(part.arity for part in parts),
            is_reduced=any(part.is_reduced for part in parts),
            description=f"sum of {describe(parts)}",
        )


@attrs.frozen(eq=False, kw_only=True)
class AdditiveSieve(nk.Sieve):
    """The parts side by side. They are left uncentred, which keeps them sparse."""

    parts: tuple[nk.Sieve, ...]
    center: str

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> nk.BasisMatrix:
        matrices = []
        for part, axes in zip(self.parts, self.components, strict=True):
            own = slice(axes[0], axes[-1] + 1)
            matrix = nk.BasisMatrix.of(part.evaluate(x[:, own], deriv[own]))
            # A derivative in another part's variable wipes this part out.
            survives = sum(deriv[own]) == sum(deriv)
            matrices.append(matrix if survives else matrix.scale_rows(np.zeros(len(x))))
        return nk.BasisMatrix.hstack(matrices)

    def refinement(self, coarse: nk.Sieve) -> Any:
        assert isinstance(coarse, AdditiveSieve)
        parts = refinements(self.parts, coarse.parts)
        return parts and sparse.block_diag(parts, format="csr")

    def component(
        self, index: int, x: NDArray[Any], deriv: tuple[int, ...], means: NDArray[Any]
    ) -> NDArray[Any]:
        part, start = self.parts[index], sum(other.size for other in self.parts[:index])
        own = slice(start, start + part.size)
        values = np.zeros((len(x), self.size))
        values[:, own] = nk.BasisMatrix.of(part.evaluate(x, deriv)).toarray()
        if not any(deriv):
            values[:, own] -= means[own] if self.center == "sample" else self._support_means[own]
        return values

    @cached_property
    def _support_means(self) -> NDArray[Any]:
        return np.concatenate([_integrate(part) for part in self.parts])


def _integrate(sieve: nk.Sieve) -> NDArray[Any]:
    """Each function's average over the support, by Gauss-Legendre within cells."""
    if isinstance(sieve, SparseSieve):  # a lattice over its cells would be far larger than it is
        return np.ravel(sieve.products([_integrate(factor)[None] for factor in sieve.factors]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    per_axis = QUADRATURE_POINTS ** (1 / len(sieve.breaks))
    axes, masses = [], np.ones(1)
    for edges in sieve.breaks:
        cells = len(edges) - 1
        pieces = cells * max(1, int(per_axis / 4 / cells))
        cuts = np.interp(np.linspace(0, cells, pieces + 1), np.arange(cells + 1), edges)
        lengths = np.diff(cuts)[:, None]
        axes.append((cuts[:-1, None] + lengths * (nodes + 1) / 2).ravel())
        masses = np.outer(masses, lengths * weights).ravel()
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    values = nk.BasisMatrix.of(sieve.evaluate(points, (0,) * len(axes))).toarray()
    means: NDArray[Any] = masses @ values / masses.sum()
    return means


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"additive": Additive}
