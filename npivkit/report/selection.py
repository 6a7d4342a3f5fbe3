"""How J was chosen, as users see it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.notes import Note
from npivkit.kernel.rule import Evidence
from npivkit.procedures.estimate import Estimate
from npivkit.questions.band import make_band
from npivkit.questions.shared.targets import check_alpha, coverage, main_targets
from npivkit.text.document import Document, Grid, Section

if TYPE_CHECKING:
    import pandas as pd


LADDER_COLUMNS = {
    "dim": ("J", "{}"),
    "instrument_dim": ("K", "{}"),
    "s_hat": ("s_J", "{:.4f}"),
    "rank_pvalue": ("rank test p", "{:.3f}"),
    "statistic": ("", "{:.3f}"),
}


@attrs.frozen(eq=False, repr=False)
class Selection:
    """How the rule chose the curve's flexibility."""

    _fit: Estimate
    _evidence: Evidence
    _notes: Sequence[Note] = ()

    @property
    def candidates(self) -> list[int]:
        """The dimensions J that were searched."""
        return [level.dim for level in self._fit.system.levels]

    @property
    def theta(self) -> float:
        """theta*, the bootstrap critical value of Lepski's rule. Zero if the band adds none."""
        return self._fit.choice.theta

    @property
    def capped(self) -> bool:
        """Whether the rule asked for the largest candidate and got the second largest."""
        return self._fit.choice.capped

    def to_frame(self) -> pd.DataFrame:
        """For each candidate: J, K, s_J, the rank test (IV only), and the rule's statistic.

        For a rule that shrinks: each `option` that it weighed, and its `statistic`.
        """
        import pandas as pd

        if self._evidence.options is None:
            return pd.DataFrame(self._columns())
        return pd.DataFrame({"option": self._evidence.options, "statistic": self._evidence.values})

    @one_blas_thread()
    def summary(self, *, alpha: float = 0.05) -> str:
        """The candidates, the rule's reasons in its own terms, and the bands' critical values."""
        choice, columns = self._fit.choice, self._columns()
        parts: list[Grid | str] = [*choice.reasons, *choice.details]
        if "s_hat" in columns:
            parts.insert(0, _candidates(self._fit, columns))
        if "rank_pvalue" in columns:
            parts.append(
                "s_J is the smallest canonical correlation of the two bases; a small rank test p "
                "is evidence that it is above zero."
            )
        return Document.of([Section("Sieve dimension", parts), _bands(self._fit, alpha)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves that the rule weighed, and their statistics, and return the axes."""
        from npivkit.drawing import mark
        from npivkit.report.plots.evidence import plot_selection

        return mark(plot_selection(self._fit, self._evidence, ax), self._notes)

    def _columns(self) -> dict[str, list[Any]]:
        """With a value for each candidate."""
        fit, levels, evidence = self._fit, self._fit.system.levels, self._evidence
        columns: dict[str, list[Any]] = {
            "dim": [level.dim for level in levels],
            "instrument_dim": [level.instrument_sieve.dim for level in levels],
        }
        if fit.level.free is None:
            columns["s_hat"] = [level.strength for level in levels]
            if fit.sample.instruments is not None:
                with one_blas_thread():
                    columns["rank_pvalue"] = fit.system.rank_pvalues
        if evidence.options is None:
            columns["statistic"] = [*evidence.values] + [0.0] * (len(levels) - len(evidence.values))
            columns["chosen"] = [index == fit.chosen for index in range(len(levels))]
        return columns

    def __repr__(self) -> str:
        fit = self._fit
        if self._evidence.options is not None:
            return f"<Selection: {fit.edf:.1f} effective parameters of J = {fit.level.dim}>"
        return (
            f"<Selection: J = {fit.level.dim} from {self.candidates}, "
            f"theta* = {self.theta:.3f}{', capped' if self.capped else ''}>"
        )


def _candidates(fit: Estimate, columns: dict[str, list[Any]]) -> Grid:
    is_iv, evidence = fit.sample.instruments is not None, fit.choice.evidence
    shown = [k for k in LADDER_COLUMNS if k in columns and (is_iv or k in ("dim", "statistic"))]
    rows = [
        [LADDER_COLUMNS[key][1].format(columns[key][i]) for key in shown]
        for i in range(len(fit.system.levels))
    ]
    header = [LADDER_COLUMNS[key][0] for key in shown]
    if evidence and "statistic" in shown:
        for row in rows[len(evidence.values) :]:
            row[-1] = "-"
        rows = [[*row, "<- chosen" if i == fit.chosen else ""] for i, row in enumerate(rows)]
        header[-1:] = [evidence.name, ""]
    return Grid(rows, header)


def _bands(fit: Estimate, alpha: float) -> Section:
    rows = []
    for target in main_targets(fit):
        band = make_band(fit, None, target, check_alpha(alpha), "uniform")
        low, high = np.min(band.critical_value), np.max(band.critical_value)
        value = f"{low:.3f}" if high - low < 5e-4 else f"{low:.3f} to {high:.3f}"
        half_width = np.median(band.upper - band.lower) / 2
        rows.append([band.label, f"{band.z:.3f}", value, f"{half_width:.4g}"])
    grid = Grid(rows, ["", "z*", "critical value", "median half-width"])
    return Section(f"{coverage(alpha)} uniform bands", [grid])
