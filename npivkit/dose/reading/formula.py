"""The formula "y ~ dose", whose parts are worked out on different rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.formulas.layout import Layout, Side
from npivkit.data.memory import Encoded, encode
from npivkit.data.sources import Grouping, with_grouping
from npivkit.data.tables.cleaning import clean
from npivkit.data.tables.column import Column
from npivkit.data.tables.table import Table
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

SHAPE = 'Write "y ~ dose". Other variables go in `controls`.'


@attrs.frozen(eq=False)
class DoseFormula:
    layout: Layout  # its linear terms are the controls

    @classmethod
    def of(
        cls, formula: str, controls: Any, weights: Any, table: Table
    ) -> tuple[DoseFormula, dict[str, Column]]:
        """With it, the weights' column if that came as an array."""
        from npivkit.data.formulas.formula import parse

        if isinstance(formula, str) and ("|" in formula or formula.count("~") > 1):
            raise NpivError(
                "A dose-response curve takes no instruments, and needs no fixed effects: those of "
                f"units and periods drop out of its differences. {SHAPE}"
            )
        # As a line, any terms are read, so that what is wrong with them can be said here.
        layout = attrs.evolve(parse(formula, table.names, controls, is_linear=True), is_line=False)
        side = layout.regressors
        if len(names := sorted(layout.columns_in(side.smooth_code))) != 1 or len(side.smooth) > 1:
            raise NpivError(
                f'The dose must be one term in one column, and "{formula}" has no such term, or '
                f"several. {SHAPE} The curve needs no powers, and no dummy for the periods after "
                "the start. If the dose is made from several columns, compute it first."
            )
        if names[0] in layout.columns_in(side.linear):
            raise NpivError(
                f"A control holds the dose, `{names[0]}`, which comparison units do not have. "
                "Leave it out. For a curve in each group, fit each group's units apart."
            )
        layout, given = with_grouping(layout, Grouping(weights, None, None, None), table)
        return cls(layout), given

    @property
    def outcome(self) -> str:
        return self.layout.label(self.layout.outcome)

    @property
    def dose(self) -> str:
        """As typed, with any transform."""
        return self.layout.label(self._dose_code)

    @property
    def dose_alias(self) -> str:
        """That of the dose's own column."""
        return self.layout.aliases([self._dose_code])[0]

    @property
    def is_transformed(self) -> bool:
        return self._dose_code != self.dose_alias

    @property
    def controls(self) -> list[str]:
        return list(map(self.layout.label, self.layout.regressors.linear))

    @property
    def weights(self) -> str:
        return self.layout.label(self.layout.weights or "")

    def outcomes(self, columns: Mapping[str, Column]) -> Array:
        """One for each row, or NaN."""
        found = self._encoded(columns, self.layout.outcome)
        values = np.full(len(found.data.kept), np.nan)
        values[found.data.kept] = found.block().column(0)
        return values

    def dose_columns(self, doses: Array) -> dict[str, Column]:
        """Some units' doses, under each alias that the formula has for them."""
        column = Column(self.layout.label(self.dose_alias), doses)
        return dict.fromkeys(self.layout.aliases([self._dose_code]), column)

    def transformed(self, doses: Array, in_curve: Array) -> Array:
        """Treated units' doses, on the scale of the curve.

        A transform such as `scale` learns from the doses `in_curve`, as the curve's own does.
        """
        learnt = self._encoded(self.dose_columns(doses[in_curve]), self._dose_code)
        encoder, data = learnt.encoder, clean(self.dose_columns(doses), learnt.encoder.uses, None)
        (values,) = encoder.run(encoder.steps[self._dose_code,], data)
        if not np.isfinite(values).all():
            raise NpivError(
                f"`{self.dose}` has no finite value at a dose of "
                f"{doses[np.argmin(np.isfinite(values))]:g}. Use a transform that every positive "
                "dose has."
            )
        if np.abs(values[in_curve] - learnt.numbers[self._dose_code]).max() > 1e-9 * np.ptp(values):
            raise NpivError(
                f"`{self.dose}` depends on which units are in the sample, and that differs between "
                "horizons. Compute it as a column first, with zero for the untreated."
            )
        return values

    def covariates(self, columns: Mapping[str, Column], rows: Array) -> Encoded:
        """The controls and weights, in the rows that a mask picks. Its outcome is a constant."""
        layout = self.layout
        used = layout.aliases([*layout.regressors.linear, layout.weights or ""])
        taken = {code: columns[code].take(rows) for code in used}
        taken[self.dose_alias] = Column("", np.ones(np.count_nonzero(rows)))
        return self._encoded(taken, self.dose_alias, layout.regressors.linear, layout.weights)

    @property
    def _dose_code(self) -> str:
        return self.layout.regressors.smooth_code[0]

    def _encoded(
        self,
        columns: Mapping[str, Column],
        code: str,
        linear: Sequence[str] = (),
        weights: str | None = None,
    ) -> Encoded:
        """The first column of its block is that of `code`."""
        used = self.layout.aliases([*linear, weights or "", code])
        references = {alias: self.layout.references[alias] for alias in used}
        layout = Layout(references, code, Side((), tuple(linear)), None, weights)
        return encode(layout, {alias: columns[alias] for alias in used})
