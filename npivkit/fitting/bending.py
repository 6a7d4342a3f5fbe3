"""`bend_controls`: bend every control, none, or those that the method wants, and check the rest."""

from collections.abc import Callable, Iterator

from npivkit.diagnostics.controls import BentControls, unbent
from npivkit.engine.sample import Sample
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods import IgnoredOption, method_of
from npivkit.procedures.bends.controls import LEAST_VALUES, bendable, with_bends
from npivkit.procedures.bends.trial import Trial
from npivkit.procedures.estimate import Estimate
from npivkit.text.lists import listed

Fitter = Callable[[Sample], Estimate]


def fit_with_bends(
    sample: Sample, bend_controls: bool | None, fit_of: Fitter
) -> tuple[Estimate, list[Note]]:
    """The fit, and what there is to say of its controls."""
    if bend_controls is None:
        return _as_needed(sample, fit_of)
    if bend_controls and (controls := bendable(sample)):
        return fit_of(with_bends(sample, controls, is_asked=True)), []
    return fit_of(sample), list(_with_nothing_to_bend(sample)) if bend_controls else []


def _with_nothing_to_bend(sample: Sample) -> Iterator[Note]:
    """In a line, a control that was typed among the regressors is not known to be one."""
    exogenous = [variable for variable in sample.smooth[1:] if sample.is_exogenous(variable)]
    if exogenous and sample.endogenous:
        yield IgnoredOption(
            f"`bend_controls` found no control with {LEAST_VALUES} values or more.",
            remedy=f"If it was meant for {listed(exogenous)}, move that to `controls`.",
        )


def _as_needed(sample: Sample, fit_of: Fitter) -> tuple[Estimate, list[Note]]:
    fit, trial = fit_of(sample), None
    method, bent = method_of(fit), list[Variable]()
    # Least squares on the terms as typed is what the user asked for, whatever their true form.
    straight = bendable(sample) if method.fits_curve or sample.endogenous else []
    while straight:
        trial = Trial.of(fit, straight)
        if not (more := method.controls_to_bend(fit, straight, trial)):
            break
        try:
            fit = fit_of(with_bends(sample, [*bent, *more], is_asked=False))
        except NpivError:  # the earlier fit stands, and the check speaks of it
            break
        bent += more
        straight, trial = [control for control in straight if control not in more], None

    notes = list(unbent(trial))
    if bent:
        notes.append(
            BentControls(
                f"Let {listed(bent)} bend, since a line does not fit.",
                "A control that bends the regressor or the outcome would bias the curve.",
                "`bend_controls=False` keeps every control straight.",
            )
        )
    return fit, notes
