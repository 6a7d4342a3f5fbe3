"""Warnings about a fit. Each names what was seen, and the remedy."""

import math
from collections.abc import Iterator

import numpy as np

from npivkit.procedures.estimate import Estimate

LEVEL = 0.05  # of the first-stage and rank tests
FEW_CLUSTERS = {False: 50, True: 20}  # without HC2 or HC3, and with
SERIOUS_SHORTFALL = 0.24  # of a variance, as with effects of four rows. A 5% test then rejects 9%
TWO_STEP_SHARE = 0.12  # effects for each row
FAR_OUTSIDE = 0.25  # of the range of Y
FEW_VALUES = 200
ROWS_PER_VALUE = {False: 50, True: 10}  # if the curve is plain, and if it wiggles
# From the median to the 1st or 99th percentile, in interquartile ranges. The normal has 1.7,
# t(3) has 3.0 and the exponential 3.6.
LONG_TAIL = 2.75
COARSE = 30  # values; with no more, ties decide the interquartile range


def cautions(fit: Estimate) -> list[str]:
    checks = (
        _omitted,
        _few_units,
        _few_residuals,
        _irrelevant,
        _rank,
        _wild,
        _shared_values,
        _long_tails,
    )
    found = [note for check in checks for note in check(fit)]
    return [*fit.choice.warnings, *fit.solver_warnings, *found]


def _omitted(fit: Estimate) -> Iterator[str]:
    if omitted := [f"`{v.name}`" for v in fit.level.omitted_linear(fit.sample)]:
        yield (
            f"Left out {', '.join(omitted)}: collinear with the curve, earlier linear terms or "
            "the fixed effects."
        )


def _few_units(fit: Estimate) -> Iterator[str]:
    sample, vcov = fit.sample, fit.settings.vcov
    if sample.periods is not None:
        if vcov.lags and np.diff(np.sort(sample.periods)).min() > vcov.lags:
            yield (
                f"No two periods lie within {vcov.lags} lags, so HAC allows for no serial "
                "correlation. Number the periods 1, 2, 3, ..., or raise `lags`."
            )
        if sample.units < FEW_CLUSTERS[True]:
            yield (
                f"There are only {sample.units} periods, and HAC needs many. Bands cover less "
                "often than stated. In a short panel, cluster on the unit instead."
            )
    elif sample.clusterings and sample.units < FEW_CLUSTERS[bool(vcov.power)]:
        remedy = "Use finer clusters if the design allows, or treat the bands as rough."
        if not vcov.power:
            remedy = 'With one-way clusters, `vcov="HC3"` corrects most of that.'
        yield (
            f"There are only {sample.units} clusters. With so few, standard errors "
            f"are too small and bands cover less often than stated. {remedy}"
        )


def _few_residuals(fit: Estimate) -> Iterator[str]:
    sample, vcov = fit.sample, fit.settings.vcov
    if fit.settings.two_step and sample.effect_levels:
        if sum(sample.effect_levels) > TWO_STEP_SHARE * sample.nobs:
            yield (
                f'`absorb_method="two_step"` takes the {sum(sample.effect_levels):,} fixed effects '
                f"as known, though they rest on {sample.nobs:,} rows. Its standard errors are not "
                'valid with such small groups. Use `absorb_method="joint"`.'
            )
    elif missed := fit.shortfall(SERIOUS_SHORTFALL):
        remedy = 'Use `vcov="HC1"`, or cluster on the effects\' groups.'
        if sample.periods is not None:
            remedy = (
                "If those groups span periods far apart, cluster two ways: on them, and on time."
            )
        yield (
            f"The fixed effects and controls leave few rows for each parameter, and {vcov.kind} "
            f"does not allow for that. Variances may be {missed:.0%} too small, and bands then "
            f"cover less often than stated. {remedy}"
        )


def _irrelevant(fit: Estimate) -> Iterator[str]:
    omitted = {v.name for v in fit.level.omitted_linear(fit.sample)}
    for name, pvalue in fit.relevance.items():
        if name in omitted:
            continue
        if math.isnan(pvalue):
            yield (
                f"`{name}` is endogenous, as it stands left of `|` only, but every instrument is "
                f"also a regressor. Add an instrument for it, or add `{name}` on the right."
            )
        elif pvalue > LEVEL:
            yield (
                f"The instruments may be irrelevant: they do not predict `{name}` (first-stage "
                f"p = {pvalue:.2f}). The curve may not be identified, and then the bands are not "
                f"valid. If `{name}` is exogenous, put it on both sides."
            )


def _rank(fit: Estimate) -> Iterator[str]:
    is_tested = fit.sample.instruments is not None and fit.chosen >= 2
    if is_tested and (pvalue := fit.system.rank_pvalues[fit.chosen]) > LEVEL:
        yield (
            f"The chosen J = {fit.level.dim} fails its rank test (p = {pvalue:.2f}): the "
            "instruments may not move that many functions, so the curve's detail may be noise. "
            f'Compare with `selection="bayes"`, or with `nk.Lepski(max_dim={fit.level.dim})`.'
        )


def _wild(fit: Estimate) -> Iterator[str]:
    outcome, values = fit.sample.outcome, fit.predict(fit.grid, fit.whole_curve)
    margin = FAR_OUTSIDE * (outcome.maximum - outcome.minimum)
    if margin and max(outcome.minimum - values.min(), values.max() - outcome.maximum) > margin:
        yield (
            f"The curve runs from {values.min():.3g} to {values.max():.3g}, far outside the range "
            f"of `{outcome.name}`, {outcome.minimum:.3g} to {outcome.maximum:.3g}. The data may "
            "not support so flexible a curve: look at the plot, and try a smaller `dim`, a "
            "narrower `grid` or stronger instruments."
        )


def _shared_values(fit: Estimate) -> Iterator[str]:
    """Errors that rows with the same X share look like wiggles, so wiggles lower the bar."""
    sample = fit.sample
    wiggles = fit.settings.dim is None and fit.edf > 6**fit.curve.sieve.arity
    for variable in sample.smooth if not sample.clusterings else ():
        count = variable.distinct
        if count <= FEW_VALUES and sample.nobs >= ROWS_PER_VALUE[wiggles] * count:
            yield (
                f"`{variable.name}` takes only {count} values, each shared by about "
                f"{sample.nobs / count:,.0f} rows. If those rows share part of their error, the "
                "bands are too narrow: pass the grouping, or the variable itself, as `cluster`."
            )


def _long_tails(fit: Estimate) -> Iterator[str]:
    """The first sieves are then nearly polynomials over a long range, and a ladder stops early."""
    if fit.settings.dim is not None or fit.level.free is not None:
        return
    for variable, along in zip(fit.sample.smooth, fit.grid.T, strict=True):
        low, first, median, third, high = variable.quantile([0.01, 0.25, 0.5, 0.75, 0.99])
        tail = max(min(high, along.max()) - median, median - max(low, along.min()))
        if tail > LONG_TAIL * (third - first) and variable.distinct > COARSE:
            yield (
                f"`{variable.name}` is strongly skewed or heavy-tailed: its middle half spans "
                f"{third - first:.3g}, and a tail {tail:.3g}. Bands then cover too seldom. Fit in "
                '`np.log` or `np.arcsinh` of it, or use `selection="bayes"`.'
            )
