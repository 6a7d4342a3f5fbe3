"""The figures of a fit: the curve with its derivative, and what may be drawn beside them."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from npivkit.drawing import (
    axes_for,
    closing_on_failure,
    draw_band,
    draw_density,
    frame_on,
    label_axes,
    legend,
    limits_in_use,
    mark,
    plain,
)
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.rule import Rule
from npivkit.methods import method_of
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.band import Band, make_band
from npivkit.questions.residuals import residual_sample
from npivkit.questions.shared import refits
from npivkit.questions.shared.reference import relative_to, require_supported
from npivkit.questions.shared.targets import describe, slopes, title
from npivkit.report.plots.views import Line, View, views_of
from npivkit.report.rows import along

DATA_POINTS = 2_000


@attrs.frozen
class Overlays:
    """What `Result.plot` may add."""

    data: bool
    linear_iv: bool
    regression: bool
    compare: str | Rule | None
    rug: bool
    histogram: bool


@closing_on_failure()
def plot_result(
    model: Model,
    ax: Any,
    alpha: float,
    kind: str,
    overlays: Overlays,
    reference: Array | None = None,
) -> Any:
    fit, views, lines = model.fit, views_of(model.fit, reference), []
    rival = None if overlays.compare is None else refits.under_rule(model, overlays.compare)
    if overlays.linear_iv:
        name = "Linear fit" if fit.sample.instruments is None else "Linear IV"
        lines.append((name, ":", refits.linear_iv(model)))
    if overlays.regression:
        lines.append(("Regression, ignoring endogeneity", "--", refits.regression(model)))
    if reference is not None:
        for name, _, other in lines:
            remedy = f'That is the support of "{name}". Leave it out, or move `reference`.'
            require_supported(other, reference, other.whole_curve.axes, remedy)
    scatter = residual_sample(fit, DATA_POINTS) if overlays.data else None

    ax, panels = _panels(ax, fit, views)
    for panel, view, target in panels:
        kept = limits_in_use(panel)
        if rival:
            named = [(_rule_name(one), one, view.lines_for(target)[0]) for one in (fit, rival)]
            first, second = _draw_fits(panel, named, view.position, target, alpha, kind)
            drawn, others = [first], [second[1].lower, second[1].upper]
        else:
            drawn, others = _draw_lines(panel, fit, view, target, alpha, kind), []
        for name, style, other in lines:
            x, values = _comparison(other, fit, view, target)
            panel.plot(x, values, style, color="0.15", lw=1.3, label=name, zorder=2.5)
            others.append(values)
        if target == view.target:
            others += [_draw_data(panel, fit, view, *scatter)] if scatter else []
            variable = fit.sample.smooth[view.axis]
            draw_density(panel, variable, drawn[0][0], overlays.rug, overlays.histogram)
        frame_on(panel, drawn, others, kept)
        if target == view.target:
            legend(panel)
    return mark(ax, model.doubts)


@closing_on_failure()
def plot_together(
    fits: Mapping[str, Estimate], ax: Any, alpha: float, kind: str, reference: Array | None = None
) -> Any:
    """`reference` has a value for each smooth regressor, inside every fit's support."""
    views = {name: views_of(fit, reference) for name, fit in fits.items()}
    first = next(iter(fits))
    ax, panels = _panels(ax, fits[first], views[first])
    for panel, view, target in panels:
        row, kept = views[first].index(view), limits_in_use(panel)
        named = [(name, fit, views[name][row].lines_for(target)[0]) for name, fit in fits.items()]
        frame_on(panel, _draw_fits(panel, named, view.position, target, alpha, kind), [], kept)
        if target == view.target:
            legend(panel)
    return ax


def _panels(
    ax: Any, fit: Estimate, views: list[View]
) -> tuple[Any, list[tuple[Any, View, Target]]]:
    """The axes to hand back, and each labelled panel: the curve, and beside it the slope."""
    ax, grid = axes_for(ax, len(views), 1 + (fit.curve.sieve.max_deriv >= 1), fewest_columns=1)
    panels = [
        (panel, view, target)
        for view, row in zip(views, grid, strict=True)
        for panel, target in zip(
            row, (view.target, slopes(view.target)[view.position]), strict=False
        )
    ]
    for panel, view, target in panels:
        label_axes(panel, along(fit, view.axis), describe(fit, target))
    return ax, panels


def _draw_lines(
    panel: Any, fit: Estimate, view: View, target: Target, alpha: float, kind: str
) -> list[tuple[Array, Band]]:
    """One band over all the view's lines, so that they hold together."""
    lines = view.lines_for(target)
    band = make_band(fit, np.vstack([line.points for line in lines]), target, alpha, kind)
    drawn, stretches = [], consecutive(len(line.points) for line in lines)
    for line, rows in zip(lines, stretches, strict=True):
        part = attrs.evolve(
            band, estimate=band.estimate[rows], lower=band.lower[rows], upper=band.upper[rows]
        )
        name = f"At {plain(line.note)}" if line.note else "Estimate"
        shade = title(alpha, kind) if line is lines[-1] else None
        draw_band(panel, line.points[:, view.position], part, name, shade)
        drawn.append((line.points[:, view.position], part))
    return drawn


def _rule_name(fit: Estimate) -> str:
    if not method_of(fit).fits_curve:
        return "Line"
    size = f"J = {fit.level.dim}" if fit.choice.edf is None else f"{fit.edf:.1f} parameters"
    return f"{type(fit.settings.rule).__name__}, {size}"


def _draw_fits(
    panel: Any,
    named: list[tuple[str, Estimate, Line]],
    position: int,
    target: Target,
    alpha: float,
    kind: str,
) -> list[tuple[Array, Band]]:
    drawn = []
    for name, fit, line in named:
        x, band = line.points[:, position], make_band(fit, line.points, target, alpha, kind)
        label = plain(f"{name}, at {line.note}" if line.note else name)
        draw_band(panel, x, band, label, None)
        drawn.append((x, band))
    panel.set_title(f"{title(alpha, kind)}s", fontsize="small", loc="left")
    return drawn


def _comparison(other: Estimate, fit: Estimate, view: View, target: Target) -> tuple[Array, Array]:
    """Another fit along the view's central line. Its components need not be the same."""
    line = view.lines[0].points
    support = other.curve.sieve.domain
    means = np.array([variable.mean for variable in fit.sample.smooth])
    points = np.tile(means, (len(line), 1))
    points[:, target.axes] = line
    points = points[((points >= support[:, 0]) & (points <= support[:, 1])).all(axis=1)]
    if target.component is not None and other.curve.sieve.components == fit.curve.sieve.components:
        return points[:, view.axis], other.predict(points[:, target.axes], target)
    whole = target.of_whole_curve(points.shape[1])
    if target.reference is not None:
        origin = means.copy()
        origin[list(target.axes)] = target.reference
        whole = relative_to(whole, origin)
    values = other.predict(points, whole)
    if whole.has_level and not target.has_level:  # a component is centred
        values -= fit.sample.outcome.mean
    return points[:, view.axis], values


def _draw_data(panel: Any, fit: Estimate, view: View, x: Array, residuals: Array) -> Array:
    line = view.lines[0].points
    own = x[:, view.axis]
    shown = (own >= line[0, view.position]) & (own <= line[-1, view.position])
    points = np.tile(line[0], (int(shown.sum()), 1))
    points[:, view.position] = own[shown]
    values = fit.predict(points, view.target) + residuals[shown]
    panel.scatter(own[shown], values, s=5, color="0.55", alpha=0.4, lw=0, zorder=0, rasterized=True)
    return np.asarray(values)
