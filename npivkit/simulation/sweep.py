"""Run the whole battery."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from npivkit.data.progress import track, wanted
from npivkit.kernel.errors import NpivError, suggest
from npivkit.simulation.designs import BATTERY_ROWS
from npivkit.simulation.runner import simulate
from npivkit.text.document import Document, Grid, Section

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = {
    "coverage": ("95% coverage", "curve"),
    "slope_coverage": ("95% coverage", "derivative"),
    "half_width": ("median half-width", "curve"),
    "slope_half_width": ("median half-width", "derivative"),
    "loss": ("median loss", "curve"),
}


def battery(
    reps: int,
    *,
    settings: Sequence[str] | None = None,
    n: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Study each design of the battery, and give a frame with a row for each.

    Args:
        settings: By default all: "iv", "iv-weak", "iv-small", "regression", "regression-small",
            "instruments", "control" and "control-broken".
        n: Rows in each sample, in place of each setting's own.
        seed, jobs, options: As in `simulate`. The k-th curve of a setting has `seed` + k.
    """
    import pandas as pd

    names = [settings] if isinstance(settings, str) else list(settings or BATTERY_ROWS)
    for name in names:
        if name not in BATTERY_ROWS:
            raise NpivError(
                f"The battery has no setting `{name}`. {suggest(str(name), BATTERY_ROWS)}"
            )
    plan = [(name, k, curve) for name in names for k, curve in enumerate(BATTERY_ROWS[name])]
    rows = []
    for name, k, curve in track(plan, len(plan), "battery", wanted(progress)):
        size = BATTERY_ROWS[name][curve] if n is None else n
        study = simulate(
            f"{name}/{curve}", size, reps, seed=seed + k, jobs=jobs, progress=False, **options
        )
        if study.failed == reps:
            raise NpivError(f"Every fit of `{study.design}` failed: {study.failures[0]['error']}")
        values = {(s["name"], s["target"]): s["value"] for s in study.to_dict()["statistics"]}
        figures = {column: values.get(key, np.nan) for column, key in COLUMNS.items()}
        rows.append(
            {"setting": name, "design": curve, "n": size, **figures, "failed": study.failed}
        )
    return pd.DataFrame(rows)


def overview(table: pd.DataFrame) -> str:
    """A table for each setting. It ends with mean coverages, and geometric means of the rest."""
    sections = []
    for name, own in table.groupby("setting", sort=False):
        figures = own.set_index("design")[list(COLUMNS)]
        figures.loc["Mean"] = [
            values.mean() if "coverage" in column else np.exp(np.log(values).mean())
            for column, values in figures.items()
        ]
        rows = [[design, *(f"{v:.3f}" for v in values)] for design, values in figures.iterrows()]
        grid = Grid(rows, ["", *(column.replace("_", " ") for column in COLUMNS)])
        sizes = " to ".join(f"{n:,}" for n in sorted({own.n.min(), own.n.max()}))
        sections.append(Section(f"{name}: n = {sizes}, {own.failed.sum()} fits failed", [grid]))
    return Document.of(sections)
