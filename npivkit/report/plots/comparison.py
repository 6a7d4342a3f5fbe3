"""The figure of a comparison: a column for each curve, with the line behind it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from npivkit.drawing import (
    axes_for,
    closing_on_failure,
    draw_band,
    draw_density,
    frame_on,
    label_axes,
    limits_in_use,
    mark,
    view_of,
)
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.methods import method_of
from npivkit.procedures.defaults import RULE
from npivkit.procedures.estimate import Estimate
from npivkit.questions.agreement import lacks_instruments, width
from npivkit.questions.band import Band, make_band
from npivkit.questions.shared.targets import slopes, title
from npivkit.report.plots.views import views_of

COLUMN_INCHES, ROW_INCHES = 3.3, 3.0
TITLES = {RULE: f"The paper's rule ({RULE})"}  # by default a fit has its method's label, or its key
WILD = 3  # times the height that the narrowest band of a row needs


@closing_on_failure()
def plot_comparison(
    models: Mapping[str, Model], ax: Any, alpha: float, kind: str, reference: Array | None
) -> Any:
    """If there is no curve, the line has the one column."""
    fits = {name: model.fit for name, model in models.items()}
    curves = [name for name, fit in fits.items() if method_of(fit).fits_curve]
    names, behind = curves or list(fits), [name for name in fits if curves and name not in curves]
    bands = {name: _bands(fit, alpha, kind, reference) for name, fit in fits.items()}
    empty = [name for name in names if width(fits[name], alpha).says_nothing]
    readable = [name for name in names if name not in empty] or names
    first = fits[names[0]]

    is_new = ax is None
    ax, grid = axes_for(ax, len(bands[names[0]]), len(names))
    if is_new:
        grid[0, 0].figure.set_size_inches(1 + COLUMN_INCHES * len(names), ROW_INCHES * len(grid))
    for row, panels in enumerate(grid):
        line = bands[behind[0]][row] if behind else None
        frame = _tame([bands[name][row] for name in readable])
        for panel, name in zip(panels, names, strict=True):
            band, kept = bands[name][row], limits_in_use(panel)
            draw_band(panel, band.x, band, "Estimate", title(alpha, kind))
            if line:
                _draw_line(panel, line, "Linear IV" if first.sample.instruments else "Line")
            draw_density(panel, first.sample.smooth[0], band.x, rug=False, histogram=True)
            frame_on(panel, [(one.x, one) for one in frame], [line.estimate] if line else [], kept)
            label_axes(panel, band.regressors[0], band.label if panel is panels[0] else "")
            (low, high), needed = panel.get_ylim(), view_of(band.x, band)
            if band not in frame and not low <= min(needed) <= max(needed) <= high:
                panel.set_title("runs off this scale", fontsize="small")
    for panel, name in zip(grid[0], names, strict=True):
        note = "too wide to say anything" if name in empty else panel.get_title()
        note = "the instruments may be irrelevant" if lacks_instruments(fits[name]) else note
        heading = (method_of(fits[name]).label or TITLES.get(name, name)) if curves else "Line"
        panel.set_title(f"{heading}\n{note}".strip(), fontsize="medium")
        mark(panel, models[name].doubts)
    # The line is in every panel, but its own notes need only one.
    for name in behind:
        shown = {note.headline for note in models[names[0]].doubts}
        own = {note: "the line" for note in models[name].doubts if note.headline not in shown}
        mark(grid[0, 0], own, own)
    _legend(grid, is_new)
    return ax


def _tame(bands: Sequence[Band]) -> list[Band]:
    """Those that may set a row's scale."""
    heights = [np.ptp(view_of(band.x, band)) for band in bands]
    return [band for band, own in zip(bands, heights, strict=True) if own <= WILD * min(heights)]


def _legend(grid: Any, is_new: bool) -> None:
    """Outside the panels. On a user's own figure, it hangs under the first column."""
    entries, style = grid[0, 0].get_legend_handles_labels(), {"frameon": False, "fontsize": "small"}
    if is_new:
        grid[0, 0].figure.legend(
            *entries, loc="outside lower center", ncols=grid.shape[1] + 1, **style
        )
    else:
        grid[-1, 0].legend(*entries, loc="upper left", bbox_to_anchor=(0, -0.2), **style)


def _bands(fit: Estimate, alpha: float, kind: str, reference: Array | None) -> list[Band]:
    (view,) = views_of(fit, reference)
    targets = [view.target, *(slopes(view.target) if fit.curve.sieve.max_deriv >= 1 else [])]
    return [make_band(fit, view.lines_for(t)[0].points, t, alpha, kind) for t in targets]


def _draw_line(panel: Any, line: Band, name: str) -> None:
    panel.plot(
        line.x, line.estimate, ":", color="0.15", lw=1.4, label=f"{name}, in grey", zorder=3.5
    )
    panel.fill_between(line.x, line.lower, line.upper, color="0.3", alpha=0.18, lw=0)
