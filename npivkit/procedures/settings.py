"""What the user chose, validated."""

from typing import TypeAlias

import attrs

from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver

# J or K, or one for each variable. None leaves it to the data.
Size: TypeAlias = int | tuple[int, ...] | None


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    method: str  # a key of `methods.METHODS`
    basis: Basis
    instrument_basis: Basis
    # For an index of the instruments; None if the user gave them a sieve of their own.
    index_basis: Basis | None
    solver: Solver
    bootstrap: Bootstrap
    rule: Rule
    vcov: Vcov  # `estimate` replaces a default one with the rule's
    dim: Size
    instrument_dim: Size
    grid: Array | None  # (points, smooth regressors)
    draws: int
    two_step: bool  # how fixed effects are removed
