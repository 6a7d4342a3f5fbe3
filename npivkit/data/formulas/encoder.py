"""From cleaned columns to the numbers that the engine sees, the same way for any rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.formulas.layout import Layout, Side
from npivkit.data.tables.cleaning import Cleaned
from npivkit.engine.sample import Block
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError


@attrs.frozen
class Role:
    """The part that one numeric column plays on one side."""

    name: str
    column: int
    term: int | None = None
    linear: bool = False


@attrs.frozen(eq=False)
class Step:
    """Code that gives some numeric columns. Without a spec, it is a list of aliases."""

    code: tuple[str, ...]
    outputs: tuple[str, ...]  # a name for each column, in terms of aliases
    spec: Any = None


@attrs.frozen(eq=False)
class Encoder:
    """Remembers the categories and transforms of the fitted sample."""

    layout: Layout
    levels: Mapping[str, Any]  # for each alias that holds labels, a pandas Index of them
    steps: Mapping[tuple[str, ...], Step]

    @classmethod
    def learn(
        cls, layout: Layout, levels: Mapping[str, Any], data: Cleaned
    ) -> tuple[Encoder, dict[str, Array]]:
        """The encoder, and the columns that it gives on the rows that it learnt from."""
        steps: dict[tuple[str, ...], Step] = {}
        encoder, columns = cls(layout, levels, steps), dict[str, Array]()
        singles = [layout.outcome, *(code for side in layout.sides for code in side.smooth_code)]
        work = [((code,), True) for code in singles] + [(s.linear, False) for s in layout.sides]
        for code, is_single in work:
            if code and code not in steps:
                steps[code], values = encoder._learn(code, data, is_single)
                columns.update(zip(steps[code].outputs, values, strict=True))
        return encoder, columns

    @property
    def outputs(self) -> list[str]:
        """The columns of a block. One that stands on both sides is there once."""
        return list(dict.fromkeys(name for step in self.steps.values() for name in step.outputs))

    def roles(self, side: Side) -> list[Role]:
        label, place = self.layout.label, {name: j for j, name in enumerate(self.outputs)}
        smooth = [Role(label(code), place[code], term) for code, term in side.smooth]
        linear = self.steps[side.linear].outputs if side.linear else ()
        return smooth + [Role(label(name), place[name], linear=True) for name in linear]

    def block(
        self, data: Cleaned, first_row: int = 0, columns: Mapping[str, Array] | None = None
    ) -> Block:
        """`columns` saves evaluating the steps, where `learn` has just done so."""
        layout = self.layout
        if columns is None:
            columns = {k: v for step in self.steps.values() for k, v in self._run(step, data)}
        return Block(
            tuple(self._finite(name, columns[name], data) for name in self.outputs),
            data.values[layout.weights] if layout.weights else None,
            tuple(self._codes(key, data) for key in layout.clusterings),
            tuple(self._codes(alias, data) for alias in layout.absorb),
            first_row,
        )

    def apply(self, step: Step, data: Cleaned) -> list[Array]:
        return [self._finite(name, column, data) for name, column in self._run(step, data)]

    def _run(self, step: Step, data: Cleaned) -> list[tuple[str, Array]]:
        if step.spec is None:
            return [(alias, data.values[alias]) for alias in step.code]
        matrix = self._evaluate(step.spec, step.code, data)[0]
        return list(zip(step.outputs, _columns_of(matrix), strict=True))

    def _finite(self, name: str, column: Array, data: Cleaned) -> Array:
        # Plain columns were checked when they were cleaned.
        if name not in data.values and not np.isfinite(column).all():
            position = int(np.argmin(np.isfinite(column)))
            raise NpivError(
                f"`{self.layout.label(name)}` is {column[position]} in {data.row(position)}. "
                "A transform must give finite values: drop such rows, or use `np.clip`."
            )
        return column

    def _learn(
        self, code: tuple[str, ...], data: Cleaned, is_single: bool
    ) -> tuple[Step, list[Array]]:
        if all(term in self.layout.references and term not in self.levels for term in code):
            if len(code) > limits.LINEAR_TERMS:
                raise _too_many_linear_terms("The model", len(code))
            return Step(code, code), [data.values[alias] for alias in code]
        from npivkit.data.formulas.transforms import new_spec

        formula = f"I(1.0 * ({code[0]}))" if is_single else " + ".join(code)
        matrix, names, spec = self._evaluate(new_spec(formula, not is_single), code, data)
        label = self.layout.label(" + ".join(code))
        if is_single and len(names) != 1:
            raise NpivError(f"`{label}` gives {len(names)} columns. Use it as a linear term.")
        if len(names) > limits.LINEAR_TERMS or np.prod(matrix.shape) > limits.ARRAY_ENTRIES:
            raise _too_many_linear_terms(label, len(names))
        return Step(code, code if is_single else tuple(names), spec), _columns_of(matrix)

    def _evaluate(self, spec: Any, code: Sequence[str], data: Cleaned) -> tuple[Any, Any, Any]:
        import pandas as pd

        from npivkit.data.formulas.transforms import evaluate

        columns: dict[str, Any] = {a: data.values[a] for a in self.layout.aliases(list(code))}
        for alias in columns.keys() & self.levels.keys():
            columns[alias] = pd.Categorical.from_codes(self._codes(alias, data), self.levels[alias])
        try:
            return evaluate(spec, columns)
        except NpivError as error:
            raise NpivError(self.layout.label(str(error))) from None

    def _codes(self, alias: str, data: Cleaned) -> Array:
        levels, labels = self.levels[alias], data.labels(alias)
        codes: Array = levels.get_indexer(labels)
        if (codes < 0).any():
            seen = ", ".join(map(repr, levels[:8].tolist())) + (", ..." if len(levels) > 8 else "")
            raise NpivError(
                f"`{self.layout.label(alias)}` has the category {labels[codes < 0].tolist()[0]!r}, "
                f"which the fit never saw, so it has no coefficient. Use one of: {seen}."
            )
        return codes


def _columns_of(matrix: Any) -> list[Array]:
    dense = matrix.toarray(order="F") if hasattr(matrix, "toarray") else matrix
    return list(np.asfortranarray(dense, float).T)


def _too_many_linear_terms(label: str, count: int) -> NpivError:
    return NpivError(
        f"`{label}` gives {count:,} linear terms. The limit is {limits.LINEAR_TERMS:,} terms and "
        f"{limits.ARRAY_ENTRIES:,} numbers. Pass large sets of categories as `absorb` instead."
    )
