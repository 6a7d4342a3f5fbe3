"""The ladder of sieves: which pairs (psi^J, b^K) exist, before any row is read."""

import math
from collections.abc import Iterator, Sequence

import attrs

from npivkit.engine import limits
from npivkit.engine.rung import Rung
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
            yield Rung(sieve, linked_instruments(sieve, problem, q))


def fixed_rung(problem: Problem, q: int, dim: int | tuple[int, ...]) -> Rung:
    """The rung whose dimensions the user fixed."""
    variables, sieve = _fixed(problem.basis, problem.regressors, dim, "dim")
    basis, instruments = problem.instrument_basis, problem.instruments
    if instruments and problem.instrument_dim:
        _, linked = _fixed(basis, instruments, problem.instrument_dim, "instrument_dim")
    elif instruments and (paired := _paired(variables, instruments, q)):
        linked = basis.sieve(paired, paired[0].resolution or 1)
    else:
        linked = linked_instruments(sieve, problem, q)
    return Rung(sieve, linked).within_limits()


def _fixed(
    basis: Basis, variables: Sequence[Variable], dim: int | tuple[int, ...], keyword: str
) -> tuple[Sequence[Variable], Sieve]:
    """The sieve of one size, or of a size for each variable, which then gets its resolution."""
    if not isinstance(dim, tuple):
        return variables, _sized(basis, variables, dim, keyword)
    smooth = [variable for variable in variables if not variable.linear]
    if len(dim) != len(smooth):
        names = ", ".join(f"`{variable.name}`" for variable in smooth)
        raise NpivError(f"`{keyword}={dim}` needs one size for each smooth variable: {names}.")
    alone = [_sized(basis, [v], size, keyword) for v, size in zip(smooth, dim, strict=True)]
    sized = [attrs.evolve(v, resolution=s.resolution) for v, s in zip(smooth, alone, strict=True)]
    sized += variables[len(smooth) :]
    sieve = basis.sieve(sized, alone[0].resolution)
    if list(map(len, sieve.breaks)) != [len(one.breaks[0]) for one in alone]:
        raise NpivError(
            f"This basis ({sieve.description}) takes one size only. Give `{keyword}` a number."
        )
    return sized, sieve


def _paired(
    regressors: Sequence[Variable], instruments: Sequence[Variable], q: int
) -> list[Variable]:
    """Each instrument q levels above its own regressor: itself, or else the next in order."""
    sized = {v.column: v.resolution for v in regressors if v.resolution}
    smooth = [variable for variable in instruments if not variable.linear]
    if not sized or len(sized) != len(smooth):
        return []
    others = (r for column, r in sized.items() if column not in {v.column for v in smooth})
    paired = [
        attrs.evolve(v, resolution=(sized.get(v.column) or next(others)) * 2**q) for v in smooth
    ]
    return [*paired, *instruments[len(smooth) :]]


def linked_instruments(sieve: Sieve, problem: Problem, q: int) -> Sieve:
    """The instruments at level l_w = ceil((l + q) d / d_w).

    That is for sizes that grow as 2^(l d), which a reduced product's do not. It stands q levels
    above another reduced product, and has 2^q times the functions of any other sieve.
    """
    if problem.instruments is None:
        return sieve
    resolution = sieve.resolution * 2**q
    instruments = problem.instrument_basis.sieve(problem.instruments, resolution)
    if instruments.is_reduced and not sieve.is_reduced:
        functions = (sieve.smooth_part() or sieve).size
        return _at_least(2**q * functions, problem.instrument_basis, problem.instruments)
    if instruments.is_reduced or instruments.arity == sieve.arity:
        return instruments
    level = math.ceil(math.log2(resolution) * sieve.arity / instruments.arity)
    return problem.instrument_basis.sieve(problem.instruments, min(2**level, limits.RESOLUTION))


def _at_least(dim: int, basis: Basis, variables: Sequence[Variable]) -> Sieve:
    """The ladder's first sieve with so many functions, or else its last."""
    for resolution in DYADIC:
        sieve = basis.sieve(variables, resolution)
        if sieve.dim >= dim:
            break
    return sieve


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
