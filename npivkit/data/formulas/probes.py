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
class ProbeRows:
    """Some fitted rows, with the values that one step of the formula gave them."""

    step: Step
    data: Cleaned  # first some evenly spaced rows, then those where a column is extreme
    values: Mapping[str, Array]  # of the outputs that code works out
    _found: list[list[str]] = attrs.field(factory=list, init=False)

    @classmethod
    def of(cls, encoder: Encoder, data: Cleaned, columns: Mapping[str, Array]) -> list[ProbeRows]:
        """For each step that runs code."""
        found = []
        for step in encoder.steps.values():
            names = [name for name in step.outputs if name not in (*step.dummies, *encoder.uses)]
            if not names:
                continue
            aliases = encoder.layout.aliases(list(step.code))
            calls = [columns[name] for name in names if "(" in name.removeprefix("C(")]
            inputs = [data.values[a] for a in aliases if data.values[a].dtype.kind == "f"]
            extremes = {f(c) for c in [*calls[:20], *inputs[:20]] for f in (np.argmin, np.argmax)}
            spread = np.linspace(0, len(data) - 1, SPREAD).astype(np.intp)
            rows = np.concatenate([spread, np.array(sorted(extremes), np.intp)])
            values = {name: columns[name][rows] for name in names}
            found.append(cls(step, data.take(rows, aliases), values))
        return found

    def dependent(self, encoder: Encoder) -> list[str]:
        """The outputs that change with the company that a row keeps."""
        if not self._found:
            count = len(self.data)
            groups = [np.arange(count)[::-1], *np.arange(SPREAD - 1, count)[:, None]]
            changed = {name for rows in groups for name in self._changed(encoder, rows)}
            self._found.append([name for name in self.values if name in changed])
        return self._found[0]

    def _changed(self, encoder: Encoder, rows: Array) -> list[str]:
        try:
            columns = encoder.run(self.step, self.data.take(rows, self.data.values))
            again = dict(zip(self.step.outputs, columns, strict=True))
        except ValueError:  # the code fails on these rows alone
            return [name for name in self.values if "(" in name]
        return [
            name
            for name, values in self.values.items()
            if not np.all(np.abs(again[name] - values[rows]) <= 1e-9 * np.abs(values).max())
        ]

    def require_row_by_row(self, encoder: Encoder, consequence: str) -> None:
        if names := self.dependent(encoder):
            raise NpivError(
                f"`{encoder.layout.label(names[0])}` depends on the other rows, so {consequence}."
            )
