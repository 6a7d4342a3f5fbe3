"""Checks that the instruments are strong enough, and not too many for their strength.

The limits were set on tests/benchmarks/instruments.py.
"""

import math
from collections.abc import Iterator

from scipy.special import chdtrc

from npivkit.diagnostics.remedies import as_controls, or_second_rule, smaller_sieve
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures import defaults
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.regression import FEWER_INSTRUMENTS
from npivkit.procedures.first_stage.strength import LEAST_F, FirstStages, Strength, may_fit_clusters
from npivkit.text.lists import listed, sentences

LEVEL = 0.01  # of the test that the instruments predict nothing
RANK_LEVEL = 0.05
NOISE_F = 2  # a robust F of many functions strays further from one than the chi-square says
# Of K / (F - 1), whose root measures the pull towards least squares in standard errors. The curve
# takes up some of the K functions, so a few pull less than many.
MOST_CROWDING, MOST_CROWDING_OF_FEW, FEW = 2.5, 4.0, 10
MARGIN = 3  # since more functions may also be noisier
SMALLEST_K = 7  # on the paper's ladder, beyond the constant


class MissingInstrument(Note):
    """A regressor is endogenous, but every instrument is also a regressor, or repeats the controls.
    Only the form of the model then identifies its effect.

    Add an instrument that is not a control. If the regressor is exogenous, put it on both sides.
    """

    code, severity = "missing-instrument", "unreliable"


class IrrelevantInstruments(Note):
    """The first-stage F is under 10, and a 1% test cannot show that the instruments predict the
    regressor at all. The curve may not be identified, and no band or p-value is then valid.

    Find a stronger instrument.
    """

    code, severity = "irrelevant-instruments", "unreliable"


class WeakInstruments(Note):
    """The instruments predict the regressor, but with an F, or a conditional F, under 10.
    Estimates lean towards least squares, and intervals cover less often than stated.

    Report the F, and the line's `anderson_rubin()` set. Only stronger instruments or more rows mend
    it.
    """

    code, severity = "weak-instruments", "caution"


class ManyInstruments(Note):
    """The fit uses more instrument functions than their strength can bear, and is pulled towards
    least squares. The average slope suffers most.

    Use fewer instruments, let npivkit combine them into an index, or report the line.
    """

    code, severity = "many-instruments", "caution"


class InstrumentsFitClusters(Note):
    """There are nearly as many instrument functions as clusters. They fit each cluster's mean,
    whether or not they are relevant, and the fit is close to least squares on those means.

    Use fewer instruments, or report the line if its own F is large.
    """

    code, severity = "instruments-fit-clusters", "unreliable"


class FailedRankTest(Note):
    """A 5% test cannot show that the instruments move every function of the chosen sieve. The
    curve's finer detail may be noise.

    Compare with a smaller sieve or another rule, and claim only the shape that they share.
    """

    code, severity = "failed-rank-test", "caution"


class InseparableRegressors(Note):
    """There are several endogenous regressors, and the instruments may move them all in step. Each
    one's F can then be large, though their effects cannot be told apart.

    Find an instrument that moves each differently, or keep one endogenous regressor.
    """

    code, severity = "inseparable-regressors", "unreliable"


def strength(fit: Estimate) -> Iterator[Note]:
    if _is_plainly_strong(fit):
        return
    omitted = fit.level.omitted_linear(fit.sample)
    for j, variable in enumerate(fit.sample.endogenous):
        sieve = method_of(fit).strengths(fit)[j]
        if variable in omitted:
            continue
        if not sieve.count:
            yield MissingInstrument(
                f"`{variable.name}` is endogenous, but every instrument is also a regressor.",
                "It counts as endogenous because it stands left of `|` only.",
                f"Add an instrument for it, or add `{variable.name}` on the right.",
            )
        elif sieve.fits_clusters:
            yield _of_clusters(fit, variable, fit.typed_strengths[j], sieve)
        elif sieve.F < LEAST_F or _is_crowded(sieve.count, sieve.F):
            yield from _of_weakness(fit, variable, fit.typed_strengths[j], sieve)


def separation(fit: Estimate) -> Iterator[Note]:
    """Instruments that tell the regressors apart only through a bend still serve a curve."""
    sample, is_curve = fit.sample, method_of(fit).fits_curve
    omitted = fit.level.omitted_linear(sample)
    fitted = [j for j, variable in enumerate(sample.endogenous) if variable not in omitted]
    if len(fitted) < 2:
        return
    if is_curve:
        stages = FirstStages.on_level(fit.level, fit.system.moments, sample)
        sieves = stages.conditional(fit.settings.vcov, omitted)
    else:
        sieves = fit.conditional_strengths
    doubted = [j for j in fitted if sieves[j].F < LEAST_F]
    weak = [j for j in doubted if are_weak(fit.conditional_strengths[j], sieves[j])]
    lacks_rank = not is_curve and fit.system.rank_pvalues[0] > RANK_LEVEL
    if not weak and not lacks_rank:
        return
    j = min(weak or fitted, key=lambda j: sieves[j].F)
    typed, sieve, name = fit.conditional_strengths[j], sieves[j], sample.endogenous[j].name
    cause = f"Whatever each one's own F, the conditional F of `{name}` is {typed.F:.3g}"
    cause += f", and {sieve.F:.3g} on the sieve in use." if is_curve else "."
    remedy = "Each needs an instrument that moves it differently from the others."
    if lacks_rank or may_be_irrelevant(typed, sieve):
        headline = f"The instruments may not tell {listed(sample.endogenous)} apart."
        yield InseparableRegressors(headline, f"{cause} The effects may not be identified.", remedy)
    elif not are_weak(fit.typed_strengths[j], method_of(fit).strengths(fit)[j]):  # said already
        headline = f"The instruments are weak for `{name}`, given the other regressors."
        yield WeakInstruments(headline, f"{cause} Intervals cover less often than stated.", remedy)


def rank(fit: Estimate) -> Iterator[Note]:
    is_tested = fit.sample.instruments is not None and fit.chosen >= 2
    if is_tested and (pvalue := fit.system.rank_pvalues[fit.chosen]) > RANK_LEVEL:
        yield FailedRankTest(
            f"The chosen J = {fit.level.dim} fails its rank test (p = {pvalue:.2f}).",
            "The instruments may not move that many functions, so the curve's detail may be noise.",
            f"Compare with {smaller_sieve(fit)}{or_second_rule(fit)}",
        )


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
    if fit.sample.generated or may_fit_clusters(count, fit.sample):
        return False
    if not fit.chosen or not fit.source:
        return False
    needed = MARGIN * max(LEAST_F, 1 + count / MOST_CROWDING)
    return all(first.F * first.count > needed * count for first in fit.source.strengths)


def _is_crowded(count: int, statistic: float) -> bool:
    most = MOST_CROWDING if count > FEW else MOST_CROWDING_OF_FEW
    return count > 2 and count > most * (statistic - 1)


def _of_clusters(fit: Estimate, variable: Variable, typed: Strength, sieve: Strength) -> Note:
    remedy = f"The first-stage F of the instruments as typed is {typed.F:.3g}."
    if typed.fits_clusters:
        remedy = "Use fewer instruments; or, if the clusters share no error, leave `cluster` out."
    elif typed.F >= LEAST_F:
        remedy = f'`method="linear"` gives one slope, at F = {typed.F:.3g}.'
    return InstrumentsFitClusters(
        f"There are too many instruments for {fit.sample.units:,} clusters, and they may be "
        "irrelevant.",
        f"{sieve.count:,} functions nearly fit each cluster's mean of `{variable.name}`, so their "
        "strength cannot be told from the clusters' own errors. The fit is then close to least "
        "squares on those means.",
        remedy,
    )


def _of_weakness(fit: Estimate, x: Variable, typed: Strength, sieve: Strength) -> Iterator[Note]:
    if not typed.count:
        yield MissingInstrument(
            "The instruments repeat the controls.",
            f"So only the controls' being linear identifies the curve in `{x.name}`.",
            "Use an instrument that is not a control.",
        )
        return
    is_weak, method = are_weak(typed, sieve), method_of(fit)
    if is_weak:
        figures = f"F = {typed.F:.3g}"
        if method.fits_curve:
            figures += f", and F = {sieve.F:.3g} {method.strengths_are}"
        if may_be_irrelevant(typed, sieve):
            yield IrrelevantInstruments(
                "The instruments are weak, and may be irrelevant.",
                f"They hardly predict `{x.name}` (first-stage p = {typed.pvalue:.2f}; {figures}). "
                "The curve may not be identified, and then its bands and p-values are not valid.",
                f"Find a stronger instrument. If `{x.name}` is exogenous, put it on both sides.",
            )
            return
        yield WeakInstruments(
            f"The instruments are weak for `{x.name}`.",
            f"The first-stage {figures}, where {LEAST_F} is the usual least. Estimates lean "
            "towards least squares, and intervals cover less often than stated.",
            "Only stronger instruments or more rows mend that.",
        )
    has_spares = method.fits_curve or sieve.count > len(fit.sample.endogenous)
    if has_spares and _is_crowded(sieve.count, sieve.F):
        index = ", counting the first stage's columns," if fit.sample.index else ""
        yield ManyInstruments(
            "There are too many instruments for their strength.",
            f"{sieve.count:,} functions{index} predict `{x.name}` with F = {sieve.F:.3g}. The fit "
            "is pulled towards least squares, so the average slope's interval covers too seldom, "
            "and bands may too.",
            _remedy(fit, typed, is_weak),
        )


def _remedy(fit: Estimate, typed: Strength, is_weak: bool) -> str:
    sample, settings, method = fit.sample, fit.settings, method_of(fit)
    if _is_crowded(typed.count, typed.F) and typed.count > SMALLEST_K:
        return FEWER_INSTRUMENTS
    if is_weak:
        return ""
    remedies = [as_controls(sample, settings) or method.fewer_instruments(sample, settings)]
    is_plain = len(sample.smooth) == 1 and len(sample.excluded) == 1 and not sample.generated
    ladder_starts_lower = fit.level.instrument_sieve.dim > 1 + SMALLEST_K
    if is_plain and ladder_starts_lower and settings.rule.ladder_q is None:
        rule = f'`selection="{defaults.RULE}"`'
        remedies.append(f"For the average slope, {rule} uses fewer functions.")
    if typed.F >= LEAST_F and method.fits_curve:
        remedies.append(f'`method="linear"` gives one slope, at F = {typed.F:.3g}.')
    return sentences(*remedies) or "Use fewer or stronger instruments."
