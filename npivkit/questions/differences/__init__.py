"""A uniform band for the difference of two groups' curves."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note, warn
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import remoteness
from npivkit.questions.band import Band, band_of_target
from npivkit.questions.differences.composition import warn_of_composition
from npivkit.questions.differences.joint import joint_law
from npivkit.questions.shared.points import band_points
from npivkit.questions.shared.targets import check_alpha

# Units needed for each function. A tensor product's corners rest on a small share of them.
UNITS_IN_A_SUM, UNITS_IN_A_PRODUCT, UNITS_UNDER_HC3 = 10, 100, 4


class NoisyDifference(Note):
    """A difference of groups is over several regressors, J is fixed, and a group has few rows or
    clusters for each function. The band covers less often than stated.

    Leave `dim` out.
    """

    code, severity = "noisy-difference", "caution"


def difference_band(
    models: Sequence[Model], labels: Sequence[Any], at: Any, target: Target, alpha: float
) -> Band:
    """The second model's target less the first's, where their regions overlap and at `at`."""
    fits, alpha = [model.fit for model in models], check_alpha(alpha)
    _require_one_scale(models[0])
    grid = _overlap(models, target, labels)
    points, targets = zip(*(_with_grid(model, grid, at, target) for model in models), strict=True)
    shown = slice(0 if at is None else len(grid), None)

    rows = []
    estimate, centre, allowance = np.zeros((3, len(points[0])))
    for sign, fit, x, own in zip((-1, 1), fits, points, targets, strict=True):
        basis = fit.curve.basis(x, own)
        estimate += sign * fit.in_units(basis @ fit.coef, target)
        centre += sign * fit.in_units(basis @ fit.curve.coef, target)
        rows.append(sign * fit.sample.unit * basis)
        allowance += _allowance(fit, rows[-1], target)
    gradient = np.hstack(rows)
    used = np.abs(gradient).max(axis=0) > 0
    se, z = bands.sup_quantile(gradient[:, used], *joint_law(models, used), alpha)
    if all(map(bands.is_a_line, fits)) and bands.is_one_number([gradient]):
        z = max(bands.pointwise_quantile(fit, alpha) for fit in fits)

    half_width = z * se + allowance
    ratio = np.divide(half_width, se, out=np.full(len(se), z), where=se > 0)
    bounds = bands.Bounds(
        x=points[0][shown],
        estimate=estimate[shown],
        se=se[shown],
        lower=(centre - half_width)[shown],
        upper=(centre + half_width)[shown],
        z=z,
        critical_value=ratio[shown] if allowance.any() else z,
    )
    given = attrs.evolve(target, has_linear=any(own.has_linear for own in targets))
    warn_of_composition(models, given, bounds)
    _warn_of_few_units(fits, target)
    return band_of_target(bounds, fits[0], target, alpha, "uniform")


def _allowance(fit: Estimate, rows: Array, target: Target) -> Array:
    """What a group's own band adds for bias, at the points that `rows` give."""
    se = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ fit.covariance, rows), 0.0))
    least = bands.bias_allowance(fit, target) if fit.choice.capped else 0.0
    allowance: Array = np.maximum(fit.choice.multiplier * fit.choice.theta * se, least)
    return allowance


def _warn_of_few_units(fits: Sequence[Estimate], target: Target) -> None:
    """A band over several regressors finds its noisiest error, and a fixed J has no allowance."""
    if len(target.axes) == 1 or fits[0].settings.dim is None:
        return
    for fit in fits:
        vcov, sieve = fit.settings.vcov, fit.level.sieve
        needed = UNITS_IN_A_SUM if sieve.arity == 1 else UNITS_IN_A_PRODUCT
        if vcov.kind == "HC3":
            needed = UNITS_UNDER_HC3
        functions = sieve.size - sieve.redundant - len(fit.sample.linear)
        if (units := vcov.units(fit.sample)) < needed * functions:
            note = NoisyDifference(
                f"A group has {functions} functions for the equivalent of {units:,.0f} "
                "independent units.",
                "The errors of a band over several regressors are then noisy, and it covers less "
                "often than stated.",
                "Leave `dim` out, so that the band has an allowance.",
            )
            warn(note)
            return


def _require_one_scale(model: Model) -> None:
    """A transform that learns from the sample puts each group on a scale of its own."""
    encoder = model.dataset.encoder
    codes = [(code,) for code in (encoder.layout.outcome, *encoder.layout.regressors.smooth_code)]
    remedy = "each group has it on another scale. Compute it as a column of all the rows first"
    model.dataset.points.require_row_by_row(codes, remedy)
    for (code,) in codes:
        if model.dataset.points.depends_on_sample((code,)):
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
