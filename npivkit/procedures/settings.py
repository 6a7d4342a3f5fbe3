"""What the user chose, validated."""

import math
from numbers import Real
from typing import Any

import attrs

from npivkit.kernel import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import NpivError, whole_number
from npivkit.kernel.solver import Solver


def _non_negative(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if value is None and field.default is None:
        return
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise NpivError(f"`{field.name}` must be a finite number, zero or more, not {value!r}.")


@attrs.frozen(kw_only=True)
class Lepski:
    """The constants of Procedures 1 and 2. The defaults are the paper's.

    Attributes:
        q: The instruments' level exceeds the regressors' by q.
        ladder_constant: The 10 in J sqrt(log J) / s_J <= 10 sqrt(n).
        floor_constant: The 0.1 in J >= 0.1 (log J_max)^2.
        threshold: The 1.1 that multiplies theta* in Lepski's rule.
        A: A constant to use in place of log log J in the bands.
        smoothness: p, the least smoothness assumed in the second critical value. By default the
            smallest integer above both the derivative's order and d / 2.
        bias_scale: The scale of the second critical value's bias term. By default the standard
            deviation of Y; 1 gives the formula as printed.
        max_dim: Search no J above this.
    """

    q: int = attrs.field(default=2)
    ladder_constant: float = attrs.field(default=10.0, validator=_non_negative)
    floor_constant: float = attrs.field(default=0.1, validator=_non_negative)
    threshold: float = attrs.field(default=1.1, validator=_non_negative)
    A: float | None = attrs.field(default=None, validator=_non_negative)
    smoothness: float | None = attrs.field(default=None, validator=_non_negative)
    bias_scale: float | None = attrs.field(default=None, validator=_non_negative)
    max_dim: int | None = None

    def __attrs_post_init__(self) -> None:
        whole_number("q", self.q, 0, 8)
        if self.max_dim is not None:
            whole_number("max_dim", self.max_dim, 1, limits.REGRESSOR_COLUMNS)


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    basis: Basis
    instrument_basis: Basis
    solver: Solver
    bootstrap: Bootstrap
    rule: Lepski
    dim: int | None
    instrument_dim: int | None
    grid: Array | None  # (points, smooth regressors)
    draws: int
    two_step: bool  # how fixed effects are removed
