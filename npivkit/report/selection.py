"""How J was chosen, as users see it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs

from npivkit.engine.runtime import one_blas_thread
from npivkit.procedures.contrasts import Choice
from npivkit.procedures.diagnostics import rank_pvalues
from npivkit.procedures.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False)
class LadderTable:
    """One row for each candidate. The summary and `Selection.to_frame` share it."""

    fit: Estimate

    @cached_property
    def columns(self) -> dict[str, list[Any]]:
        fit, levels = self.fit, self.fit.ladder.levels
        columns: dict[str, list[Any]] = {
            "dim": [level.dim for level in levels],
            "instrument_dim": [level.rung.instruments.dim for level in levels],
            "s_hat": [level.strength for level in levels],
        }
        if fit.sample.instruments is not None:
            with one_blas_thread():
                columns["rank_pvalue"] = rank_pvalues(fit.ladder, fit.sample)
        if fit.choice:
            columns["statistic"] = fit.choice.statistics.tolist()
            columns["chosen"] = [index == fit.chosen for index in range(len(levels))]
        return columns


@attrs.frozen(eq=False, repr=False)
class Selection:
    """The outcome of Procedure 1."""

    _table: LadderTable
    _choice: Choice

    @property
    def candidates(self) -> list[int]:
        """The dimensions J that were searched."""
        return [level.dim for level in self._table.fit.ladder.levels]

    @property
    def theta(self) -> float:
        """theta*, the bootstrap critical value of Lepski's rule."""
        return self._choice.theta

    @property
    def capped(self) -> bool:
        """Whether the rule asked for the largest candidate and got the second largest."""
        return self._choice.capped

    def to_frame(self) -> pd.DataFrame:
        """For each candidate: J, K, s_J, the rank test (IV only), and the Lepski statistic."""
        import pandas as pd

        return pd.DataFrame(self._table.columns)

    def plot(self, ax: Any = None) -> Any:
        """Draw the candidate curves and their Lepski statistics, and return the axes."""
        from npivkit.report.figures import plot_selection

        return plot_selection(self._table.fit, self._choice, ax)

    def __repr__(self) -> str:
        return (
            f"<Selection: J = {self._table.fit.level.dim} from {self.candidates}, "
            f"theta* = {self.theta:.3f}{', capped' * self.capped}>"
        )
