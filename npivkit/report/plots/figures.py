"""The figures of a fit: the curve with its derivative, and why J was chosen."""

from itertools import cycle, islice
from typing import Any

import attrs
import numpy as np

from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.rule import Evidence, Rule
from npivkit.model import comparisons
from npivkit.model.run import Model
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.grid import remoteness
from npivkit.procedures.inference import bands, functionals
from npivkit.report.band import make_band
from npivkit.report.drawing import (
    COLOURS,
    axes_for,
    closing_on_failure,
    draw_band,
    label_axes,
    legend,
    plain,
)
from npivkit.report.targets import curve_targets, describe, slopes, title

DATA_POINTS = 2_000
SLICE_POINTS = 100


@attrs.frozen(eq=False)
class Line:
    """Points along one regressor, with any others that the target depends on held fixed."""

    points: Array
    note: str | None = None


@attrs.frozen(eq=False)
class View:
    """A row of the figure: a target seen along one regressor. Its first line is the central one."""

    target: Target
    position: int  # of that regressor among the target's
    lines: list[Line]

    @property
    def axis(self) -> int:
        return self.target.axes[self.position]


@closing_on_failure()
def plot_result(
    model: Model,
    ax: Any,
    alpha: float,
    kind: str,
    data: bool,
    linear_iv: bool,
    regression: bool,
    compare: str | Rule | None,
) -> Any:
    fit, views = model.fit, _views(model.fit)
    rival = None if compare is None else comparisons.under_rule(model, compare)
    if rival:
        views = [attrs.evolve(view, lines=view.lines[:1]) for view in views]
    overlays = []
    if linear_iv:
        name = "Linear fit" if fit.sample.instruments is None else "Linear IV"
        overlays.append((name, ":", comparisons.linear_iv(model)))
    if regression:
        overlays.append(("Regression, ignoring endogeneity", "--", comparisons.regression(model)))
    scatter = functionals.residual_sample(fit, DATA_POINTS) if data else None

    ax, grid = axes_for(ax, len(views), 1 + (fit.curve.sieve.max_deriv >= 1), fewest_columns=1)
    for view, row in zip(views, grid, strict=True):
        for panel, target in zip(
            row, (view.target, slopes(view.target)[view.position]), strict=False
        ):
            if rival:
                _draw_rules(panel, [fit, rival], view, target, alpha, kind)
            else:
                _draw_lines(panel, fit, view, target, alpha, kind)
            for name, style, other in overlays:
                x, values = _comparison(other, fit, view, target)
                panel.plot(x, values, style, color="0.15", lw=1.3, label=name, zorder=2.5)
            label_axes(panel, fit.sample.smooth[view.axis].name, describe(fit, target))
        if scatter:
            _draw_data(row[0], fit, view, *scatter)
        legend(row[0])
    return ax


@closing_on_failure()
def plot_selection(fit: Estimate, evidence: Evidence, ax: Any) -> Any:
    views = _views(fit)
    ax, grid = axes_for(ax, 1, len(views) + 1)
    *curve_panels, statistics = grid[0]
    rivals = [(f"J = {c.sieve.dim}", c) for c in fit.curves.candidates if c is not fit.curve]
    rivals += [(name, attrs.evolve(fit.curve, coef=c)) for name, c in evidence.curves.items()]
    colours = list(islice(cycle(COLOURS[1:]), len(rivals)))
    name = f"J = {fit.level.dim}, chosen" if evidence.options is None else "Estimate"
    for view, panel in zip(views, curve_panels, strict=True):
        points = view.lines[0].points
        band = make_band(fit, points, view.target, 0.05, "uniform")
        x = points[:, view.position]
        draw_band(panel, x, band, COLOURS[0], name, None)
        for (label, curve), colour in zip(rivals, colours, strict=True):
            values = fit.in_units(curve.basis(points, view.target) @ curve.coef, view.target)
            panel.plot(x, values, color=colour, lw=0.9, label=label)
        # The largest candidates can swing far enough to flatten the rest.
        low, high = band.lower.min(), band.upper.max()
        if high > low:
            panel.set_ylim(low - (high - low) / 4, high + (high - low) / 2)
        label_axes(panel, fit.sample.smooth[view.axis].name, band.label)
    curve_panels[0].legend(frameon=False, fontsize="small", ncols=3, loc="upper center")
    colours.insert(fit.chosen, COLOURS[0])
    _draw_evidence(statistics, fit, evidence, colours)
    return ax


def _draw_evidence(panel: Any, fit: Estimate, evidence: Evidence, colours: list[str]) -> None:
    if evidence.options is None:
        dims = [str(level.dim) for level in fit.system.levels[: len(evidence.values)]]
        panel.bar(dims, evidence.values, color=colours[: len(dims)])
    else:
        panel.fill_between(evidence.options, evidence.values, color=COLOURS[0], alpha=0.5, lw=0)
    if evidence.threshold is not None:
        panel.axhline(
            evidence.threshold, color="0.15", ls="--", lw=1.2, label=evidence.threshold_name
        )
        legend(panel)
    panel.margins(y=0.2)
    label_axes(panel, evidence.option_name, evidence.name)


def _views(fit: Estimate) -> list[View]:
    return [View(t, j, _lines(fit, t, j)) for t in curve_targets(fit) for j in range(len(t.axes))]


def _lines(fit: Estimate, target: Target, position: int) -> list[Line]:
    grid = bands.grid_for(fit, target)
    if len(target.axes) == 1:
        return [Line(np.sort(grid, axis=0))]
    variables = [fit.sample.smooth[axis] for axis in target.axes]
    others = [j for j in range(len(variables)) if j != position]
    lines, along = [], grid[:, position]
    for share in (0.5, 0.15, 0.85) if len(others) == 1 else (0.5,):
        held = [variable.quantile(share) for variable in variables]
        points = np.tile(held, (SLICE_POINTS, 1))
        points[:, position] = np.linspace(along.min(), along.max(), SLICE_POINTS)
        if target.component is None:
            distance = remoteness(points, fit.sample, fit.system.levels[-1])
            near = np.flatnonzero(distance <= max(1.0, np.quantile(distance, 0.1)))
            points = points[near[0] : near[-1] + 1]
        lines.append(
            Line(points, ", ".join(f"{variables[j].name} = {held[j]:.3g}" for j in others))
        )
    return lines


def _draw_lines(
    panel: Any, fit: Estimate, view: View, target: Target, alpha: float, kind: str
) -> None:
    """One band over all the view's lines, so that they hold together."""
    band = make_band(fit, np.vstack([line.points for line in view.lines]), target, alpha, kind)
    stretches = consecutive(len(line.points) for line in view.lines)
    for line, rows, colour in zip(view.lines, stretches, COLOURS, strict=False):
        part = attrs.evolve(
            band, estimate=band.estimate[rows], lower=band.lower[rows], upper=band.upper[rows]
        )
        name = f"At {plain(line.note)}" if line.note else "Estimate"
        shade = title(alpha, kind) if line is view.lines[-1] else None
        draw_band(panel, line.points[:, view.position], part, colour, name, shade)


def _draw_rules(
    panel: Any, fits: list[Estimate], view: View, target: Target, alpha: float, kind: str
) -> None:
    (line,) = view.lines
    for fit, colour in zip(fits, COLOURS, strict=False):
        size = f"J = {fit.level.dim}" if fit.choice.edf is None else f"{fit.edf:.1f} parameters"
        name = f"{type(fit.settings.rule).__name__}, {size}"
        band = make_band(fit, line.points, target, alpha, kind)
        draw_band(panel, line.points[:, view.position], band, colour, name, None)
    at = f", at {plain(line.note)}" if line.note else ""
    panel.set_title(f"{title(alpha, kind)}s{at}", fontsize="small", loc="left")


def _comparison(other: Estimate, fit: Estimate, view: View, target: Target) -> tuple[Array, Array]:
    """Another fit along the view's central line. Its components need not be the same."""
    line = view.lines[0].points
    support = other.curve.sieve.support
    points = np.tile([variable.mean for variable in fit.sample.smooth], (len(line), 1))
    points[:, target.axes] = line
    points = points[((points >= support[:, 0]) & (points <= support[:, 1])).all(axis=1)]
    if target.component is not None and other.curve.sieve.components == fit.curve.sieve.components:
        return points[:, view.axis], functionals.predict(other, points[:, target.axes], target)
    whole = target.of_whole_curve(points.shape[1])
    values = functionals.predict(other, points, whole)
    is_centred = whole.has_level and not target.has_level
    return points[:, view.axis], values - fit.sample.outcome.mean * is_centred


def _draw_data(panel: Any, fit: Estimate, view: View, x: Array, residuals: Array) -> None:
    line = view.lines[0].points
    along = x[:, view.axis]
    shown = (along >= line[0, view.position]) & (along <= line[-1, view.position])
    points = np.tile(line[0], (int(shown.sum()), 1))
    points[:, view.position] = along[shown]
    values = functionals.predict(fit, points, view.target) + residuals[shown]
    panel.scatter(
        along[shown], values, s=5, color="0.55", alpha=0.4, lw=0, zorder=0, rasterized=True
    )
