"""The figure of what a direct effect of the instrument would do."""

from typing import Any

import numpy as np

from npivkit.drawing import (
    COLOURS,
    axes_for,
    closing_on_failure,
    draw_band,
    draw_density,
    frame_on,
    label_axes,
    legend,
    limits_in_use,
    mark,
)
from npivkit.questions.band import make_band
from npivkit.questions.sensitivity.union import Union
from npivkit.questions.shared.targets import coverage, title
from npivkit.report.plots.views import views_of


@closing_on_failure()
def plot_sensitivity(union: Union, ax: Any) -> Any:
    fit = union.refits.model.fit
    ax, grid = axes_for(ax, 1, 1 + (fit.curve.sieve.max_deriv >= 1), fewest_columns=1)
    curve, *others = grid[0]
    _draw_union(curve, union)
    for panel in others:
        _draw_slopes(panel, union)
    mark(curve, union.refits.model.doubts)
    return ax


def _draw_union(panel: Any, union: Union) -> None:
    fit, kept = union.refits.model.fit, limits_in_use(panel)
    view = next(view for view in views_of(fit) if view.axis == fit.main_axis)
    points, variable = view.lines[0].points, fit.sample.smooth[view.axis]
    x, own = points[:, view.position], make_band(fit, points, view.target, union.alpha, "uniform")
    wide = union.band(lambda one: make_band(one.fit, points, view.target, union.alpha, "uniform"))
    label = f"With a direct effect from {union.gammas[0]:.3g} to {union.gammas[-1]:.3g}"
    draw_band(panel, x, own, "Estimate", title(union.alpha, "uniform"))
    panel.fill_between(
        x, wide.lower, wide.upper, color="0.5", alpha=0.2, lw=0, label=label, zorder=0
    )
    draw_density(panel, variable, x, rug=True, histogram=False)
    frame_on(panel, [(x, own), (x, wide)], [], kept)
    label_axes(panel, variable.name, own.label)
    legend(panel)


def _draw_slopes(panel: Any, union: Union) -> None:
    refits, gammas = union.refits, union.gammas
    slopes = [refits.slope(gamma, union.alpha) for gamma in gammas]
    estimate, lower, upper = np.transpose([(e.estimate, e.lower, e.upper) for e in slopes])
    panel.plot(gammas, estimate, ".-", color=COLOURS[0], lw=1.8)
    panel.fill_between(gammas, lower, upper, color=COLOURS[0], alpha=0.2, lw=0)
    panel.axhline(0, color="0.6", lw=0.7, zorder=1)
    panel.locator_params(axis="x", nbins=5)
    what = f"Average slope, with its {coverage(union.alpha)} interval"
    label_axes(panel, f"Direct effect of {refits.instrument.name}", what)
    if size := refits.reduced_form:
        top = panel.secondary_xaxis("top", functions=(lambda g: g / size, lambda s: s * size))
        top.set_xlabel("As a share of the reduced form")
