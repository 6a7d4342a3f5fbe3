"""What the bases that wrap another basis have in common."""

from collections.abc import Sequence
from typing import Any

import attrs
from scipy import sparse

import npivkit as nk


def _as_basis(basis: str | nk.Basis) -> nk.Basis:
    return nk.basis(basis)


@attrs.frozen
class Wrapper(nk.Basis):
    """A basis built from another, given by name or as an instance."""

    basis: nk.Basis = attrs.field(factory=lambda: nk.basis("bspline"), converter=_as_basis)

    def smoother(self) -> nk.Basis:
        return attrs.evolve(self, basis=self.basis.smoother())


def first_to_accept(bases: Sequence[nk.Basis], variables: Sequence[nk.Variable]) -> nk.Basis:
    return next(basis for basis in bases if basis.accepts(variables))


def refinements(fine: Sequence[nk.Sieve], coarse: Sequence[nk.Sieve]) -> list[Any] | None:
    """Each part's refinement matrix, sparse; or None unless every part has one."""
    matrices = [a.refinement(b) for a, b in zip(fine, coarse, strict=True)]
    if any(matrix is None for matrix in matrices):
        return None
    return [m.tocsr() if isinstance(m, nk.BasisMatrix) else sparse.csr_array(m) for m in matrices]


def describe(parts: Sequence[nk.Sieve]) -> str:
    return " and ".join(dict.fromkeys(part.description for part in parts))
