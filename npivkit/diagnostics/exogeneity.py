"""Checks that IV has not become least squares, through columns that repeat the regressors."""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np

from npivkit.diagnostics.curve import CollinearTerms
from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.strength import steady_functions
from npivkit.text.lists import listed

MARGIN = 100  # over the tolerance at which a term is left out
NEARLY_ALL = 0.9  # a partial R2, above which the instruments all but determine a regressor


class ReproducedRegressor(Note):
    """The instruments and controls reproduce a regressor that is typed as endogenous. So it is its
    own instrument, and its estimate is that of least squares.

    Look for an instrument that copies it, or is made from it. If it is exogenous, type it so.
    """

    code, severity = "reproduced-regressor", "unreliable"


def reproduced(fit: Estimate) -> Iterator[Note]:
    is_curve, first = method_of(fit).fits_curve, fit.source.strengths if fit.source else ()
    if is_curve and not any(one.partial_r2 > NEARLY_ALL for one in first):
        return
    pairs = zip(fit.sample.endogenous, fit.typed_strengths, strict=True)
    omitted = fit.level.omitted_linear(fit.sample)
    if copied := [x for x, one in pairs if math.isinf(one.F) and x not in omitted]:
        yield ReproducedRegressor(
            f"The instruments reproduce {listed(copied)} exactly, so that is not instrumented.",
            f"The estimate is that of least squares. The instruments are "
            f"{listed(fit.sample.as_typed.excluded)}.",
            "Leave out any that is made from the regressor. If that is exogenous, type it so.",
        )


def require_redundant_controls(fit: Estimate) -> None:
    """A control that is left out must be redundant among the instruments too.

    If it is not, it repeats an endogenous regressor, and would serve as that one's instrument.
    """
    sample, moments, level = fit.sample, fit.system.joint, fit.level
    omitted = [v for v in level.omitted_linear(sample) if sample.is_exogenous(v)]
    if not omitted or not sample.endogenous:
        return
    # The exogenous functions: the constant, the controls that were kept, and any smooth ones.
    columns, is_curve = moments.columns, method_of(fit).fits_curve
    kept = [v for v in sample.linear if sample.is_exogenous(v) and v not in omitted]
    embedding = columns.regressors.embeddings[level.index]
    smooth = steady_functions(level.sieve, sample.regressors, sample)
    span = np.zeros((columns.size, 1 + smooth.shape[1]))
    span[columns.constant, 0] = 1.0
    span[columns.psi, 1:] = embedding.T @ smooth
    span, terms = np.hstack([span, columns.linear_terms(kept)]), columns.linear_terms(omitted)
    gram, squares = moments.whole_gram, moments.raw.diagonal()
    factor = Factor.of(span.T @ gram @ span, np.sqrt(squares @ span**2))
    left = np.diag(terms.T @ gram @ terms) - (factor.whiten(span.T @ gram @ terms) ** 2).sum(axis=0)
    if copies := list(compress(omitted, left > MARGIN * TOLERANCE * (squares @ terms**2))):
        what = "the curve in " if is_curve else ""
        raise NpivError(
            f"With the other controls and any effects, {listed(copies)} repeats part of {what}the "
            f"endogenous {listed(sample.endogenous)}. A control is its own instrument, so that "
            "would turn IV into least squares.",
            remedy="Leave it out.",
        )


def absorbed_instruments(fit: Estimate) -> Iterator[Note]:
    """Dummies are passed over: the effects are expected to absorb some of a set."""
    dummies, sample = fit.system.joint.dummies, fit.sample
    if not dummies or sample is not sample.as_typed:
        return
    if lost := [v for v in sample.excluded if v.column in dummies.absorbed and not v.linear]:
        yield CollinearTerms(
            f"Left out the instrument {listed(lost)}: the fixed effects absorb it."
        )
