"""A uniform band for the difference of two groups' curves."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.time import period_numbers
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, warn
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.grid import remoteness
from npivkit.questions.band import Band, band_of_target
from npivkit.questions.coefficients import linear_effects
from npivkit.questions.differences.joint import difference, shared_covariance
from npivkit.questions.points import band_points
from npivkit.questions.targets import check_alpha


def difference_band(
    models: Sequence[Model], labels: Sequence[Any], at: Any, target: Target, alpha: float
) -> Band:
    fits = [model.fit for model in models]
    _require_one_scale(models[0])
    grid = _overlap(models, target, labels)
    points, targets = zip(*(_with_grid(model, grid, at, target) for model in models), strict=True)
    bounds = difference(fits, points, targets, _shared(models), check_alpha(alpha))
    if target.has_level and not targets[0].has_linear:
        _warn_of_composition(models, float(np.median(bounds.se)))
    if at is not None:
        arrays = attrs.asdict(bounds, recurse=False, filter=lambda _, v: np.ndim(v) > 0)
        bounds = attrs.evolve(bounds, **{k: v[len(grid) :] for k, v in arrays.items()})
    return band_of_target(bounds, fits[0], target, alpha, "uniform")


def _require_one_scale(model: Model) -> None:
    """A transform that learns from the sample puts each group on a scale of its own."""
    encoder = model.dataset.encoder
    codes = [(code,) for code in (encoder.layout.outcome, *encoder.layout.regressors.smooth_code)]
    remedy = "each group has it on another scale. Compute it as a column of all the rows first"
    model.dataset.points.require_row_by_row(codes, remedy)
    for (code,) in codes:
        if any(getattr(encoder.steps[code,].spec, "transform_state", {}).values()):
            raise NpivError(f"`{encoder.layout.label(code)}` learns from the rows, so {remedy}.")


def _overlap(models: Sequence[Model], target: Target, labels: Sequence[Any]) -> Array:
    grids = [bands.grid_for(model.fit, target) for model in models]
    low, high = np.max([g.min(axis=0) for g in grids], 0), np.min([g.max(axis=0) for g in grids], 0)
    points: Array = np.unique(np.vstack(grids), axis=0)
    points = points[((points >= low) & (points <= high)).all(axis=1)]
    for fit in (model.fit for model in models if points.shape[1] > 1 and target.component is None):
        if len(points) and fit.settings.grid is None:
            points = points[remoteness(points, fit.sample, fit.system.levels[-1]) <= 1]
    if not len(points):
        ends = [np.round([g.min(axis=0), g.max(axis=0)], 4).squeeze().tolist() for g in grids]
        regions = " and ".join(
            f"{k!r} has {a} to {b}" for k, (a, b) in zip(labels, ends, strict=True)
        )
        raise NpivError(
            f"The groups' regions do not overlap: {regions}. Curves can be compared only where "
            "both have data. Compare their average slopes instead."
        )
    return np.asarray(points)


def _with_grid(model: Model, grid: Array, at: Any, target: Target) -> tuple[Array, Target]:
    if at is None:
        return grid, target
    remedy = "Use points inside the support of both groups."
    points, target = band_points(model, at, target, target.component is None, remedy)
    return bands.joined(model.fit, grid, points, target), target


def _shared(models: Sequence[Model]) -> Array | None:
    """The covariance that comes from clusters, or periods, with rows in both groups."""
    first, second = (model.dataset.encoder for model in models)
    keys, time = first.layout.clusterings, first.layout.time
    both = [first.levels[key].append(second.levels[key]).unique() for key in keys]
    if not time and all(
        len(u) == len(first.levels[k]) + len(second.levels[k])
        for u, k in zip(both, keys, strict=True)
    ):
        return None
    places = [
        [labels.get_indexer(encoder.levels[key]) for labels, key in zip(both, keys, strict=True)]
        for encoder in (first, second)
    ]
    periods = period_numbers(both[0], first.layout.label(time)) if time else None
    return shared_covariance([model.fit for model in models], places, periods)


def _warn_of_composition(models: Sequence[Model], se: float) -> None:
    """Part of a gap between curves may be a gap between the groups' controls."""
    means = [
        dict(zip((v.name for v in m.fit.sample.linear), m.fit.curve.stated_means, strict=True))
        for m in models
    ]
    effects = linear_effects(models[0].fit)
    gap = sum(e.estimate * (means[1].get(k, 0.0) - means[0][k]) for k, e in effects.items())
    if abs(gap) > 3 * se:
        warn(
            f"About {gap:.3g} of this difference comes from the groups' different means of the "
            "linear terms. To compare like with like, give those columns in `at`."
        )
