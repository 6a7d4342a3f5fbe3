"""Checks of a finished fit, each of which yields notes; and `remedies` for a fit that failed."""

from npivkit.diagnostics import curve, exogeneity, instruments, residuals, variance
from npivkit.kernel.notes import Note, as_note
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate


def notes_about(fit: Estimate) -> list[Note]:
    """What the rule and the solver said, and then what the checks find. One may refuse the fit."""
    exogeneity.require_redundant_controls(fit)
    checks = (
        curve.omitted_terms,
        exogeneity.absorbed_instruments,
        exogeneity.reproduced,
        variance.few_units,
        variance.many_lags,
        variance.rare_terms,
        variance.few_residuals,
        instruments.strength,
        instruments.separation,
        method_of(fit).notes,
        instruments.rank,
        curve.sparse_product,
        curve.wild,
        curve.uninformative_band,
        residuals.shared_errors,
        residuals.heavy_errors,
        curve.long_tails,
    )
    said = map(as_note, [*fit.choice.warnings, *fit.solver_warnings])
    return [*said, *(note for check in checks for note in check(fit))]
