"""The figures of a dose-response curve, and of its horizons."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from npivkit.dose.report.curve import DoseCurve
from npivkit.dose.study import Study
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
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.questions.shared.targets import coverage, title

ZERO = {"color": "0.4", "lw": 0.8, "zorder": 1}
WIDEST = 2  # how far from its estimate a horizon's band stays in view, in median widths
HISTOGRAM = 0.17  # the share of the panel's height that is kept clear for it


@closing_on_failure()
def plot_curve(
    curve: DoseCurve, is_placebo: bool, ax: Any, alpha: float, kind: str, reference: Any
) -> Any:
    bands, variable = curve.bands(alpha, kind, reference), curve.model.fit.sample.smooth[0]
    ax, grid = axes_for(ax, 1, len(bands), fewest_columns=1)
    for panel, band in zip(grid[0], bands, strict=False):
        kept = limits_in_use(panel)
        draw_band(panel, band.x, band, "Estimate", title(alpha, kind))
        frame_on(panel, [(band.x, band)], [], kept)
        low, high = min(panel.get_ylim()[0], 0), max(panel.get_ylim()[1], 0)
        panel.axhline(0, **ZERO)
        if not kept:
            panel.set_ylim(low - HISTOGRAM * (high - low), high + (high - low) / 20)
            draw_density(panel, variable, band.x, rug=False, histogram=True)
        label_axes(panel, variable.name, band.label)
        if is_placebo:
            panel.set_title("Placebo: before treatment", fontsize="small", loc="left")
    legend(grid[0, 0])
    return mark(ax, curve.model.doubts)


@closing_on_failure()
def plot_horizons(study: Study, notes: Sequence[Note], ax: Any, alpha: float) -> Any:
    found, formula = study.by_horizon, study.formula
    columns = found.columns(alpha)
    labels = {"level": f"effect on {formula.outcome}", "slope": f"slope in {formula.dose}"}
    if not (shown := found.quantities):
        raise NpivError(
            "There is nothing to draw: levels need comparison units, and slopes need doses that "
            "differ within a cohort. Add untreated units to the panel."
        )
    _, grid = axes_for(ax, 1, len(shown) if ax is None else 2, fewest_columns=1)
    for spare in grid[0, len(shown) :]:
        spare.set_axis_off()
    for panel, name in zip(grid[0], shown, strict=False):
        _draw_horizons(panel, found.horizons, columns, name, alpha)
        panel.plot(found.base, 0, "o", mec="0.2", mfc="white", ms=4, label="Base period")
        panel.axvline(-0.5, linestyle=":", **ZERO)
        panel.axhline(0, **ZERO)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        label_axes(panel, "periods since the start", labels[name])
    legend(grid[0, 0])
    return mark(grid[0] if ax is None else ax, notes)


def _draw_horizons(
    panel: Any, horizons: Array, columns: Mapping[str, Array], name: str, alpha: float
) -> None:
    colour = COLOURS[0]
    lower, upper = columns[f"{name}_band_lower"], columns[f"{name}_band_upper"]
    band = {"color": colour, "alpha": 0.2, "lw": 0, "label": title(alpha, "uniform")}
    panel.bar(horizons, upper - lower, 0.7, lower, **band)
    ends = columns[f"{name}_lower"], columns[f"{name}_upper"]
    panel.vlines(horizons, *ends, color=colour, lw=1.2, label=f"{coverage(alpha)} interval")
    panel.plot(horizons, columns[name], "o", color=colour, ms=3.5)
    # A horizon that rests on two or three units has a huge band, which must not flatten the rest.
    estimates, widths = columns[name], (upper - lower)[np.isfinite(upper)]
    reach = WIDEST * np.median(widths) if len(widths) else 0.0
    in_view = np.concatenate(
        [[0], estimates, np.maximum(lower, estimates - reach), np.minimum(upper, estimates + reach)]
    )
    low, high = np.nanmin(in_view), np.nanmax(in_view)
    if low < high:
        panel.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
