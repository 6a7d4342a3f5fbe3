"""Cohen-Daubechies-Vial wavelets on an interval.

The wavelets up to level l span the same space as the 2^l scaling functions of that level, which
are local, so those are the sieve's columns.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

import attrs
from numpy.typing import NDArray
from scipy import sparse

import npivkit as nk
from npivkit_plugins.cdv import scaling
from npivkit_plugins.cdv.spacing import Spacing, choose_spacing


@attrs.frozen
class Cdv(nk.ScalarBasis):
    """Boundary-corrected Cohen-Daubechies-Vial wavelets of order 2 to 8.

    Sizes are the powers of two from 2 x order up. `spacing` is "uniform", "asinh" (cells that
    widen into the tails, for skewed data) or "auto", which picks between them.
    """

    HIGHEST_ORDER: ClassVar[int] = 8

    order: int = 4
    spacing: str = "auto"

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.order, Integral) or not 2 <= self.order <= self.HIGHEST_ORDER:
            raise nk.NpivError(f"`order` must be a whole number from 2 to 8, not {self.order!r}.")
        if self.spacing not in ("auto", "uniform", "asinh"):
            raise nk.NpivError(
                f'`spacing` must be "auto", "uniform" or "asinh", not {self.spacing!r}.'
            )

    def sieve(self, variables: Sequence[nk.Variable], resolution: int) -> nk.Sieve:
        (variable,) = variables
        dim = 1 << (max(resolution, 2 * int(self.order)) - 1).bit_length()
        spacing = choose_spacing(self.spacing, variable, *self.ends(variable))
        return CdvSieve(
            order=int(self.order),
            spacing=spacing,
            dim=dim,
            resolution=dim,
            breaks=(spacing.edges(dim),),
            max_deriv=(self.order >= 3) + (self.order >= 6),
            description=f"CDV wavelets of order {self.order}, {spacing.name} spacing",
        )

    def smoother(self) -> nk.Basis:
        kind = Cdv if self.order < Cdv.HIGHEST_ORDER else _InstrumentCdv
        return kind(self.order + 1, self.spacing)


@attrs.frozen
class _InstrumentCdv(Cdv):
    """The instruments of an order-8 basis."""

    HIGHEST_ORDER: ClassVar[int] = 10


@attrs.frozen(eq=False, kw_only=True)
class CdvSieve(nk.Sieve):
    order: int
    spacing: Spacing

    def evaluate(self, x: NDArray[Any], deriv: tuple[int, ...]) -> nk.BasisMatrix:
        u = self.spacing.unit(x[:, 0])
        values = scaling.evaluate(u, self.order, self.dim, deriv[0])
        if not deriv[0]:
            return values
        slope, curvature = self.spacing.derivatives(x[:, 0])
        values = values.scale_rows(slope ** deriv[0])
        if deriv[0] == 1 or not curvature.any():
            return values
        first = scaling.evaluate(u, self.order, self.dim, 1).scale_rows(curvature)
        return nk.BasisMatrix.of(values.toarray() + first.toarray())

    def refinement(self, coarse: nk.Sieve) -> Any:
        matrix = sparse.eye_array(coarse.dim, format="csr")
        for level in range(coarse.dim.bit_length(), self.dim.bit_length()):
            matrix = scaling.refinement(self.order, 2 ** (level - 1)) @ matrix
        return matrix


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"cdv": Cdv}
