"""Warnings that bear on the choice between the paper's model and a control function."""

from collections.abc import Iterator

import numpy as np

from npivkit.fitting.control import offer, too_few_values
from npivkit.fitting.weak_instruments import LEVEL as RELEVANCE
from npivkit.kernel.variable import Variable
from npivkit.procedures import bands
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import FEW_VALUES

LEVEL = 0.05
# Shares of the rows at one end of X: one that suggests censoring, and one that biases the curve.
HEAP, LARGE_HEAP = 0.05, 0.15
LARGEST_CRITICAL_VALUE = 10  # in practice


def dependence(fit: Estimate) -> Iterator[str]:
    if cause := too_few_values(fit.sample):
        yield f'{cause} The curve may be badly biased. `method="linear"` gives one slope.'
        return
    if not fit.control:
        return
    (x,), pvalue = fit.sample.smooth, fit.control.checked.pvalue
    share, end = _heap(x)
    if share > LARGE_HEAP:
        yield (
            f"{share:.0%} of the rows have `{x.name}` = {end:g}, the end of its range. A control "
            "function cannot rank those rows, and so large a heap can bias the curve, above all "
            'near that end. Compare its average slope with that of `method="linear"`.'
        )
    if pvalue >= LEVEL:
        return
    text = (
        f'The control function\'s assumption fails its check (`test("independence")`, p = '
        f"{pvalue:.2g}): the instruments do more to `{x.name}` than shift and stretch it. If they "
        "move only some units, and far, as an offer that few take up does, the curve is biased and "
        "its band can miss it almost always. "
    )
    if share <= LARGE_HEAP and (cause := _coarseness(x)):
        text += f"But {cause}, and that alone can fail the check while the band still covers. "
    yield (
        f'{text}Look at `plot_first_stage()`. `method="linear"` gives one slope without the '
        "assumption."
    )


def _coarseness(x: Variable) -> str | None:
    if x.distinct <= FEW_VALUES:
        return f"`{x.name}` is discrete, with {x.distinct} values"
    share, end = _heap(x)
    if share > HEAP:
        return f"`{x.name}` looks censored, with {share:.0%} of the rows at {end:g}"
    return None


def _heap(x: Variable) -> tuple[float, float]:
    """The larger share of the rows at one end, and that end."""
    quantiles = x.quantile(np.linspace(0, 1, 1001))
    return max((float(np.mean(quantiles == end)), end) for end in (x.minimum, x.maximum))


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
