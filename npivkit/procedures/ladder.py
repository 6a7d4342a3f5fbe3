"""The ladder of sieves: which pairs (psi^J, b^K) exist, before any row is read."""

import math
from collections.abc import Iterator, Sequence

from npivkit.engine.rung import Rung
from npivkit.kernel import limits
from npivkit.kernel.basis import Basis, Sieve
from npivkit.kernel.errors import NpivError
from npivkit.kernel.problem import Problem
from npivkit.kernel.variable import Variable

DYADIC = [2**level for level in range(limits.RESOLUTION.bit_length())]


def rungs(problem: Problem, q: int) -> Iterator[Rung]:
    """The paper's set T, smallest first. A level that adds no function is skipped."""
    dim = 0
    for resolution in DYADIC:
        sieve = problem.basis.sieve(problem.regressors, resolution)
        if sieve.dim > dim:
            dim = sieve.dim
            yield Rung(sieve, _linked(sieve, problem, q))


def fixed_rung(problem: Problem, q: int, dim: int) -> Rung:
    """The rung whose dimensions the user fixed."""
    sieve = _sized(problem.basis, problem.regressors, dim, "dim")
    if problem.instruments is None or problem.instrument_dim is None:
        return Rung(sieve, _linked(sieve, problem, q)).within_limits()
    instruments = _sized(
        problem.instrument_basis, problem.instruments, problem.instrument_dim, "instrument_dim"
    )
    return Rung(sieve, instruments).within_limits()


def _linked(sieve: Sieve, problem: Problem, q: int) -> Sieve:
    """The instruments at level l_w = ceil((l + q) d / d_w)."""
    if problem.instruments is None:
        return sieve
    resolution = sieve.resolution * 2**q
    instruments = problem.instrument_basis.sieve(problem.instruments, resolution)
    if instruments.arity == sieve.arity:
        return instruments
    level = math.ceil(math.log2(resolution) * sieve.arity / instruments.arity)
    return problem.instrument_basis.sieve(problem.instruments, min(2**level, limits.RESOLUTION))


def _sized(basis: Basis, variables: Sequence[Variable], dim: int, keyword: str) -> Sieve:
    """The sieve of a given dimension. The ladder's own come first, so that its fits repeat."""
    seen = set()
    for resolutions in (DYADIC, range(1, min(8 * dim, limits.INSTRUMENT_COLUMNS) + 1)):
        for resolution in resolutions:
            sieve = basis.sieve(variables, resolution)
            if sieve.dim == dim:
                return sieve
            seen.add(sieve.dim)
            if sieve.dim > 2 * dim:
                break
    nearest = sorted(sorted(seen, key=lambda other: abs(other - dim))[:3])
    raise NpivError(
        f"`{keyword}={dim}` is not a size that this basis ({sieve.description}) has on these data. "
        f"Use one that it has; the nearest are {', '.join(map(str, nearest))}."
    )
