"""Warnings that the instruments are weak, or too many for their strength.

The limits were set on tests/benchmarks/instruments.py.
"""

import math
from collections.abc import Iterator

from scipy.special import chdtrc

from npivkit.diagnostics.remedies import as_controls
from npivkit.kernel.variable import Variable
from npivkit.methods.npiv import to_an_index
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.strength import Strength, may_fit_clusters
from npivkit.procedures.lepski.rule import Lepski

LEAST_F = 10
LEVEL = 0.01
NOISE_F = 2  # a robust F of many functions strays further from one than the chi-square says
# Of K / (F - 1), whose root measures the pull towards least squares in standard errors. The curve
# takes up some of the K functions, so a few pull less than many.
MOST_CROWDING, MOST_CROWDING_OF_FEW, FEW = 2.5, 4.0, 10
MARGIN = 3  # since more functions may also be noisier
SMALLEST_K = 7  # on the paper's ladder, beyond the constant


def instrument_cautions(fit: Estimate) -> Iterator[str]:
    if _is_plainly_strong(fit):
        return
    omitted = fit.level.omitted_linear(fit.sample)
    for j, variable in enumerate(fit.sample.endogenous):
        sieve = fit.sieve_strengths[j]
        if variable in omitted:
            continue
        if not sieve.count:
            yield (
                f"`{variable.name}` is endogenous, as it stands left of `|` only, but every "
                "instrument is also a regressor. Add an instrument for it, or add "
                f"`{variable.name}` on the right."
            )
        elif sieve.fits_clusters:
            yield _of_clusters(fit, variable, fit.typed_strengths[j], sieve)
        elif sieve.F < LEAST_F or _is_crowded(sieve.count, sieve.F):
            yield from _doubts(fit, variable, fit.typed_strengths[j], sieve)


def are_weak(typed: Strength, sieve: Strength) -> bool:
    return sieve.F < LEAST_F and (typed.F < LEAST_F or math.isnan(typed.F))


def may_be_irrelevant(typed: Strength, sieve: Strength) -> bool:
    is_noise = sieve.F < NOISE_F or chdtrc(sieve.count, sieve.count * sieve.F) > LEVEL
    return are_weak(typed, sieve) and bool(is_noise) and typed.pvalue > LEVEL


def _is_plainly_strong(fit: Estimate) -> bool:
    """Whether the first level's F, which is known, spares the pass for a larger level's.

    More functions explain at least as much, so their F is at least that shared among them all.
    """
    count = fit.level.instruments.rank + (fit.sample.index.columns if fit.sample.index else 0)
    if fit.control or not fit.chosen or not fit.source or may_fit_clusters(count, fit.sample):
        return False
    needed = MARGIN * max(LEAST_F, 1 + count / MOST_CROWDING)
    return all(first.F * first.count > needed * count for first in fit.source.strengths)


def _is_crowded(count: int, statistic: float) -> bool:
    most = MOST_CROWDING if count > FEW else MOST_CROWDING_OF_FEW
    return count > 2 and count > most * (statistic - 1)


def _of_clusters(fit: Estimate, variable: Variable, typed: Strength, sieve: Strength) -> str:
    remedy = f"The first-stage F of the instruments as typed is {typed.F:.3g}."
    if typed.fits_clusters:
        remedy = "Use fewer instruments; or, if the clusters share no error, leave `cluster` out."
    elif typed.F >= LEAST_F:
        remedy = f'`method="linear"` gives one slope, at F = {typed.F:.3g}.'
    return (
        f"There are too many instruments for {fit.sample.units:,} clusters, and they may be "
        f"irrelevant: {sieve.count:,} functions nearly fit each cluster's mean of "
        f"`{variable.name}`, so their strength cannot be told from the clusters' own errors. The "
        f"fit is then close to least squares on those means. {remedy}"
    )


def _doubts(fit: Estimate, variable: Variable, typed: Strength, sieve: Strength) -> Iterator[str]:
    if not typed.count:
        yield (
            "The instruments repeat the controls, so only the controls' being linear identifies "
            f"the curve in `{variable.name}`. Use an instrument that is not a control."
        )
        return
    is_weak = are_weak(typed, sieve)
    if is_weak:
        figures = f"F = {typed.F:.3g}"
        if fit.control:
            figures += f", and F = {sieve.F:.3g} in the form that was fitted"
        elif fit.settings.method != "linear":
            figures += f", and F = {sieve.F:.3g} on the sieve in use"
        if may_be_irrelevant(typed, sieve):
            yield (
                "The instruments are weak, and may be irrelevant: they hardly predict "
                f"`{variable.name}` (first-stage p = {typed.pvalue:.2f}; {figures}). The curve may "
                "not be identified, and then its bands and p-values are not valid. Find a stronger "
                f"instrument; or, if `{variable.name}` is exogenous, put it on both sides."
            )
            return
        yield (
            f"The instruments are weak for `{variable.name}`: first-stage {figures}, where "
            f"{LEAST_F} is the usual least. Estimates lean towards least squares, and intervals "
            "cover less often than stated. Only stronger instruments or more rows mend that."
        )
    if _is_crowded(sieve.count, sieve.F):
        index = ", counting the first stage's columns," if fit.sample.index else ""
        yield (
            f"There are too many instruments for their strength: {sieve.count:,} functions{index} "
            f"predict `{variable.name}` with F = {sieve.F:.3g}. The fit is pulled towards least "
            "squares, so the average slope's interval covers too seldom, and bands may too. "
            f"{_remedy(fit, typed, is_weak)}"
        ).strip()


def _remedy(fit: Estimate, typed: Strength, is_weak: bool) -> str:
    sample, settings = fit.sample, fit.settings
    if _is_crowded(typed.count, typed.F) and typed.count > SMALLEST_K:
        return (
            "Use fewer instruments. For the dummies of groups such as judges, use as the one "
            "instrument the regressor's mean over the other rows of each group."
        )
    if is_weak:
        return ""
    remedies = [as_controls(sample, settings) or to_an_index(sample, settings)]
    is_plain = len(sample.smooth) == 1 and len(sample.excluded) == 1 and not fit.control
    is_smaller = fit.level.instrument_sieve.dim > 1 + SMALLEST_K
    if is_plain and is_smaller and not isinstance(settings.rule, Lepski):
        remedies.append('For the average slope, `selection="lepski"` uses fewer functions.')
    if typed.F >= LEAST_F and settings.method != "linear":
        remedies.append(f'`method="linear"` gives one slope, at F = {typed.F:.3g}.')
    return " ".join(filter(None, remedies)) or "Use fewer or stronger instruments."
