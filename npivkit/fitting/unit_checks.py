"""Warnings that a variance rests on too few clusters or periods."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.sample import Block, Sample
from npivkit.fitting.advice import FEW_CLUSTERS, listed
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.procedures.estimate import Estimate

# Lags, as a share of the time spanned. HAC misses about that share of a variance.
MANY_LAGS = 0.2
RARE = 4  # clusters or periods


def few_units(fit: Estimate) -> Iterator[str]:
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
        if not vcov.power and len(sample.clusterings) == 1:
            share = "most" if sample.units >= FEW_CLUSTERS[True] else "part"
            remedy = f'`vcov="HC3"` corrects {share} of that.'
        yield (
            f"There are only {sample.units} clusters. With so few, standard errors "
            f"are too small and bands cover less often than stated. {remedy}"
        )


def many_lags(fit: Estimate) -> Iterator[str]:
    periods, lags = fit.sample.periods, fit.settings.vcov.lags
    if periods is not None and lags > max(MANY_LAGS * (span := int(np.ptp(periods)) + 1), 2):
        yield (
            f"`lags={lags}` is large beside the {span:,} periods that the sample spans. Scores sum "
            "to zero over the whole sample, so the variance falls towards zero as the lags grow. "
            f"Use at most {int(MANY_LAGS * span):,} lags; or, in a panel, cluster on the unit."
        )


def rare_terms(fit: Estimate) -> Iterator[str]:
    """A term that lives in a few clusters fits their residuals, and its scores there sum to zero.

    A category of many levels is passed over. Its dummies often do, and their errors are not read.
    """
    sample, omitted = fit.sample.as_typed, fit.level.omitted_linear(fit.sample)
    ways = [sizes for sizes in sample.clusterings[:2] if len(sizes) > 2 * RARE]
    if not ways or len(ways) < len(sample.clusterings[:2]):
        return
    passed_over = {*sample.dummies, *(variable.column for variable in omitted)}
    variables = {v.column: v for v in (*sample.regressors, *sample.excluded)}
    suspects = [
        (variable, base)
        for column, variable in variables.items()
        for base in {variable.minimum, variable.maximum, 0.0}
        if column not in passed_over and _may_be_rare(variable, base, sample)
    ]
    if not suspects:
        return
    count = partial(_rows_off_base, suspects, [len(sizes) for sizes in ways])
    found = sample.rows.sum(count, block_size(len(suspects)), "groups")
    fewest = np.min([np.count_nonzero(rows, axis=1) for rows in found], axis=0)
    rare = {v.column: v for (v, _), own in zip(suspects, fewest, strict=True) if own <= RARE}
    if rare:
        units = "clusters" if sample.periods is None else "periods"
        yield (
            f"{listed(list(rare.values()))}: each varies in {RARE} {units} or fewer, too few for "
            f"{'a clustered' if sample.periods is None else 'a HAC'} variance. Any standard error "
            "that rests on such a term is far too small, and its p-value means nothing. Do not "
            "report them; or use a variance in whose groups the term occurs often."
        )


def _may_be_rare(variable: Variable, base: float, sample: Sample) -> bool:
    """Whether it could equal `base` outside a few clusters. Its moments often rule that out."""
    if not variable.scale or not variable.minimum <= base <= variable.maximum:
        return False
    square = variable.scale**2 + (variable.mean - base) ** 2
    reach = max(variable.maximum - base, base - variable.minimum)
    least_share = max((variable.mean - base) ** 2 / square, square / reach**2)
    largest = max(np.sort(sizes)[-RARE:].sum() for sizes in sample.clusterings[:2]) / sample.nobs
    return bool(sample.mean_weight != 1 or least_share <= 1.001 * largest)


def _rows_off_base(
    suspects: Sequence[tuple[Variable, float]], counts: Sequence[int], block: Block
) -> tuple[Array, ...]:
    """For each clustering, (suspects, clusters): whether the variable is off its base there."""
    found = [np.zeros((len(suspects), count), bool) for count in counts]
    for j, (variable, base) in enumerate(suspects):
        is_off = block.column(variable.column) != base
        for marks, codes in zip(found, block.clusters, strict=False):
            marks[j, codes[is_off]] = True
    return tuple(found)
