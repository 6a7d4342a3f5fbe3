"""From the wide matrix's moments to one rung's equations, and s_J."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.engine.linalg import TOLERANCE, Factor, independent_in_order
from npivkit.engine.moments import Moments
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.terms import Combination, Hat, Residual
from npivkit.engine.sandwich.variances import Vcov
from npivkit.engine.spans import Span
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NotIdentifiedError
from npivkit.kernel.problem import Level
from npivkit.kernel.solver import Equations
from npivkit.kernel.variable import Variable

NO_STRENGTH = 1e-6  # a canonical correlation this small is rounding
# Above the first rung, a function that a row or two barely tell from the others counts as lost
# rank. The first rung has no smaller sieve to fall back on, so only rounding disqualifies it.
CLEARLY_INDEPENDENT = 1e-7
RIDGE = 1e-8
EMPTY_COLUMN = 1e-13  # relative to the norm of the constant


@attrs.frozen(eq=False, kw_only=True)
class FactoredLevel(Level):
    """A level, with the way between its coefficients and the wide matrix."""

    index: int  # of the rung among those that the moments serve
    regressors: Factor  # of Psi_J'Psi_J
    instruments: Factor  # of B_K'B_K; it defines Q
    free: Array | None = None  # in a penalised sieve, the functions that escape the penalty

    @property
    def rung(self) -> Rung:
        return Rung(self.sieve, self.instrument_sieve)

    def constant(self, moments: Moments) -> Array:
        """The (kept,) coefficients of the function that is one everywhere."""
        ones = moments.columns.constant
        sums = self.column_means * moments.raw[ones, ones]
        if self.free is None:
            result: Array = self.regressors.lift(self.regressors.whiten(sums))[self.kept]
            return result
        # Where the rows leave gaps, other combinations are one at every row too.
        free = self.free[self.kept]
        gram = free.T @ self.equations.gram @ free
        factor = Factor.of(gram, np.sqrt(gram.diagonal()))
        result = free @ factor.lift(factor.whiten(free.T @ sums[self.kept]))
        return result

    def linear_positions(self, count: int) -> list[int | None]:
        """The position of each of the `count` linear terms' coefficients. One left out has None."""
        positions = {column: position for position, column in enumerate(self.kept.tolist())}
        size = self.sieve.size
        return [positions.get(column) for column in range(size - count, size)]

    def omitted_linear(self, sample: Sample) -> list[Variable]:
        """The linear terms that have no coefficient, being collinear with other columns."""
        positions = self.linear_positions(len(sample.linear))
        return [v for v, position in zip(sample.linear, positions, strict=True) if position is None]

    def regressor_combination(self, coef: Array, moments: Moments) -> Array:
        """From (kept,) coefficients to the (columns of A,) ones that give Psi_J `coef`."""
        full = np.zeros(self.sieve.size)
        full[self.kept] = coef
        wide = np.zeros(moments.columns.size)
        wide[moments.columns.psi] = full @ moments.columns.regressors.embeddings[self.index]
        return wide

    def residual_combination(self, coef: Array, moments: Moments) -> Array:
        """From (kept,) coefficients to the (columns of A,) ones that give Y - Psi_J `coef`."""
        wide = -self.regressor_combination(coef, moments)
        wide[moments.columns.outcome] = 1.0
        return moments.net_of_controls(wide)

    def instrument_combination(self, coef: Array, moments: Moments) -> Array:
        """From (r, ...) coefficients to the (columns of B, ...) ones that give Q `coef`."""
        embedding = moments.columns.instruments.embeddings[self.index]
        result: Array = embedding.T @ self.instruments.lift(coef)
        return result

    def on_instruments(self, coef: Array, moments: Moments) -> Combination:
        """The functions Q `coef`, for an (r, functions) matrix, as a score's loading."""
        return Combination(moments.columns.b, self.instrument_combination(coef, moments))

    def hat(self, root: Array | None, moments: Moments) -> Hat:
        """The hat matrix Q R R'Q' for an (r, k) `root`; by default two-stage least squares'."""
        if root is None:
            root = np.linalg.qr(self.equations.cross)[0]
        return Hat(self.on_instruments(root, moments), float(np.sum(root**2)))

    def residual(self, coef: Array, moments: Moments, root: Array | None = None) -> Residual:
        """Y - Psi_J `coef`, from a fit whose hat matrix has this root."""
        return Residual(self.residual_combination(coef, moments), partial(self.hat, root, moments))

    def instrument_products(self, columns: Any, moments: Moments) -> Array:
        """Q'A[:, `columns`], which is (r,) for one column and (r, m) for m."""
        embedding = moments.columns.instruments.embeddings[self.index]
        return self.instruments.whiten(embedding @ moments.gram[moments.columns.b, columns])


def identify(
    rung: Rung, index: int, moments: Moments, sample: Sample, vcov: Vcov, free: Array | None
) -> FactoredLevel:
    """The equations Q'Psi c = Q'Y of one rung, and s_J. It reads no row.

    Q = B (B'B)^-1/2, up to a rotation. s_J is the least singular value of Q'Psi (Psi'Psi)^-1/2.

    Args:
        rung: The two sieves.
        index: The rung's position among those that `moments` serve.
        moments: A'A, of which Psi'Psi, B'B, B'Psi and B'Y are combinations.
        sample, vcov: They give the counts of rows, linear terms and independent units.
        free: For a penalised sieve, the (smooth size, m) coefficients of the functions that escape
            the penalty, as `Problem.system` describes. Otherwise None.

    Raises:
        NotIdentifiedError: Its text has no subject, as in "would fit all 9 rows exactly". The
            caller says which sieve it was.
    """
    columns = moments.columns
    psi = columns.regressors.embeddings[index]
    psi_rows = psi @ moments.gram[columns.psi]
    gram = psi @ psi_rows[:, columns.psi].T
    norms = _norms(columns.regressors, index, columns.psi, moments)
    if free is None:
        tolerance = CLEARLY_INDEPENDENT if index else TOLERANCE
        regressors = _identified_span(gram, norms, tolerance, rung, sample)
        kept, needed = np.sort(regressors.kept), regressors.rank
    else:
        free = np.pad(free, ((0, len(gram) - len(free)), (0, 0)))
        regressors, kept, needed = _penalised_span(gram, norms, free, len(sample.linear))
    if needed >= sample.free_rows:
        raise NotIdentifiedError(f"would fit all {sample.nobs:,} rows exactly")

    strength = float(free is None)
    if columns.is_regression:
        instruments = regressors if free is None else Factor.of(gram, norms)
        cross = instruments.coordinates if free is None else instruments.whiten(gram)
        outcome = instruments.whiten(psi_rows[:, columns.outcome])
    else:
        b = columns.instruments.embeddings[index]
        instruments = instrument_factor(index, moments)
        first_term = len(gram) - len(sample.linear)
        terms = [sample.linear[j - first_term] for j in kept if j >= first_term]
        controls = sum(map(sample.is_exogenous, terms))
        _check_instruments(instruments.rank, needed, controls, sample.free_rows)
        cross = instruments.whiten(b @ psi_rows[:, columns.b].T)
        outcome = instruments.whiten(b @ moments.gram[columns.b, columns.outcome])
        if free is None:
            strength = min(1.0, np.linalg.svd(regressors.whiten(cross.T), compute_uv=False)[-1])
            if strength < NO_STRENGTH:
                raise NotIdentifiedError(
                    "has a function that is uncorrelated with every instrument"
                )
    return FactoredLevel(
        sieve=rung.sieve,
        instrument_sieve=rung.instruments,
        kept=kept,
        equations=Equations(cross[:, kept], outcome, gram[kept][:, kept], units=vcov.units(sample)),
        strength=float(strength),
        column_means=moments.column_means(index),
        index=index,
        regressors=regressors,
        instruments=instruments,
        free=free,
    )


def instrument_factor(index: int, moments: Moments) -> Factor:
    """The factor of B'B for rung number `index`. It picks the independent instruments, so Q."""
    part, b = moments.columns.b, moments.columns.instruments.embeddings[index]
    return Factor.of(
        b @ (b @ moments.gram[part, part]).T,
        _norms(moments.columns.instruments, index, part, moments),
    )


def _norms(span: Span, index: int, part: slice, moments: Moments) -> Array:
    """Each column's size before anything cancels, the scale of the rounding in its moments."""
    squares = np.diagonal(moments.raw)
    norms: Array = np.sqrt(span.embeddings[index] ** 2 @ squares[part])
    # A linear term may be in any units, but a smooth function this small is zero at every row.
    smooth = norms[: len(norms) - sum(variable.linear for variable in span.variables)]
    smooth[smooth < EMPTY_COLUMN * np.sqrt(squares[moments.columns.constant])] = 0.0
    return norms


def _identified_span(
    gram: Array, norms: Array, tolerance: float, rung: Rung, sample: Sample
) -> Factor:
    """The factor of Psi'Psi, without the columns that other columns repeat.

    A sieve's built-in redundancy goes, as does a linear term that earlier columns span. Any other
    loss of rank means that the data do not identify the sieve.

    Args:
        gram: Psi'Psi, (size, size), with the linear terms last.
        norms: (size,), the scale against which each column is judged.
    """
    factor = Factor.of(gram, norms, tolerance)
    if factor.rank == len(gram):
        return factor
    split = len(gram) - len(sample.linear)
    smooth = Factor.of(gram[:split, :split], norms[:split], tolerance)
    needed = split - rung.sieve.redundant
    if smooth.rank < needed:
        raise NotIdentifiedError(
            f"needs {needed} independent functions of the regressors, and the data give "
            f"{smooth.rank}"
        )
    explained = smooth.whiten(gram[:split, split:])
    linear = independent_in_order(gram[split:, split:] - explained.T @ explained, norms[split:])
    kept = np.concatenate([smooth.kept, split + np.array(linear, int)])
    factor = Factor.of(gram, np.where(np.isin(np.arange(len(gram)), kept), norms, 0.0))
    if factor.rank < len(kept):
        raise NotIdentifiedError("has functions that the linear terms almost reproduce")
    return factor


def _penalised_span(
    gram: Array, norms: Array, free: Array, linear: int
) -> tuple[Factor, Array, int]:
    """A factor of Psi'Psi, the columns kept, and how many functions escape the penalty.

    Every smooth column stays. A linear term goes if free functions or earlier terms repeat it.

    Args:
        gram, norms: As in `_identified_span`.
        free: (size, m), the coefficients of the unpenalised functions.
        linear: How many of the last columns are linear terms.
    """
    split = len(gram) - linear
    unpenalised = np.hstack([free, np.eye(len(gram))[:, split:]])
    own = unpenalised.T @ gram @ unpenalised
    found = np.array(independent_in_order(own, np.sqrt(norms**2 @ unpenalised**2)))
    terms = found[found >= free.shape[1]] - free.shape[1]
    # The slight ridge gives a function that no row reaches a large leverage, in place of none.
    ridged = gram + np.diag(RIDGE * np.maximum(norms**2, norms[:split].mean() ** 2))
    factor = Factor.of(ridged, np.sqrt(ridged.diagonal()))
    return factor, np.concatenate([np.arange(split), split + terms]), len(found)


def _check_instruments(rank: int, needed: int, controls: int, free_rows: int) -> None:
    if rank < needed:
        besides = " besides the controls" if controls else ""
        raise NotIdentifiedError(
            f"needs {needed - controls} independent functions of the instruments{besides}, and "
            f"the data give {max(rank - controls, 0)}"
        )
    if rank >= free_rows:
        raise NotIdentifiedError(
            "has instruments that fit every row exactly, which would turn IV into regression"
        )
