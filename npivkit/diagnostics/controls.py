"""The check that no control's bend is passing for the curve's."""

from collections.abc import Iterator

from npivkit.kernel.notes import Note
from npivkit.methods import method_of
from npivkit.procedures.bends.trial import Trial

LEAST_MOVE = 1.25  # standard errors. A bias of that size makes a 95% interval miss a quarter
BEYOND_CHANCE = 3.3  # about the 99th percentile of the largest |t| along a cubic
BEND_CONTROLS = "`bend_controls=True` (on the command line, `--bend-controls`)"


class UnbentControl(Note):
    """A control enters as a line, but bends the outcome, and the estimate moves once it may. A
    curve then takes the blame for the control's bend, and a true line can be rejected every time.

    Fit again with `bend_controls=True`, and report that.
    """

    code, severity = "unbent-control", "unreliable"


class BentControls(Note):
    """The control function let some controls bend, since they bend the regressor or the outcome.
    Left straight, they could turn its curve into least squares.

    Say so. `bend_controls=True` bends every control, and `False` none.
    """

    code, severity = "bent-controls", "info"


def unbent(trial: Trial | None) -> Iterator[Note]:
    """A bend that the instruments have nothing to do with only adds noise, and draws no note."""
    if not trial or not trial.gains.is_significant:
        return
    move = trial.move()
    sizes = move.size[move.size > BEYOND_CHANCE * move.chance]
    if (largest := sizes.max(initial=0.0)) > LEAST_MOVE:
        what = "curve" if method_of(trial.fit).fits_curve else "line"
        yield UnbentControl(
            f"The control `{move.most_to_blame.name}` is not linear, and that distorts the {what}.",
            f"Letting the controls bend moves it by about {largest:.1f} standard errors. A slope "
            "or a bend that you see may be theirs.",
            f"Fit with {BEND_CONTROLS}.",
        )
