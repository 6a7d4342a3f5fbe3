"""`bend_controls`: bend the controls that the user or the method wants, and check the rest."""

from collections.abc import Callable, Iterator

from npivkit.diagnostics.controls import BentControls, unbent
from npivkit.engine.sample import Sample
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.methods import IgnoredOption, Method
from npivkit.procedures.bends.controls import has_many_values, may_bend, with_bends
from npivkit.procedures.bends.trial import Trial
from npivkit.procedures.estimate import Estimate
from npivkit.text.lists import listed


def fit_with_bends(
    sample: Sample, bend_controls: bool | None, method: Method, fit_of: Callable[[Sample], Estimate]
) -> tuple[Estimate, list[Note]]:
    """The fit, and what there is to say of its controls."""
    # Least squares on the terms as typed is what the user asked for, whatever their true form.
    is_checked = method.fits_curve or bool(sample.endogenous)
    if bend_controls is False or not (bend_controls or is_checked):
        return fit_of(sample), []
    controls, is_asked = may_bend(sample), bool(bend_controls)
    asked = [control for control in controls if is_asked and has_many_values(control)]
    fit = fit_of(with_bends(sample, asked, is_asked=True) if asked else sample)
    notes = list(_not_controls(sample)) if is_asked and not method.fits_curve else []

    bent = asked
    while is_checked and (straight := [control for control in controls if control not in bent]):
        trial = Trial.of(fit, straight)
        if more := method.controls_to_bend(fit, straight, trial):
            try:
                fit = fit_of(with_bends(sample, [*bent, *more], is_asked=is_asked))
                bent = [*bent, *more]
                continue
            except NpivError:
                pass  # the earlier fit stands, and the check speaks of it
        notes += unbent(trial)
        break

    if unasked := bent[len(asked) :]:
        note = BentControls(
            f"Let {listed(unasked)} bend, since a line does not fit.",
            "A control that bends the regressor or the outcome would bias the curve.",
            "`bend_controls=False` keeps every control straight.",
        )
        notes.append(note)
    return fit, notes


def _not_controls(line: Sample) -> Iterator[Note]:
    """A control that was typed on both sides of a line is one of its axes."""
    axes = [v for v in line.smooth if line.is_exogenous(v) and has_many_values(v)]
    if axes and line.endogenous:
        yield IgnoredOption(
            f"`bend_controls` leaves {listed(axes)} straight, as a regressor of the line.",
            remedy="To bend a control, move it to `controls`.",
        )
