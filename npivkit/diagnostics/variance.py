"""Checks that a variance rests on enough clusters, periods, places and residuals."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.text.lists import listed

# Lags, as a share of the time spanned. HAC misses about that share of a variance.
MANY_LAGS = 0.2
RARE = 4  # rows, clusters or periods
COARSE = 30  # values
FEW_CLUSTERS = {False: 50, True: 20}  # without HC2 or HC3, and with
SERIOUS_SHORTFALL = 0.24  # of a variance, as with effects of four rows. A 5% test then rejects 9%
TWO_STEP_SHARE = 0.12  # effects for each row


class FewClusters(Note):
    """The variance rests on under 50 clusters or independent places, or under 20 periods. Under HC2
    and HC3 the limit is 20 clusters. Standard errors are then too small.

    With clusters, use `vcov="HC3"`, or finer ones if the design allows. In a short panel, cluster
    on the unit. Otherwise call the bands rough.
    """

    code, severity = "few-clusters", "caution"


class NoUsableVariance(Note):
    """The variance rests on four clusters, periods or independent places, or fewer; or HAC's lags
    cover over half of the time spanned. A 95% interval can then miss a third of the time.

    Use finer clusters, a shorter cutoff or fewer lags, if the design allows. Otherwise report the
    estimate without its errors.
    """

    code, severity = "no-usable-variance", "unreliable"


class NoNeighbours(Note):
    """No two periods lie within HAC's lags, or no two places within Conley's cutoff. The errors are
    then just clustered by period or by place.

    Raise `lags` or `cutoff`. Check that periods are numbered in steps of one.
    """

    code, severity = "no-neighbours", "caution"


class ManyLags(Note):
    """HAC's lags are over a fifth of the time that the sample spans. It misses about that share of
    the variance.

    Use fewer lags. In a panel, cluster on the unit.
    """

    code, severity = "many-lags", "caution"


class RareTerm(Note):
    """A linear term, or one of several instruments, varies in only four clusters or periods, or
    fewer. A standard error that rests on it is far too small.

    Do not report that term's standard error or p-value.
    """

    code, severity = "rare-term", "caution"


class RareTreatment(Note):
    """The curve's own regressor, or every one of its instruments, varies in only four rows,
    clusters or periods, or fewer, as when one state is treated. The band is far too narrow.

    Use a variance in whose groups that variable varies often, if the design allows one.
    """

    code, severity = "rare-treatment", "unreliable"


class FewResiduals(Note):
    """Fixed effects and controls use up so many rows that HC0, HAC or Conley misses a quarter of
    the variance or more.

    Use `vcov="HC1"`, or clusters that hold the effects' groups.
    """

    code, severity = "few-residuals", "caution"


class TwoStepEffects(Note):
    """`absorb_method="two_step"` takes the fixed effects as known, and their groups are too small
    for that. Its standard errors are not valid.

    Use `absorb_method="joint"`, the default.
    """

    code, severity = "two-step-effects", "unreliable"


def few_units(fit: Estimate) -> Iterator[Note]:
    sample, vcov = fit.sample, fit.settings.vcov
    few = NoUsableVariance if sample.units <= RARE else FewClusters
    if sample.periods is not None:
        if vcov.lags and np.diff(np.sort(sample.periods)).min() > vcov.lags:
            yield NoNeighbours(
                f"No two periods lie within {vcov.lags} lags, so HAC allows for no serial "
                "correlation.",
                remedy="Number the periods 1, 2, 3, ..., or raise `lags`.",
            )
        if sample.units < FEW_CLUSTERS[True]:
            yield few(
                f"There are only {sample.units} periods, and HAC needs many.",
                "Bands cover less often than stated.",
                "In a short panel, cluster on the unit instead.",
            )
    elif sample.places:
        if not sample.places.neighbours:
            yield NoNeighbours(
                f"No two places lie within `cutoff={sample.places.cutoff:g}` kilometres.",
                "These errors are just clustered by place.",
                "Raise the cutoff to allow for spatial correlation.",
            )
        if (units := vcov.units(sample)) < FEW_CLUSTERS[False]:
            yield (NoUsableVariance if units <= RARE else FewClusters)(
                f"At `cutoff={sample.places.cutoff:g}`, the {sample.units:,} places are worth only "
                f"about {units:.2g} independent ones.",
                "Standard errors are then too small, and bands cover less often than stated.",
                "Treat them as rough. A longer cutoff makes that worse.",
            )
    elif sample.clusterings and sample.units < FEW_CLUSTERS[bool(vcov.power)]:
        remedy = "Use finer clusters if the design allows, or treat the bands as rough."
        if not vcov.power and len(sample.clusterings) == 1:
            share = "most" if sample.units >= FEW_CLUSTERS[True] else "part"
            remedy = f'`vcov="HC3"` corrects {share} of that.'
        yield few(
            f"There are only {sample.units} clusters, so standard errors are too small.",
            "Bands cover less often than stated.",
            remedy,
        )


def many_lags(fit: Estimate) -> Iterator[Note]:
    periods, lags = fit.sample.periods, fit.settings.vcov.lags
    if periods is not None and lags > max(MANY_LAGS * (span := int(np.ptp(periods)) + 1), 2):
        yield (NoUsableVariance if 2 * lags > span else ManyLags)(
            f"`lags={lags}` is large beside the {span:,} periods that the sample spans.",
            "Scores sum to zero over the whole sample, so the variance falls towards zero as the "
            "lags grow.",
            f"Use at most {int(MANY_LAGS * span):,} lags; or, in a panel, cluster on the unit.",
        )


def few_residuals(fit: Estimate) -> Iterator[Note]:
    sample, vcov = fit.sample, fit.settings.vcov
    if fit.settings.two_step and sample.effect_levels:
        if sum(sample.effect_levels) > TWO_STEP_SHARE * sample.nobs:
            yield TwoStepEffects(
                'The standard errors of `absorb_method="two_step"` are not valid in small groups.',
                f"It takes the {sum(sample.effect_levels):,} fixed effects as known, though they "
                f"rest on {sample.nobs:,} rows.",
                'Use `absorb_method="joint"`.',
            )
    elif missed := fit.shortfall(SERIOUS_SHORTFALL):
        remedy = 'Use `vcov="HC1"`, or cluster on the effects\' groups.'
        if sample.periods is not None:
            remedy = (
                "If those groups span periods far apart, cluster two ways: on them, and on time."
            )
        elif sample.places:
            remedy = "If those groups span places far apart, cluster on larger regions instead."
        yield FewResiduals(
            f"Variances may be {missed:.0%} too small, and bands then cover too seldom.",
            f"The fixed effects and controls leave few rows for each parameter, and {vcov.kind} "
            "does not allow for that.",
            remedy,
        )


def rare_terms(fit: Estimate) -> Iterator[Note]:
    """A term that lives in a few clusters fits their residuals, and its scores there sum to zero.

    A category of many levels is passed over. Its dummies often do, and their errors are not read.
    """
    sample, omitted = fit.sample.as_typed, fit.level.omitted_linear(fit.sample)
    if sample.units <= 2 * RARE:
        return
    bends = sample.linear[len(sample.typed_linear) :]
    passed_over = {*sample.dummies, *(variable.column for variable in (*omitted, *bends))}
    main = [v for v in sample.terms if not v.linear or v in sample.endogenous]
    # A control that marks a row or two is common, and nobody reads its error.
    checked = [*(sample.terms if sample.clusterings else main), *sample.excluded]
    is_line = not method_of(fit).fits_curve
    suspects = [
        variable
        for column, variable in {v.column: v for v in checked}.items()
        if column not in passed_over and variable.scale and _is_suspect(variable, sample, is_line)
    ]
    if not suspects:
        return
    units = _effective_units(suspects, fit)
    rare = [v for v, own in zip(suspects, units, strict=True) if 0 < own < RARE + 1]
    columns, excluded = {v.column for v in rare}, {v.column for v in sample.excluded}
    is_main = any(v.column in columns for v in main) or (excluded and excluded <= columns)
    if is_main or (rare and sample.clusterings):
        what = f"{sample.unit_name}s"
        kind = {"clusters": "clustered", "rows": "robust"}.get(what, fit.settings.vcov.kind)
        other = (
            "; or use a variance in whose groups the term varies often" if what != "rows" else ""
        )
        yield (RareTreatment if is_main else RareTerm)(
            f"Nearly all the variation of {listed(rare)} lies in {RARE} {what} or fewer.",
            f"That is too few for a {kind} variance. A standard error that rests on it is far too "
            "small, and its p-value means nothing.",
            f"Do not report them{other}.",
        )


def _is_suspect(variable: Variable, sample: Sample, is_line: bool) -> bool:
    """Whether it is worth a pass. A curve's splines are not swayed by a few far values."""
    is_coarse = variable.linear or is_line or variable.distinct <= COARSE
    if sample.effect_levels and sample.clusterings and is_coarse and not variable.linear:
        return True  # it may vary much between the groups, and within only a few
    if not sample.clusterings and not is_coarse:
        return False
    return _may_be_rare(variable, sample)


def _effective_units(variables: Sequence[Variable], fit: Estimate) -> Array:
    """As `Sample.effective_units`, with each unit's part in a variable's variation: one pass."""
    sample = fit.sample.as_typed
    counts = [len(sizes) for sizes in sample.clusterings[:2]]
    squares = partial(_squares, variables, _effects(variables, fit), counts)
    found = sample.rows.sum(squares, block_size(len(variables)), "groups")
    pairs = [(own.sum(1), (own**2).sum(1)) for own in found] if counts else [found]
    # What the effects absorb leaves only rounding, and has no units at all.
    ratios = [np.where(a > 1e-12 * sample.nobs, a**2 / np.maximum(b, 1e-300), 0) for a, b in pairs]
    units: Array = np.min(ratios, axis=0)
    return units


def _may_be_rare(variable: Variable, sample: Sample) -> bool:
    """A dummy, or a term that could equal some base outside a few clusters.

    With d its distance from that base, d is zero outside a share p of the rows. So E[d]^2 is at
    most p E[d^2], and E[d^2] is at most p max(d)^2, which often rules out a small p.
    """
    if variable.is_binary and (sample.clusterings or sample.effect_levels):
        return True
    most = (np.sort(sizes)[-RARE:].sum() for sizes in sample.clusterings[:2])
    largest = max(most, default=RARE + 1) / sample.nobs
    for base in (
        variable.minimum,
        variable.maximum,
        np.clip(0, variable.minimum, variable.maximum),
    ):
        square = variable.scale**2 + (variable.mean - base) ** 2
        reach = max(variable.maximum - base, base - variable.minimum)
        if max((variable.mean - base) ** 2 / square, square / reach**2) <= largest:
            return True
    return False


def _effects(variables: Sequence[Variable], fit: Estimate) -> list[Array]:
    """For each set of fixed effects, the (levels, variables) effects, where those are known."""
    moments, levels = fit.system.moments, fit.sample.effect_levels
    effects = np.zeros((sum(levels), len(variables)))
    columns = moments.columns
    linear = {variable.column for variable in columns.linear.numbers}
    # The last of a variable's plain columns is the one that is not clipped.
    plain = {v.column: j for j, v in enumerate(columns.plain, columns.outcome)}
    for j, variable in enumerate(variables):
        if not moments.dummies or moments.effects is None:
            break
        if variable.column in linear:
            effects[:, j] = moments.effects @ columns.linear_terms([variable])[:, 0]
        elif variable.column in plain:
            effects[:, j] = moments.effects[:, plain[variable.column]] * variable.scale
    return [effects[own] for own in consecutive(levels)]


def _squares(
    variables: Sequence[Variable], effects: Sequence[Array], counts: Sequence[int], block: Block
) -> tuple[Array, ...]:
    """For each clustering, the (variables, clusters) sums of squares, net of means and effects.

    With no clustering, the (variables,) sums of squares and of fourth powers.
    """
    net = block.take(variables) - [variable.mean for variable in variables]
    for codes, own in zip(block.effects, effects, strict=True):
        net -= own[codes]
    squares = (net / [variable.scale for variable in variables]).T ** 2
    if not counts:
        return squares.sum(axis=1), (squares**2).sum(axis=1)
    pairs = zip(block.clusters, counts, strict=False)
    return tuple(np.array([np.bincount(c, one, count) for one in squares]) for c, count in pairs)
