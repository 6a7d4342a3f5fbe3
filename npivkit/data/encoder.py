"""From cleaned columns to the numbers that the kernel sees, the same way for any rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.cleaning import Cleaned
from npivkit.data.layout import Layout, Side
from npivkit.kernel import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.sample import Block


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
    def learn(cls, layout: Layout, levels: Mapping[str, Any], data: Cleaned) -> Encoder:
        steps: dict[tuple[str, ...], Step] = {}
        encoder = cls(layout, levels, steps)
        for code in [layout.outcome, *(code for side in layout.sides for code in side.smooth_code)]:
            steps[code,] = encoder._learn((code,), data, is_single=True)
        for side in layout.sides:
            if side.linear and side.linear not in steps:
                steps[side.linear] = encoder._learn(side.linear, data, is_single=False)
        return encoder

    @property
    def outputs(self) -> list[str]:
        """The columns of a block. One that stands on both sides is there once."""
        return list(dict.fromkeys(name for step in self.steps.values() for name in step.outputs))

    def roles(self, side: Side) -> list[Role]:
        label, place = self.layout.label, {name: j for j, name in enumerate(self.outputs)}
        smooth = [Role(label(code), place[code], term) for code, term in side.smooth]
        linear = self.steps[side.linear].outputs if side.linear else ()
        return smooth + [Role(label(name), place[name], linear=True) for name in linear]

    def block(self, data: Cleaned, first_row: int = 0) -> Block:
        columns: dict[str, Array] = {}
        for step in self.steps.values():
            if not columns.keys() >= set(step.outputs):
                columns |= zip(step.outputs, self.apply(step, data), strict=True)
        layout = self.layout
        return Block(
            tuple(columns.values()),
            data.values[layout.weights] if layout.weights else None,
            self._codes(layout.cluster, data) if layout.cluster else None,
            tuple(self._codes(alias, data) for alias in layout.absorb),
            first_row,
        )

    def apply(self, step: Step, data: Cleaned) -> list[Array]:
        if step.spec is None:
            return [data.values[alias] for alias in step.code]
        columns = list(self._evaluate(step.spec, step.code, data)[0].toarray(order="F").T)
        for name, column in zip(step.outputs, columns, strict=True):
            is_finite = np.isfinite(column)
            if not is_finite.all():
                position = int(np.argmin(is_finite))
                raise NpivError(
                    f"`{self.layout.label(name)}` is {column[position]} in {data.row(position)}. "
                    "A transform must give finite values: drop such rows, or use `np.clip`."
                )
        return columns

    def _learn(self, code: tuple[str, ...], data: Cleaned, is_single: bool) -> Step:
        if all(term in self.layout.references and term not in self.levels for term in code):
            return Step(code, code)
        formula = f"I(1.0 * ({code[0]}))" if is_single else " + ".join(code)
        matrix, names, spec = self._evaluate(formula, code, data)
        label = self.layout.label(" + ".join(code))
        if is_single and len(names) != 1:
            raise NpivError(f"`{label}` gives {len(names)} columns. Use it as a linear term.")
        if len(names) > limits.LINEAR_TERMS or np.prod(matrix.shape) > limits.ARRAY_ENTRIES:
            raise too_many_linear_terms(label, len(names))
        return Step(code, code if is_single else tuple(names), spec)

    def _evaluate(self, spec: Any, code: Sequence[str], data: Cleaned) -> tuple[Any, Any, Any]:
        import pandas as pd

        from npivkit.data.transforms import evaluate

        columns = {alias: data.values[alias] for alias in self.layout.aliases(list(code))}
        for alias in columns.keys() & self.levels.keys():
            columns[alias] = pd.Categorical.from_codes(self._codes(alias, data), self.levels[alias])
        try:
            return evaluate(spec, columns)
        except NpivError as error:
            raise NpivError(self.layout.label(str(error))) from None

    def _codes(self, alias: str, data: Cleaned) -> Array:
        levels, labels = self.levels[alias], data.values[alias]
        codes: Array = levels.get_indexer(labels)
        if (codes < 0).any():
            seen = ", ".join(map(repr, levels[:8].tolist())) + (", ..." if len(levels) > 8 else "")
            raise NpivError(
                f"`{self.layout.label(alias)}` has the category {labels[codes < 0].tolist()[0]!r}, "
                f"which the fit never saw, so it has no coefficient. Use one of: {seen}."
            )
        return codes


def too_many_linear_terms(label: str, count: int) -> NpivError:
    return NpivError(
        f"`{label}` gives {count:,} linear terms. The limit is {limits.LINEAR_TERMS:,} terms and "
        f"{limits.ARRAY_ENTRIES:,} numbers. Pass large sets of categories as `absorb` instead."
    )
