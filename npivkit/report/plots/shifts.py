"""The figure of what the instruments do to X's distribution."""

from typing import Any

from npivkit.drawing import COLOURS, axes_for, closing_on_failure, label_axes, legend
from npivkit.methods import Shifts
from npivkit.text.digits import p_clause


@closing_on_failure()
def plot_shifts(shifts: Shifts, ax: Any) -> Any:
    ax, grid = axes_for(ax, 1, 2)
    distributions, gaps = grid[0]
    low, high, ranks = shifts.low, shifts.high, 100 * shifts.ranks
    net = ", net of controls" if shifts.is_net else ""

    for half, name, colour in zip((low, high), ("down", "up"), COLOURS, strict=False):
        distributions.plot(half.seen, ranks, color=colour, lw=1.8, label=f"Pushed {name}")
    distributions.set_title("Rows by the instruments' push", fontsize="small", loc="left")
    label_axes(distributions, shifts.name + net, "Percentile")
    legend(distributions)

    gaps.plot(ranks, high.seen - low.seen, color=COLOURS[2], lw=1.8, label="In the data")
    assumed = high.assumed - low.assumed
    gaps.plot(ranks, assumed, "--", color="0.15", lw=1.3, label="If only shifted and stretched")
    gaps.axhline(0, color="0.6", lw=0.7, zorder=1)
    gaps.set_title(f"Test of independence: {p_clause(shifts.pvalue)}", fontsize="small", loc="left")
    label_axes(gaps, "Percentile", f"Gap in {shifts.name}, up less down")
    legend(gaps)
    return ax
