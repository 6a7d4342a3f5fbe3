"""How J was chosen, as users see it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs

from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.rule import Evidence
from npivkit.procedures.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False)
class LadderTable:
    """One row for each candidate. The summary and `Selection.to_frame` share it."""

    fit: Estimate

    @cached_property
    def columns(self) -> dict[str, list[Any]]:
        fit, levels, evidence = self.fit, self.fit.system.levels, self.fit.choice.evidence
        columns: dict[str, list[Any]] = {
            "dim": [level.dim for level in levels],
            "instrument_dim": [level.instrument_sieve.dim for level in levels],
        }
        if fit.level.free is None:
            columns["s_hat"] = [level.strength for level in levels]
            if fit.sample.instruments is not None:
                with one_blas_thread():
                    columns["rank_pvalue"] = fit.system.rank_pvalues
        if evidence and evidence.options is None:
            columns["statistic"] = [*evidence.values] + [0.0] * (len(levels) - len(evidence.values))
            columns["chosen"] = [index == fit.chosen for index in range(len(levels))]
        return columns


@attrs.frozen(eq=False, repr=False)
class Selection:
    """How the rule chose the curve's flexibility."""

    _table: LadderTable
    _evidence: Evidence

    @property
    def candidates(self) -> list[int]:
        """The dimensions J that were searched."""
        return [level.dim for level in self._table.fit.system.levels]

    @property
    def theta(self) -> float:
        """theta*, the bootstrap critical value of Lepski's rule. Zero if the band adds none."""
        return self._table.fit.choice.theta

    @property
    def capped(self) -> bool:
        """Whether the rule asked for the largest candidate and got the second largest."""
        return self._table.fit.choice.capped

    def to_frame(self) -> pd.DataFrame:
        """For each candidate: J, K, s_J, the rank test (IV only), and the rule's statistic.

        For a rule that shrinks: each `option` that it weighed, and its `statistic`.
        """
        import pandas as pd

        if self._evidence.options is None:
            return pd.DataFrame(self._table.columns)
        return pd.DataFrame({"option": self._evidence.options, "statistic": self._evidence.values})

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves that the rule weighed, and their statistics, and return the axes."""
        from npivkit.report.plots.evidence import plot_selection

        return plot_selection(self._table.fit, self._evidence, ax)

    def __repr__(self) -> str:
        fit = self._table.fit
        if self._evidence.options is not None:
            return f"<Selection: {fit.edf:.1f} effective parameters of J = {fit.level.dim}>"
        return (
            f"<Selection: J = {fit.level.dim} from {self.candidates}, "
            f"theta* = {self.theta:.3f}{', capped' if self.capped else ''}>"
        )
