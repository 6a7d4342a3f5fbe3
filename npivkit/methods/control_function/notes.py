"""Warnings that bear on the choice between the paper's model and a control function."""

from collections.abc import Iterator

import numpy as np

from npivkit.diagnostics.instruments import LEVEL as RELEVANCE
from npivkit.methods.control_function.generated import HEAP, heap
from npivkit.methods.control_function.method import offer, too_few_values
from npivkit.procedures import bands
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import FEW_VALUES

LEVEL = 0.05
LARGEST_CRITICAL_VALUE = 10  # in practice


def doubtful_assumption(fit: Estimate) -> Iterator[str]:
    if cause := too_few_values(fit.sample):
        yield f'{cause} The curve may be badly biased. `method="linear"` gives one slope.'
        return
    if not fit.control:
        return
    (x,), pvalue = fit.sample.smooth, fit.control.checked.pvalue
    share, end = heap(x)
    if share > HEAP:
        yield (
            f"{share:.0%} of the rows have `{x.name}` = {end:g}, the end of its range, where a "
            "control function cannot rank them. The curve can be biased, above all near that "
            'end. Compare its average slope with that of `method="linear"`.'
        )
    if pvalue >= LEVEL:
        return
    text = (
        f'The control function\'s assumption fails its check (`test("independence")`, p = '
        f"{pvalue:.2g}): the instruments do more to `{x.name}` than shift and stretch it. If they "
        "move only some units, and far, as an offer that few take up does, the curve is biased and "
        "its band can miss it almost always. "
    )
    if x.distinct <= FEW_VALUES:
        text += (
            f"But `{x.name}` is discrete, with {x.distinct} values, and that alone can fail the "
            "check while the band still covers. "
        )
    yield (
        f'{text}Look at `plot_first_stage()`. `method="linear"` gives one slope without the '
        "assumption."
    )


def empty_band(fit: Estimate) -> Iterator[str]:
    """A band that is wider than Y's own spread, where a control function could do better."""
    remedy, outcome = offer(fit.sample, fit.settings), fit.sample.outcome
    if not remedy or fit.settings.dim is not None or not outcome.scale:
        return
    errors = bands.band(fit, None, fit.whole_curve, 0.05, "pointwise").se
    if LARGEST_CRITICAL_VALUE * np.median(errors) < outcome.scale:
        return
    band = bands.band(fit, None, fit.whole_curve, 0.05, "uniform")
    ratio = float(np.median(band.upper - band.lower)) / 2 / outcome.scale
    is_relevant = ratio > 1 and fit.typed_strengths[0].pvalue <= RELEVANCE
    if is_relevant and band.lower.max() <= band.upper.min():
        times = f"{ratio:.1f}" if ratio < 10 else f"{ratio:,.0f}"
        yield (
            f"The band says almost nothing: it admits a constant, and its median half-width is "
            f"{times} times the standard deviation of `{outcome.name}`. Under the paper's "
            f"assumption alone, these instruments do not reveal a curve. {remedy}"
        )
