"""What the user chose, validated."""

import attrs

from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    method: str  # "npiv", "linear" or "control_function"
    basis: Basis
    instrument_basis: Basis
    # For an index of the instruments; None if the user gave them a sieve of their own.
    index_basis: Basis | None
    solver: Solver
    bootstrap: Bootstrap
    rule: Rule
    vcov: Vcov  # `estimate` replaces a default one with the rule's
    dim: int | tuple[int, ...] | None
    instrument_dim: int | tuple[int, ...] | None
    grid: Array | None  # (points, smooth regressors)
    draws: int
    two_step: bool  # how fixed effects are removed
    jobs: int | None = 1  # threads; None is every core
