"""Bands on matplotlib axes. It knows no fit, so a question's answer can draw itself with it."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
CURVE = "npivkit-curve"  # marks the line of each band
NOTES, WARNING = "npivkit-notes", "#B2182B"  # the mark of a panel's notes, and their colour
LEGEND_ROWS = 10
RUG_TICKS = 400
PANEL_INCHES = (4.6, 3.5)


class Drawable(Protocol):
    """The parts of a `Band` that a picture needs."""

    @property
    def x(self) -> Array: ...
    @property
    def estimate(self) -> Array: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def deriv(self) -> int | tuple[int, ...]: ...
    @property
    def regressors(self) -> tuple[str, ...]: ...
    @property
    def label(self) -> str: ...
    @property
    def reference(self) -> tuple[float, ...] | None: ...


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


@contextmanager
def closing_on_failure() -> Iterator[None]:
    """A plot that is refused halfway leaves no figure of its own open."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        yield
    except BaseException:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
        raise


def axes_for(
    ax: Any, rows: int, columns: int, fewest_columns: int | None = None
) -> tuple[Any, Any]:
    """The axes to hand back, new unless given, and the same as a (rows, columns) array."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
        _, ax = plt.subplots(rows, columns, figsize=size, layout="constrained")
    grid = np.asarray(ax, dtype=object).ravel()
    if len(grid) not in (rows * columns, rows * (fewest_columns or columns)):
        raise NpivError(
            f"This plot takes {rows * columns} axes, not {len(grid)}. Pass those of "
            f"`plt.subplots({rows}, {columns})`, or none."
        )
    return ax, grid.reshape(rows, -1)


def wrapped(text: str, width: int) -> str:
    """A name on as many lines as it needs, up to four. `x = 1` stays on one."""
    if len(text) <= width:
        return plain(text)
    unbroken = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
    lines = textwrap.fill(text.replace(" = ", unbroken), width, max_lines=4, placeholder="...")
    return plain(lines.replace(unbroken, " = "))


def limits_in_use(ax: Any) -> tuple[float, ...]:
    """The vertical limits, if anything is drawn on these axes, or on any that share them."""
    is_used = any(other.has_data() for other in ax.get_shared_y_axes().get_siblings(ax))
    return tuple(ax.get_ylim()) if is_used else ()


def view_of(x: Array, band: Drawable) -> list[float]:
    """Values that must be in view, for the band to be read."""
    order, inner = np.argsort(x), np.linspace(x.min(), x.max(), 200)
    lower, upper = (np.interp(inner, x[order], bound[order]) for bound in (band.lower, band.upper))
    # A band may flare over a sliver of the axis, which must not flatten the rest.
    low, high = np.quantile(lower, 0.05), np.quantile(upper, 0.95)
    ends = [max(band.lower.min(), 2 * low - high), min(band.upper.max(), 2 * high - low)]
    return [*ends, band.estimate.min(), band.estimate.max()]


def frame_on(
    ax: Any, bands: Sequence[tuple[Array, Drawable]], others: Sequence[Array], kept: Sequence[float]
) -> None:
    """Set the vertical limits by the bands, each with its x. Other values get a bounded share.

    `kept` has the `limits_in_use` from before these were drawn, which stay in view.
    """
    ends = [end for x, band in bands for end in view_of(x, band)]
    low, high = min(ends), max(ends)
    if high - low > 1e-9 * max(abs(low), abs(high)):
        room = (high - low) * 0.75
        extras = np.concatenate([ends, *(np.quantile(v, [0.01, 0.99]) for v in others if len(v))])
        low, high = max(extras.min(), low - room), min(extras.max(), high + room)
        limits = [low - (high - low) / 20, high + (high - low) / 20, *kept]
        ax.set_ylim(min(limits), max(limits))
    elif kept:
        ax.set_ylim(min(low, *kept), max(high, *kept))


def draw_density(ax: Any, variable: Variable, along: Array, rug: bool, histogram: bool) -> None:
    """Where the rows are, from their quantiles, along the foot of the axes."""
    ends, foot = (along.min(), along.max()), {"transform": ax.get_xaxis_transform(), "zorder": 0}
    if histogram:
        counts, edges = np.histogram(variable.quantile(np.linspace(0, 1, 5001)), 40, ends)
        heights = 0.15 * counts / max(int(counts.max()), 1)
        ax.add_artist(StepPatch(heights, edges, fill=True, color="0.85", lw=0, **foot))
    if rug:
        ticks = variable.quantile(np.linspace(0, 1, min(len(variable.ordered), RUG_TICKS)))
        lines = [[(t, 0), (t, 0.03)] for t in ticks[(ticks >= ends[0]) & (ticks <= ends[1])]]
        ax.add_collection(
            LineCollection(lines, colors="0.3", lw=0.5, alpha=0.5, **foot), autolim=False
        )


def label_axes(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(wrapped(x, 44))
    ax.set_ylabel(wrapped(y, 30))
    ax.spines[["top", "right"]].set_visible(False)


def next_style(ax: Any) -> tuple[str, Any]:
    """A colour and a dash pattern that no band on these axes has yet."""
    rounds, place = divmod(sum(line.get_gid() == CURVE for line in ax.lines), len(COLOURS))
    return COLOURS[place], (0, (4, 1.2, *(1, 1.2) * (rounds - 1))) if rounds else "-"


def draw_band(ax: Any, x: Array, band: Drawable, line_label: str, shade_label: str | None) -> None:
    order, (colour, dashes) = np.argsort(x), next_style(ax)
    lower, upper = band.lower[order], band.upper[order]
    # matplotlib leaves a label out of the legend if it begins with an underscore.
    label = f" {line_label}" if line_label.startswith("_") else line_label
    style = {"color": colour, "linestyle": dashes, "lw": 1.8, "zorder": 3, "gid": CURVE}
    ax.plot(x[order], band.estimate[order], label=label, **style)
    ax.fill_between(x[order], lower, upper, color=colour, alpha=0.2, lw=0, label=shade_label)
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour)
        ax.plot(x, band.estimate, "o", color=colour)
    if band.reference or (np.any(band.deriv) and lower.min() < 0 < upper.max()):
        ax.axhline(0, color="0.6", lw=0.7, zorder=1)


def mark(ax: Any, notes: Iterable[Note], of: Mapping[Note, str] | None = None) -> Any:
    """Write the notes that travel on the first of these axes, and return them all.

    They stand inside it, where no layout or title can push them out of the picture. `of` names the
    fits that have each note, if there are several.
    """
    labels = [f"{note.label} ({of[note]})" if of else note.label for note in notes if note.travels]
    panel = np.ravel(np.asarray(ax, dtype=object))[0]
    earlier = [text for text in panel.texts if text.get_gid() == NOTES]
    lines = [text.get_text() for text in earlier]
    for label in labels:
        if (new := wrapped(label.replace("`", ""), 44)) not in "\n".join(lines):
            lines.append(new)
    for text in earlier:
        text.remove()
    if lines:
        box = {"facecolor": "white", "edgecolor": WARNING, "alpha": 0.85, "lw": 0.6}
        style = {"color": WARNING, "fontsize": "x-small", "va": "top", "bbox": box, "zorder": 6}
        curves = [line.get_ydata() for line in panel.lines if line.get_gid() == CURVE]
        x, side = (0.97, "right") if curves and curves[0][0] > curves[0][-1] else (0.03, "left")
        text = "\n".join(lines)  # above the lower end of the curve
        panel.text(x, 0.97, text, ha=side, ma="left", transform=panel.transAxes, gid=NOTES, **style)
    return ax


def legend(ax: Any) -> None:
    columns = 1 + (len(ax.get_legend_handles_labels()[1]) - 1) // LEGEND_ROWS
    for text in ax.legend(frameon=False, fontsize="small", ncols=columns).get_texts():
        text.set_text(textwrap.fill(text.get_text(), 40, max_lines=3, placeholder="..."))


@closing_on_failure()
def plot_band(
    band: Drawable, title: str, ax: Any, names: Sequence[str], notes: Sequence[Note]
) -> Any:
    if band.x.ndim > 1:
        return mark(_plot_surface(band, title, ax), notes)
    ax, grid = axes_for(ax, 1, 1)
    kept = limits_in_use(grid[0, 0])
    draw_band(grid[0, 0], band.x, band, "Estimate", title)
    if kept:
        frame_on(grid[0, 0], [(band.x, band)], [], kept)
    label_axes(grid[0, 0], band.regressors[0], band.label)
    if names:
        shown = slice(None, None, 1 + len(names) // 9)
        grid[0, 0].set_xticks(band.x[shown], [wrapped(name, 12) for name in names[shown]])
    legend(grid[0, 0])
    return mark(ax, notes)


def _plot_surface(band: Drawable, title: str, ax: Any) -> Any:
    """The lower bound, the estimate and the upper bound, on one colour scale."""
    if band.x.shape[1] > 2:
        raise NpivError(
            f"A band in {band.x.shape[1]} regressors has no picture. `result.plot()` draws slices."
        )
    ax, grid = axes_for(ax, 1, 3)
    low, high = band.lower.min(), band.upper.max()
    levels = MaxNLocator(20).tick_values(low, high)
    spans_plane = np.linalg.matrix_rank(band.x - band.x[0], tol=1e-9 * np.ptp(band.x)) == 2
    titles = (
        f"Lower bound, {title}",
        "Estimate",
        f"Upper bound, {title}",
    )
    for panel, values, heading in zip(
        grid[0], (band.lower, band.estimate, band.upper), titles, strict=True
    ):
        if spans_plane:
            image = panel.tricontourf(*band.x.T, values, levels=levels)
        else:
            image = panel.scatter(*band.x.T, c=values, vmin=low, vmax=high)
        panel.set_title(heading, fontsize="medium")
        label_axes(panel, *band.regressors)
    panel.figure.colorbar(image, ax=list(grid[0]), label=plain(band.label))
    return ax
