"""Steps 2 and 3: the one pair of sieves that the rule fits."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

import npivkit as nk
from npivkit_plugins.bayes.prior import components
from npivkit_plugins.bayes.splines import Splines
from npivkit_plugins.wrapping import Wrapper

# Segments of each variable, by how many share a tensor product. More than four have one each.
IV_SEGMENTS = {1: 32, 2: 8, 3: 3, 4: 1}
REGRESSION_SEGMENTS = {1: 64, 2: 12, 3: 4, 4: 2}
LARGEST = 1_100  # functions; no doubling goes past it


def require_usable(problem: nk.Problem) -> None:
    """The rule fits splines of its own, so the user's basis must be of their kind."""
    inner = _innermost(problem.basis)
    if _spline_degree(inner) != 3:
        raise nk.NpivError(
            f"`bayes` measures roughness on cubic B-splines, so it cannot use the basis {inner!r}.",
            remedy='Leave `basis` out, or use the paper\'s rule, `selection="lepski"`.',
        )
    if problem.basis.sieve(problem.regressors, 1).is_reduced:
        raise nk.NpivError(
            "`bayes` measures roughness on tensor products and sums, so it cannot use "
            '`basis="sparse"` for several regressors.',
            remedy='Use the paper\'s rule, `selection="lepski"`, or leave `basis` out.',
        )
    if not problem.solver.is_plain_two_stage:
        raise nk.NpivError(
            f"`bayes` finds its own coefficients, by shrinkage, so it cannot use the solver "
            f"{problem.solver!r}.",
            remedy="Leave `solver` out, or use the paper's rule.",
        )
    if problem.dim is not None:
        raise nk.NpivError(
            "`dim` fixes the curve's flexibility, which `bayes` takes from the data. Leave one of "
            'them out. `nk.rule("bayes", segments=...)` sets how fine its sieve is.'
        )


def pair(
    problem: nk.Problem, segments: int | None, instrument_segments: int | None, doublings: int
) -> tuple[nk.Sieve, nk.Sieve]:
    table = IV_SEGMENTS if problem.instruments else REGRESSION_SEGMENTS
    arities = _arities(problem.basis, problem.regressors)
    sizes = {column: (segments or table.get(d, 1)) << doublings for column, d in arities.items()}
    # A warp may centre on a heap of X. A control function knows little of those rows' errors, and
    # the curve could then be steep there at no cost.
    has_control = problem.has_generated_instruments
    may_warp = not (has_control and _has_heap(problem.regressors[0]))
    support = _innermost(problem.basis).support
    splines = Splines(3, sizes, by_length=0.5, may_warp=may_warp, support=support)
    sieve = _around(problem.basis, splines).sieve(problem.regressors, 1)
    if problem.instruments is None:
        return sieve, sieve

    cube_root = 2 ** ((problem.nobs.bit_length() - 1) // 3)  # rounded down to a power of two
    cells = max(4, cube_root if has_control else 2 * cube_root)
    basis, degree = problem.instrument_basis, _spline_degree(_innermost(problem.instrument_basis))
    arities = _arities(basis, problem.instruments)
    sizes = {j: instrument_segments or math.ceil(cells ** (1 / d)) for j, d in arities.items()}
    if degree is not None and not basis.sieve(problem.instruments, 1).is_reduced:
        basis = _around(basis, Splines(degree, sizes, by_length=0.0))
    return sieve, basis.sieve(problem.instruments, min(sizes.values(), default=1))


def doublings_needed(problem: nk.Problem, sieve: nk.Sieve, edf: float) -> int:
    """One if the fit uses over half of the functions, and two if nearly all, within limits."""
    parts = components(sieve)
    functions = sum(math.prod(factor.size for factor in factors) for factors in parts)
    wanted = (edf > functions / 2) + (edf > 0.8 * functions)
    variables = zip(problem.regressors, sieve.breaks, strict=False)
    if not wanted or all(v.distinct <= len(edges) for v, edges in variables):
        return 0
    return sum(functions * 2 ** (sieve.arity * k) <= LARGEST for k in range(1, wanted + 1))


def _has_heap(variable: nk.Variable) -> bool:
    """Whether one value holds about a twentieth of the rows, or more."""
    quantiles = variable.quantile(np.linspace(0, 1, 101))
    return bool(np.any(quantiles[5:] == quantiles[:-5]))


def _arities(basis: nk.Basis, variables: Sequence[nk.Variable]) -> dict[int, int]:
    """For each smooth variable's column, how many variables its component has."""
    trial = basis.sieve(variables, 1)
    groups = trial.components or [range(len(trial.breaks))]
    return {variables[axis].column: len(axes) for axes in groups for axis in axes}


def _spline_degree(basis: nk.Basis) -> int | None:
    return basis.spline_degree if isinstance(basis, nk.ScalarBasis) else None


def _innermost(basis: nk.Basis) -> Any:
    return _innermost(basis.basis) if isinstance(basis, Wrapper) else basis


def _around(basis: nk.Basis, inner: nk.Basis) -> nk.Basis:
    """The same tensor, additive or partially linear form, around another basis."""
    if isinstance(basis, Wrapper):
        return attrs.evolve(basis, basis=_around(basis.basis, inner))
    return inner
