"""Warnings that two groups' curves are held at different things.

Each curve is at its own group's mean of the linear terms and of the fixed effects, and each
additive component is centred in its own group. Part of a difference may be no more than that.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from npivkit.engine.columns import block_size
from npivkit.engine.rows import Block
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.notes import Note, warn
from npivkit.procedures.bands import Bounds, grid_for
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.differences.controls import controls_gap

QUANTILES = (np.arange(1000) + 0.5) / 1000
SLOPES = "compare the slopes, with `deriv=1`"


class _Gap(NamedTuple):
    size: float | None  # None if the groups have too little in common to measure it
    cause: str
    remedy: str


class UnlikeGroups(Note):
    """Part of a difference between groups comes from their controls or fixed effects, which each
    group holds at its own values. It is not a difference between their curves.

    Compare slopes, or give the controls' values in `at`.
    """

    code, severity = "unlike-groups", "caution"


def warn_of_composition(models: Sequence[Model], target: Target, band: Bounds) -> None:
    """Warn of a gap that exceeds the band's standard error, or that decides if it holds zero."""
    if any(target.deriv):
        _warn_of_interactions(models, target)
        return

    def holds(value: float) -> bool:
        return bool(band.lower.max() <= value <= band.upper.min())

    gaps = list(_gaps(models[0], models[1], target))
    decides = holds(sum(gap.size or 0.0 for gap in gaps)) != holds(0.0)
    least = 0.0 if decides else float(np.median(band.se))
    for size, cause, remedy in gaps:
        if size is None:
            headline = f"Part of this difference may come from {cause}."
            why = "The groups have too few values in common to tell how much."
            warn(UnlikeGroups(headline, why, f"To compare like with like, {SLOPES}."))
        elif abs(size) > max(least, 1e-9 * models[0].fit.sample.unit):
            headline = f"About {size:.3g} of this difference comes from {cause}."
            warn(UnlikeGroups(headline, remedy=f"To compare like with like, {remedy}."))


def _gaps(first: Model, second: Model, target: Target) -> Iterator[_Gap]:
    layout = first.dataset.encoder.layout
    if target.component is not None:
        cause = "the centring of the component, which each group does in its own sample"
        yield _Gap(_centring_gap(first.fit, second.fit, target), cause, SLOPES)
        return
    if layout.regressors.linear and not target.has_linear:
        cause = "the groups' different means of the linear terms"
        remedy = "give those columns in `at`"
        if first.dataset.points.not_row_by_row(layout.regressors.linear):
            remedy = f"compute the terms as columns of all the rows, and {remedy}"
        yield _Gap(controls_gap(first, second), cause, remedy)
    if layout.absorb:
        names = ", ".join(f"`{layout.label(key)}`" for key in layout.absorb)
        cause = f"the groups' different mix of the effects of {names}"
        remedy = f"make them `controls` with `C(...)` and give a category in `at`, or {SLOPES}"
        yield _Gap(_effects_gap(first, second), cause, remedy)


def _warn_of_interactions(models: Sequence[Model], target: Target) -> None:
    """With `x:z` in the model, the curve's own slope is that at z = 0, or at the base category."""
    first = models[0].dataset
    moved = [axis for axis, order in zip(target.axes, target.deriv, strict=True) if order]
    if target.has_linear or not first.points.has_moving_terms(moved):
        return
    code = first.encoder.layout.regressors.linear
    names = [[variable.name for variable in model.fit.sample.typed_linear] for model in models]
    is_coded_alike = names[0] == names[1]
    if not is_coded_alike or first.points.depends_on_sample(code):
        headline = "The groups' slopes are held at different values of a linear term."
        cause = "That term holds this regressor, and each group centres or codes it in its own way."
        remedy = "To compare like with like, give the linear terms' columns in `at`."
        warn(UnlikeGroups(headline, cause, remedy))


def _effects_gap(first: Model, second: Model) -> float | None:
    """The mean of the first's effects less the second's, over the second's rows that both have.

    None if those are under half of its weight.
    """
    tables, encoders = [], (first.dataset.encoder, second.dataset.encoder)
    if encoders[0].layout.absorb != encoders[1].layout.absorb:
        return None
    for key, a, b in zip(
        encoders[0].layout.absorb, _effects(first.fit), _effects(second.fit), strict=True
    ):
        places = encoders[0].levels[key].get_indexer(encoders[1].levels[key])
        tables.append(np.where(places >= 0, a[places] - b, np.nan))
    sample = second.fit.sample
    total, weight = sample.rows.sum(partial(_sums, tables), block_size(len(tables)), "effects")
    return float(total / weight) if 2 * weight >= sample.nobs * sample.mean_weight else None


def _effects(fit: Estimate) -> list[Array]:
    """For each set, its fitted effects in the units of Y. Their sum averages zero."""
    moments = fit.system.moments
    assert moments.effects is not None
    effects = moments.effects @ fit.level.residual_combination(fit.curve.coef, moments)
    return np.split(effects * fit.sample.unit, np.cumsum(fit.sample.effect_levels)[:-1])


def _sums(tables: Sequence[Array], block: Block) -> Array:
    gaps = np.sum([table[codes] for table, codes in zip(tables, block.effects, strict=True)], 0)
    weights = np.ones(len(block)) if block.weights is None else block.weights
    known = np.isfinite(gaps)
    return np.array([weights[known] @ gaps[known], weights[known].sum()])


def _centring_gap(first: Estimate, second: Estimate, target: Target) -> float:
    """What the second group's way of centring would take from the difference of the components.

    Its functions are centred already, so that is the constant in a regression of the difference
    on them. Beyond the first group's support, the difference is taken to stay as at its edge.
    """
    if len(target.axes) == 1:
        points = second.sample.smooth[target.axes[0]].quantile(QUANTILES)[:, None]
    else:
        points = grid_for(second, target)
    shared = np.clip(points, *first.curve.sieve.support[list(target.axes)].T)
    difference = second.predict(shared, target) - first.predict(shared, target)
    columns = np.column_stack([np.ones(len(points)), second.curve.basis(points, target)])
    return float(np.linalg.lstsq(columns, difference, rcond=None)[0][0])
