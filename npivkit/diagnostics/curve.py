"""Warnings about a fit. Each names what was seen, and the remedy."""

from collections.abc import Iterator

from npivkit.diagnostics.instruments import instrument_cautions
from npivkit.diagnostics.remedies import listed, or_bayes
from npivkit.diagnostics.residuals import heavy_errors, shared_errors
from npivkit.diagnostics.variance import few_units, many_lags, rare_terms
from npivkit.methods.control_function.notes import doubtful_assumption, empty_band
from npivkit.procedures.estimate import Estimate

LEVEL = 0.05  # of the rank test
SERIOUS_SHORTFALL = 0.24  # of a variance, as with effects of four rows. A 5% test then rejects 9%
TWO_STEP_SHARE = 0.12  # effects for each row
FAR_OUTSIDE = 0.25  # of the range of Y
# From the median to the 1st or 99th percentile, in interquartile ranges. The normal has 1.7,
# t(3) has 3.0 and the exponential 3.6.
LONG_TAIL = 2.75
COARSE = 30  # values; with no more, ties decide the interquartile range


def cautions(fit: Estimate) -> list[str]:
    checks = (
        _omitted,
        few_units,
        many_lags,
        rare_terms,
        _few_residuals,
        instrument_cautions,
        doubtful_assumption,
        _rank,
        _not_told_apart,
        _wild,
        empty_band,
        shared_errors,
        heavy_errors,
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
        elif sample.places:
            remedy = "If those groups span places far apart, cluster on larger regions instead."
        yield (
            f"The fixed effects and controls leave few rows for each parameter, and {vcov.kind} "
            f"does not allow for that. Variances may be {missed:.0%} too small, and bands then "
            f"cover less often than stated. {remedy}"
        )


def _rank(fit: Estimate) -> Iterator[str]:
    is_tested = fit.sample.instruments is not None and fit.chosen >= 2
    if is_tested and (pvalue := fit.system.rank_pvalues[fit.chosen]) > LEVEL:
        yield (
            f"The chosen J = {fit.level.dim} fails its rank test (p = {pvalue:.2f}): the "
            "instruments may not move that many functions, so the curve's detail may be noise. "
            f"Compare with `{_smaller(fit)}`{or_bayes(fit)}"
        )


def _not_told_apart(fit: Estimate) -> Iterator[str]:
    """Each regressor's F can be large, though the instruments move them all in step."""
    is_tested = fit.settings.method == "linear" and len(fit.sample.endogenous) > 1
    if is_tested and (pvalue := fit.system.rank_pvalues[0]) > LEVEL:
        yield (
            f"The instruments may not tell {listed(fit.sample.endogenous)} apart (rank test "
            f"p = {pvalue:.2f}), whatever each one's F. The slopes may not be identified. Each "
            "needs an instrument that moves it differently from the others."
        )


def _wild(fit: Estimate) -> Iterator[str]:
    outcome, values = fit.sample.outcome, fit.predict(fit.grid, fit.whole_curve)
    margin = FAR_OUTSIDE * (outcome.maximum - outcome.minimum)
    if margin and max(outcome.minimum - values.min(), values.max() - outcome.maximum) > margin:
        yield (
            f"The curve runs from {values.min():.3g} to {values.max():.3g}, far outside the range "
            f"of `{outcome.name}`, {outcome.minimum:.3g} to {outcome.maximum:.3g}. {_tamer(fit)}"
        )


def _tamer(fit: Estimate) -> str:
    """The remedies for a wild curve that this fit has."""
    if fit.settings.method == "linear":
        return "Look for a weak first stage, or for wild values."
    remedies = []
    if fit.settings.dim is not None and fit.level.sieve.resolution > 1:
        remedies.append("a smaller `dim`")
    elif fit.chosen:
        remedies.append(f"`{_smaller(fit)}`")
    remedies += ["a narrower `grid`", 'a line, with `method="linear"`']
    return (
        "The data may not support so flexible a curve. Look at the plot, and try "
        f"{', '.join(remedies[:-1])} or {remedies[-1]}."
    )


def _smaller(fit: Estimate) -> str:
    """The option that keeps J below the chosen one. In IV, the largest candidate is never taken."""
    largest = fit.chosen if fit.sample.instruments else fit.chosen - 1
    return f"selection=nk.Lepski(max_dim={fit.system.levels[largest].dim})"


def _long_tails(fit: Estimate) -> Iterator[str]:
    """The first sieves are then nearly polynomials over a long range, and a ladder stops early."""
    if (
        fit.settings.dim is not None
        or fit.level.free is not None
        or fit.settings.method == "linear"
    ):
        return
    for variable, along in zip(fit.sample.smooth, fit.grid.T, strict=True):
        low, first, median, third, high = variable.quantile([0.01, 0.25, 0.5, 0.75, 0.99])
        tail = max(min(high, along.max()) - median, median - max(low, along.min()))
        if tail > LONG_TAIL * (third - first) and variable.distinct > COARSE:
            transform = "log" if variable.minimum > 0 else "arcsinh"
            yield (
                f"`{variable.name}` is strongly skewed or heavy-tailed: its middle half spans "
                f"{third - first:.3g}, and a tail {tail:.3g}. Bands then cover too seldom. Fit in "
                f"`np.{transform}({variable.name})`{or_bayes(fit)}"
            )
