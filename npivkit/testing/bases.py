"""Checks of a `Basis`, on its first few sieves and every kind of variables that it accepts."""

from collections.abc import Iterator
from itertools import pairwise

import attrs
import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.basis import Basis, ScalarBasis, Sieve, values_at
from npivkit.kernel.variable import Variable
from npivkit.procedures.ladder import DYADIC
from npivkit.testing.common import require, require_pickles, require_sound_fit

ROWS = 1500
STEPS = 2003  # a prime, so that the points do not fall in step with a wavelet's roughness
LARGEST = 300  # columns of a sieve beyond the first


@attrs.frozen(eq=False)
class _Case:
    x: Array
    sieves: list[Sieve]

    def values(self, sieve: Sieve) -> Array:
        return values_at(sieve, self.x).toarray()


def _cases(basis: Basis) -> Iterator[_Case]:
    # Off the unit interval, so that a forgotten chain rule shows.
    low, high = getattr(basis, "support", None) or (-1.0, 2.5)
    x = np.random.default_rng(0).uniform(low, high, (ROWS, 2))
    first, second = (
        Variable(
            name=f"x{j + 1}",
            column=j,
            mean=column.mean(),
            scale=column.std(),
            minimum=column.min(),
            maximum=column.max(),
            ordered=np.sort(column),
        )
        for j, column in enumerate(x.T)
    )
    options = ([first], [first, second], [first, attrs.evolve(second, linear=True)])
    accepted = [variables for variables in options if basis.accepts(variables)]
    require(accepted, "`accepts` refuses one smooth variable, two, and a linear term. Mend it.")
    for variables in accepted:
        by_dim: dict[int, Sieve] = {}
        for resolution in DYADIC[:7]:
            sieve = basis.sieve(variables, resolution)
            if not by_dim or sieve.size <= LARGEST:
                by_dim.setdefault(sieve.dim, sieve)
        yield _Case(x[:, : len(variables)], list(by_dim.values())[:4])


def _unexplained(target: Array, by: Array) -> float:
    fitted = by @ np.linalg.lstsq(by, target, rcond=None)[0]
    return float(np.abs(target - fitted).max() / np.abs(target).max())


def check_values_have_the_stated_shape(basis: Basis) -> None:
    for case in _cases(basis):
        for sieve in case.sieves:
            values = case.values(sieve)
            require(
                values.shape == (ROWS, sieve.size),
                f"At J = {sieve.dim}, {ROWS} points gave shape {values.shape}. Return a row for "
                f"each point and {sieve.size} columns, or correct the stated dimension.",
            )
            require(
                np.isfinite(values).all(),
                f"At J = {sieve.dim}, some values are not finite. Check both ends of the support.",
            )


def check_rows_are_evaluated_independently(basis: Basis) -> None:
    for case in _cases(basis):
        sieve = case.sieves[-1]
        whole, part = values_at(sieve, case.x), values_at(sieve, case.x[:1])
        require(
            np.allclose(whole.toarray()[:1], part.toarray(), atol=1e-10),
            "A point's values depend on the other points. Rows come in blocks, so take ranges and "
            "knots from the `Variable`, never from `x`.",
        )
        shapes = [[(p.start is None, *p.offsets) for p in m.panels] for m in (whole, part)]
        require(
            shapes[0] == shapes[1],
            "The matrix's form depends on the points. Always return the same panels and widths.",
        )


def check_dimension_grows(basis: Basis) -> None:
    case = next(_cases(basis))
    dims = [sieve.dim for sieve in case.sieves]
    require(
        len(dims) > 1 and dims == sorted(dims),
        f"Resolutions 1, 2, 4, ... gave dimensions {dims}. They must rise with the resolution.",
    )


def check_span_holds_constants(basis: Basis) -> None:
    for case in _cases(basis):
        for sieve in case.sieves:
            require(
                _unexplained(np.ones(ROWS), case.values(sieve)) < 1e-8,
                f"At J = {sieve.dim}, no combination of the functions is constant. Add a constant.",
            )


def check_functions_are_independent(basis: Basis) -> None:
    for case in _cases(basis):
        sieve = case.sieves[0]
        rank = np.linalg.matrix_rank(case.values(sieve))
        require(
            rank == sieve.size - sieve.redundant,
            f"At J = {sieve.dim}, {sieve.size} functions have rank {rank}. Drop those that repeat "
            "others, or count them in `redundant`.",
        )


def check_spans_are_nested(basis: Basis) -> None:
    for case in _cases(basis):
        for coarse, fine in pairwise(case.sieves):
            gap = _unexplained(case.values(coarse), case.values(fine))
            require(
                gap < 1e-8,
                f"The sieves are not nested: J = {fine.dim} misses a function of J = {coarse.dim} "
                f"by {gap:.1e}. Doubling the resolution must keep every earlier function in the "
                "span, for instance by keeping every earlier knot.",
            )


def check_refinement_matches_values(basis: Basis) -> None:
    for case in _cases(basis):
        fine = case.sieves[-1]
        for coarse in case.sieves:
            matrix = fine.refinement(coarse)
            if matrix is not None:
                dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
                require(
                    dense.shape == (fine.size, coarse.size)
                    and np.allclose(case.values(fine) @ dense, case.values(coarse), atol=1e-9),
                    f"`refinement` does not carry J = {fine.dim} to J = {coarse.dim}. It must give "
                    "R with coarse(x) = fine(x) @ R, or None.",
                )


def check_derivatives_match_values(basis: Basis) -> None:
    """Each derivative must integrate to the one below; wavelets are too rough to difference."""
    for case in _cases(basis):
        for sieve in case.sieves[:2]:
            for axis, (low, high) in enumerate(sieve.support):
                x = np.tile(case.x[0], (2 * STEPS + 1, 1))
                x[:, axis] = np.linspace(low, high, len(x))
                unit = np.eye(len(sieve.breaks), dtype=int)[axis]
                for order in range(1, min(2, sieve.max_deriv) + 1):
                    below = values_at(sieve, x[::2], tuple((order - 1) * unit)).toarray()
                    slopes = values_at(sieve, x, tuple(order * unit)).toarray()
                    # The midpoint and trapezoid rules differ by about their own error.
                    rules = np.array([slopes[1::2], (slopes[:-1:2] + slopes[2::2]) / 2])
                    midpoint, trapezoid = np.cumsum(rules, axis=1) * (high - low) / STEPS
                    size = np.abs(below).max()
                    gap = np.abs(below[1:] - below[0] - (midpoint + trapezoid) / 2).max() / size
                    require(
                        gap < 1e-3 + 2 * np.abs(midpoint - trapezoid).max() / size,
                        f"At J = {sieve.dim}, the derivative of order {order} is wrong: its "
                        f"integral is off by {gap:.1%}. Check its formula and the chain rule, or "
                        "lower `max_deriv`.",
                    )


def check_pickles(basis: Basis) -> None:
    require_pickles([basis, next(_cases(basis)).sieves])


def check_fits(basis: Basis) -> None:
    if isinstance(basis, ScalarBasis):
        basis = attrs.evolve(basis, support=None)
    require_sound_fit(basis=basis)
