"""Signs that a control function's assumption does not hold."""

from collections.abc import Iterator

from npivkit.engine.sample import Sample
from npivkit.kernel.notes import Note
from npivkit.methods.control_function.generated import HEAP, heap, stage_of
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.strength import LEAST_F
from npivkit.procedures.grid import FEW_VALUES

LEVEL = 0.05  # of the test of independence
LEAST_VALUES = 6  # of X


class CoarseRegressor(Note):
    """A control function reads each row's error from its rank in the regressor, which takes fewer
    than six values. The curve may be badly biased.

    Report the slope from `method="linear"`.
    """

    code, severity = "coarse-regressor", "unreliable"


class HeapedRegressor(Note):
    """Over 5% of the rows lie at one end of the regressor's range, as under censoring. A control
    function cannot rank them, and its curve can be biased, above all near that end.

    Compare its average slope with the line's, and do not read the curve near the heap.
    """

    code, severity = "heaped-regressor", "caution"


class FailedIndependence(Note):
    """The control function's own check rejects at 5%: the instruments do more than shift and
    stretch the regressor. The curve can then be biased, and its band can almost always miss.

    Look at `plot_first_stage()`. Report the line, or the paper's method if it gives a band.
    """

    code, severity = "failed-independence", "unreliable"


class FailedIndependenceDiscrete(Note):
    """The control function's own check rejects, but the regressor has 30 values or fewer. That
    alone can fail it while the band still covers.

    Look at `plot_first_stage()`. If the instruments move only some units, report the line.
    """

    code, severity = "failed-independence-discrete", "caution"
    travels = True  # it cannot be told from the graver kind


class BentFirstStage(Note):
    """The instruments are weak as typed, and strong only through a bend in the first stage. Such a
    bend may stand in for something else, and the curve is then least squares with a narrow band.

    Report the curve only if you can say why the instruments should work that way.
    """

    code, severity = "bent-first-stage", "caution"
    travels = True  # nothing else about such a fit looks wrong


def too_few_values(sample: Sample) -> str:
    """A sentence that says so, if the one smooth regressor has too few to be ranked."""
    (x,) = sample.smooth
    if x.distinct >= LEAST_VALUES:
        return ""
    return (
        f"A control function reads each row's error from its rank in `{x.name}`, and "
        f"{x.distinct} values are too few to show that."
    )


def about_form(fit: Estimate) -> Iterator[Note]:
    stage, (x,) = stage_of(fit.sample), fit.sample.smooth
    if stage.checked.shift.regression.count <= len(fit.sample.as_typed.excluded):
        return
    (typed,), (fitted,) = fit.typed_strengths, stage.strengths(fit.settings.vcov)
    if typed.F < LEAST_F <= fitted.F:
        yield BentFirstStage(
            f"The instruments move `{x.name}` only through a bend, which may not be theirs.",
            f"The first-stage F is {typed.F:.3g} as typed, and {fitted.F:.3g} in the form that was "
            "fitted. If that bend is not the instruments' own, the curve is least squares.",
            'Compare with `method="linear"`, and with a regression.',
        )


def about_assumption(fit: Estimate) -> Iterator[Note]:
    (x,), pvalue = fit.sample.smooth, stage_of(fit.sample).checked.pvalue
    if cause := too_few_values(fit.sample):
        headline = f"The curve may be badly biased, as `{x.name}` is coarse."
        yield CoarseRegressor(headline, cause, '`method="linear"` gives one slope.')
        return
    share, end = heap(x)
    if share > HEAP:
        yield HeapedRegressor(
            f"The curve can be biased, above all near `{x.name}` = {end:g}.",
            f"{share:.0%} of the rows have that value, the end of its range, and a control "
            "function cannot rank them.",
            'Compare its average slope with that of `method="linear"`.',
        )
    if pvalue >= LEVEL:
        return
    kind: type[Note] = FailedIndependence
    cause = (
        f"The instruments do more to `{x.name}` than shift and stretch it. If they move only some "
        "units, and far, as an offer that few take up does, the curve is biased and its band can "
        "miss it almost always."
    )
    if x.distinct <= FEW_VALUES:
        kind = FailedIndependenceDiscrete
        cause += (
            f" But `{x.name}` is discrete, with {x.distinct} values, and that alone can fail the "
            "check while the band still covers."
        )
    yield kind(
        f'The control function\'s assumption fails its check (`test("independence")`, p = '
        f"{pvalue:.2g}).",
        cause,
        'Look at `plot_first_stage()`. `method="linear"` gives one slope without the assumption.',
    )
