"""Checks of the curve, its terms and its band."""

from collections.abc import Iterator

import numpy as np

from npivkit.diagnostics.instruments import LEVEL as RELEVANCE
from npivkit.diagnostics.remedies import or_second_rule, smaller_sieve
from npivkit.kernel.notes import Note, listening
from npivkit.methods import method_of
from npivkit.procedures import bands
from npivkit.procedures.estimate import Estimate

FAR_OUTSIDE = 0.25  # of the range of Y
# From the median to the 1st or 99th percentile, in interquartile ranges. The normal has 1.7,
# t(3) has 3.0 and the exponential 3.6.
LONG_TAIL = 2.75
COARSE = 30  # values; with no more, ties decide the interquartile range
LARGEST_CRITICAL_VALUE = 10  # in practice


class CollinearTerms(Note):
    """Some linear terms were left out, because the curve, earlier terms or the fixed effects
    already span them.

    Nothing, if you expected it. Otherwise look for a control that repeats others.
    """

    code, severity = "collinear-terms", "info"


class WildCurve(Note):
    """The estimate runs far outside the range of the outcome. The data seldom support such a curve.

    Look at the plot and the first stage. Try a smaller sieve, a narrower `grid`, or a line.
    """

    code, severity = "wild-curve", "caution"


class UninformativeBand(Note):
    """The band admits a constant, and is wider than the outcome's own spread. It may well be valid,
    but it rules out almost nothing.

    Do not read a line into it. Report the line's slope; or, if you believe what it assumes, use
    `method="control_function"`.
    """

    code, severity = "uninformative-band", "caution"


class SkewedRegressor(Note):
    """A smooth regressor has a long tail. The first sieves are then nearly polynomials over a long
    range, the rule stops early, and the band covers too seldom.

    Fit in the regressor's log or arcsinh, or use `selection="bayes"`.
    """

    code, severity = "skewed-regressor", "caution"


class SparseProduct(Note):
    """The sparse basis leaves out the higher interactions, and its band makes no allowance for
    them. Where the curve has some, the band can miss it in most samples.

    Say that the band assumes them away. If the regressors are few, compare with the tensor product.
    """

    code, severity = "sparse-product", "caution"


class SparseProductInIV(Note):
    """In IV, the sparse basis stays near its smallest size. Its band missed the curve in over half
    of the samples of every design that we tried.

    Report the estimate without the band, or fit the additive model or the tensor product.
    """

    code, severity = "sparse-product-iv", "unreliable"


def sparse_product(fit: Estimate) -> Iterator[Note]:
    if fit.level.sieve.is_reduced and fit.level.sieve.arity > 1:
        yield (SparseProductInIV if fit.sample.endogenous else SparseProduct)(
            "The bands of a sparse product can miss badly.",
            "They make no allowance for the interactions that it leaves out.",
            'Compare with the additive form, as in "s(x1) + s(x2)", or leave `basis` out.',
        )


def omitted_terms(fit: Estimate) -> Iterator[Note]:
    typed = fit.sample.typed_linear
    if omitted := [v for v in fit.level.omitted_linear(fit.sample) if v in typed]:
        names = ", ".join(f"`{variable.name}`" for variable in omitted)
        cause = "collinear with the curve, earlier linear terms or the fixed effects."
        if len(omitted) <= 2:
            yield CollinearTerms(f"Left out {names}: {cause}")
        else:
            yield CollinearTerms(f"Left out {len(omitted):,} terms: {cause}", f"They are {names}.")


def notes_of_band(fit: Estimate) -> list[Note]:
    """What a solver will warn of when it tightens the default band, as that the data reject it."""
    with listening(quietly=True) as heard:
        if not fit.settings.solver.is_plain_two_stage:
            bands.band(fit, None, fit.whole_curve, 0.05, "uniform")
    return heard


def wild(fit: Estimate) -> Iterator[Note]:
    sample, points = fit.sample, fit.grid
    if not method_of(fit).fits_curve and sample.endogenous:  # the controls stay at their means
        is_control = [sample.is_exogenous(variable) for variable in sample.smooth]
        points = np.where(is_control, [variable.mean for variable in sample.smooth], points)
    outcome, values = sample.outcome, fit.predict(points, fit.whole_curve)
    margin = FAR_OUTSIDE * (outcome.maximum - outcome.minimum)
    if margin and max(outcome.minimum - values.min(), values.max() - outcome.maximum) > margin:
        yield WildCurve(
            f"The curve runs from {values.min():.3g} to {values.max():.3g}, far outside the range "
            f"of `{outcome.name}`, {outcome.minimum:.3g} to {outcome.maximum:.3g}.",
            remedy=_remedy_for_wild(fit),
        )


def _remedy_for_wild(fit: Estimate) -> str:
    if not method_of(fit).fits_curve:
        return "Look for a weak first stage, or for wild values."
    remedies = []
    if fit.settings.dim is not None and fit.level.sieve.resolution > 1:
        remedies.append("a smaller `dim`")
    elif fit.chosen:
        remedies.append(smaller_sieve(fit))
    remedies += ["a narrower `grid`", 'a line, with `method="linear"`']
    return (
        "The data may not support so flexible a curve. Look at the plot, and try "
        f"{', '.join(remedies[:-1])} or {remedies[-1]}."
    )


def uninformative_band(fit: Estimate) -> Iterator[Note]:
    """A band that is wider than Y's own spread, where another method could do better."""
    remedy, outcome = method_of(fit).alternative(fit.sample, fit.settings), fit.sample.outcome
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
        yield UninformativeBand(
            "The band says almost nothing.",
            f"It admits a constant, and its median half-width is {times} times the standard "
            f"deviation of `{outcome.name}`. Under the paper's assumption alone, these instruments "
            "do not reveal a curve.",
            remedy,
        )


def long_tails(fit: Estimate) -> Iterator[Note]:
    """Only a J that was chosen from a ladder suffers from them."""
    if fit.settings.dim is not None or fit.level.free is not None or not method_of(fit).fits_curve:
        return
    for variable, along in zip(fit.sample.smooth, fit.grid.T, strict=True):
        low, first, median, third, high = variable.quantile([0.01, 0.25, 0.5, 0.75, 0.99])
        tail = max(min(high, along.max()) - median, median - max(low, along.min()))
        if tail > LONG_TAIL * (third - first) and variable.distinct > COARSE:
            transform = "log" if variable.minimum > 0 else "arcsinh"
            yield SkewedRegressor(
                f"`{variable.name}` is strongly skewed or heavy-tailed.",
                f"Its middle half spans {third - first:.3g}, and a tail {tail:.3g}. Bands then "
                "cover too seldom.",
                f"Fit in `np.{transform}({variable.name})`{or_second_rule(fit)}",
            )
