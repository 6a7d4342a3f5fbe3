"""The check that no control's bend is passing for the curve's."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures.bends.controls import has_many_values
from npivkit.procedures.bends.trial import Trial
from npivkit.procedures.estimate import Estimate

LEAST_MOVE = 1.25  # standard errors. A bias of that size makes a 95% interval miss a quarter
BEYOND_CHANCE = 3.3  # about the 99th percentile of the largest |t| along a cubic
BEND_LEVEL = 0.01  # at which the curve is taken to bend
SHARES = (np.arange(49) + 1) / 50  # the quantiles at which its bend is measured
BEND_CONTROLS = "`bend_controls=True` (on the command line, `--bend-controls`)"


class UnbentControl(Note):
    """A control enters as a line, but bends the outcome, and the estimate moves once it may. A
    curve then takes the blame for the control's bend, and a true line can be rejected every time.

    Fit again with `bend_controls=True`; or, if the control has under ten values, with `C(control)`.
    """

    code, severity = "unbent-control", "unreliable"


class AmbiguousBend(Note):
    """The curve bends, but a bend in a control would explain the data about as well, since the
    instrument follows that control closely.

    Claim the bend only if it stays under `bend_controls=True`, or if you know that the control is
    linear.
    """

    code, severity = "ambiguous-bend", "caution"


class BentControls(Note):
    """The control function let some controls bend, since they bend the regressor or the outcome.
    Left straight, they could turn its curve into least squares.

    Say so. `bend_controls=True` bends every control, and `False` none.
    """

    code, severity = "bent-controls", "info"


def unbent(trial: Trial | None) -> Iterator[Note]:
    """A bend that the instruments have nothing to do with only adds noise, and draws no note."""
    if not trial:
        return
    is_curve = method_of(trial.fit).fits_curve
    if trial.gains.is_significant:
        move = trial.move()
        sizes = move.size[move.size > BEYOND_CHANCE * move.chance]
        if (largest := sizes.max(initial=0.0)) > LEAST_MOVE:
            control, what = trial.most_to_blame(), "curve" if is_curve else "line"
            yield UnbentControl(
                f"The control `{control.name}` is not linear, and that distorts the {what}.",
                f"Letting the controls bend moves it by about {largest:.1f} standard errors. A "
                "slope or a bend that you see may be theirs.",
                _remedy(control),
            )
            return
    if is_curve and _could_take_the_bend(trial):
        control = trial.most_to_blame()
        yield AmbiguousBend(
            f"The curve's bend may be that of the control `{control.name}`.",
            "These data can hardly tell the two apart.",
            _remedy(control),
        )


def _remedy(control: Variable) -> str:
    if has_many_values(control):
        return f"Fit with {BEND_CONTROLS}."
    name = control.name if control.name.isidentifier() else "..."
    return f"Give each of its {control.distinct} values a term, with `C({name})`."


def _could_take_the_bend(trial: Trial) -> bool:
    """Whether the hinges would take half of a clear bend, or leave its size unknown to a half.

    Where the curve has absorbed a control's bend, little of that is left in the residuals to test.
    """
    fit = trial.fit
    rows = _bend_rows(fit)
    bend = rows @ fit.curve.coef
    direction = np.linalg.pinv(rows @ fit.covariance @ rows.T, hermitian=True) @ bend
    if not (statistic := bend @ direction) > chdtri(len(rows), BEND_LEVEL):
        return False
    share, step = direction @ rows / statistic, trial.step  # `share` @ coef is one
    return bool(share @ step.change < -1 / 2 or np.linalg.norm(share @ step.noise) > 1 / 2)


def _bend_rows(fit: Estimate) -> Array:
    """(2, coefficients): the curve's quadratic and cubic parts, along its main regressor."""
    smooth, axis = fit.sample.smooth, fit.main_axis
    points = np.tile([variable.quantile(0.5) for variable in smooth], (len(SHARES), 1))
    points[:, axis] = smooth[axis].quantile(SHARES)
    x = (points[:, axis] - smooth[axis].mean) / smooth[axis].scale
    polynomials = np.linalg.qr(np.vander(x, 4, increasing=True))[0]
    curved = polynomials[:, 2 : len(np.unique(x))]
    rows: Array = curved.T @ fit.curve.basis(points, fit.whole_curve)
    return rows
