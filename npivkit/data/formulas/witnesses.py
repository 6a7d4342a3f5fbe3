"""Terms whose value in one row depends on other rows, found by how they behave.

A few fitted rows are kept with the values that the whole sample gave them. A term that gives them
other values once they stand alone, as `x - x.mean()` does, has no meaning at new points.
"""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

from npivkit.data.formulas.encoder import Encoder, Step
from npivkit.data.tables.cleaning import Cleaned
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

SPREAD = 24


@attrs.frozen(eq=False)
class Witnesses:
    step: Step
    data: Cleaned  # first some evenly spaced rows, then those where a column is extreme
    values: Array  # (outputs, rows)
    _found: list[list[str]] = attrs.field(factory=list, init=False)

    @classmethod
    def of(cls, encoder: Encoder, data: Cleaned, columns: Mapping[str, Array]) -> list[Witnesses]:
        """For each step that runs code."""
        found = []
        for step in (step for step in encoder.steps.values() if step.spec is not None):
            aliases = encoder.layout.aliases(list(step.code))
            outputs = [columns[name] for name in step.outputs]
            calls = [columns[name] for name in step.outputs if "(" in name.removeprefix("C(")]
            inputs = [data.values[a] for a in aliases if data.values[a].dtype.kind == "f"]
            extremes = {f(c) for c in [*calls[:20], *inputs[:20]] for f in (np.argmin, np.argmax)}
            spread = np.linspace(0, len(data) - 1, SPREAD).astype(np.intp)
            rows = np.concatenate([spread, np.array(sorted(extremes), np.intp)])
            values = np.array([column[rows] for column in outputs]).reshape(-1, len(rows))
            found.append(cls(step, data.take(rows, aliases), values))
        return found

    def dependent(self, encoder: Encoder) -> list[str]:
        """The outputs that change with the company that a row keeps."""
        if not self._found:
            count, changed = len(self.data), np.zeros(len(self.values), bool)
            groups = [np.arange(count)[::-1], *np.arange(SPREAD - 1, count)[:, None]]
            scale = np.abs(self.values).max(axis=1, keepdims=True)
            for rows in groups if len(self.values) else ():
                try:
                    again = np.array(encoder.run(self.step, self.data.take(rows, self.data.values)))
                    changed |= ~np.all(np.abs(again - self.values[:, rows]) <= 1e-9 * scale, axis=1)
                except (NpivError, ValueError):
                    changed |= ["(" in name for name in self.step.outputs]
            self._found.append([n for n, c in zip(self.step.outputs, changed, strict=True) if c])
        return self._found[0]

    def require_row_by_row(self, encoder: Encoder, consequence: str) -> None:
        if names := self.dependent(encoder):
            raise NpivError(
                f"`{encoder.layout.label(names[0])}` depends on the other rows, so {consequence}."
            )
