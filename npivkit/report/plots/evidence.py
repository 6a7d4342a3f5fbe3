"""The figure of why a rule chose as it did."""

from itertools import cycle, islice
from typing import Any

import attrs

from npivkit.drawing import (
    COLOURS,
    axes_for,
    closing_on_failure,
    draw_band,
    label_axes,
    legend,
    limits_in_use,
)
from npivkit.kernel.rule import Evidence
from npivkit.procedures.estimate import Estimate
from npivkit.questions.band import make_band
from npivkit.report.plots.views import views_of


@closing_on_failure()
def plot_selection(fit: Estimate, evidence: Evidence, ax: Any) -> Any:
    views = views_of(fit)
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
        kept = limits_in_use(panel)
        draw_band(panel, x, band, name, None)
        for (label, curve), colour in zip(rivals, colours, strict=True):
            values = fit.in_units(curve.basis(points, view.target) @ curve.coef, view.target)
            panel.plot(x, values, color=colour, lw=0.9, label=label)
        # The largest candidates can swing far enough to flatten the rest.
        low, high = band.lower.min(), band.upper.max()
        if high > low:
            limits = [low - (high - low) / 4, high + (high - low) / 2, *kept]
            panel.set_ylim(min(limits), max(limits))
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
