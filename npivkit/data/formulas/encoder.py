"""From cleaned columns to the numbers that the engine sees, the same way for any rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.formulas.layout import Layout, Side
from npivkit.data.tables.cleaning import Cleaned, Use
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
    uses: Mapping[str, Use]
    levels: Mapping[str, Any]  # for each grouping and each alias of labels, a pandas Index of them
    orders: Mapping[str, tuple[Any, ...]]  # for labels that are compared, all that are declared
    steps: dict[tuple[str, ...], Step] = attrs.field(factory=dict)

    def learn(self, data: Cleaned) -> dict[str, Array]:
        """Fill in the steps, and give their columns on the rows that they were learnt from."""
        layout, columns = self.layout, dict[str, Array]()
        singles = [layout.outcome, *(code for side in layout.sides for code in side.smooth_code)]
        work = [((code,), True) for code in singles] + [(s.linear, False) for s in layout.sides]
        for code, is_single in work:
            if code and code not in self.steps:
                self.steps[code], values = self._learn(code, data, is_single)
                columns.update(zip(self.steps[code].outputs, values, strict=True))
        return columns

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
            steps = self.steps.values()
            columns = {
                k: v for s in steps for k, v in zip(s.outputs, self.run(s, data), strict=True)
            }
        return Block(
            tuple(self._finite(name, columns[name], data) for name in self.outputs),
            np.asarray(data.values[layout.weights], float) if layout.weights else None,
            tuple(self._codes(key, data) for key in layout.clusterings),
            tuple(self._codes(key, data) for key in layout.absorb),
            first_row,
        )

    def apply(self, step: Step, data: Cleaned) -> list[Array]:
        """`run`, with every value finite."""
        pairs = zip(step.outputs, self.run(step, data), strict=True)
        return [self._finite(name, column, data) for name, column in pairs]

    def run(self, step: Step, data: Cleaned) -> list[Array]:
        if step.spec is None:
            return [np.asarray(data.values[alias], float) for alias in step.code]
        return _columns_of(self._evaluate(step.spec, step.code, data)[0])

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
        is_plain = all(self.uses.get(term) is Use.NUMBER for term in code)
        if is_plain and len(code) <= limits.LINEAR_TERMS:
            return Step(code, code), self.run(Step(code, code), data)
        from npivkit.data.formulas.transforms import new_spec, too_many_linear_terms

        label = f"`{self.layout.label(' + '.join(code))[:100]}`"
        count = len(code) if is_plain else sum(self._least_columns(term, data) for term in code)
        if count <= limits.LINEAR_TERMS and count * len(data) <= limits.ARRAY_ENTRIES:
            formula = f"I(1.0 * ({code[0]}))" if is_single else " + ".join(code)
            matrix, names, spec = self._evaluate(new_spec(formula, not is_single), code, data)
            count = len(names)
        if count > limits.LINEAR_TERMS or count * len(data) > limits.ARRAY_ENTRIES:
            raise too_many_linear_terms(label, count)
        if is_single and count != 1:
            raise NpivError(f"{label} gives {count} columns. Use it as a linear term.")
        return Step(code, code if is_single else tuple(names), spec), _columns_of(matrix)

    def _least_columns(self, term: str, data: Cleaned) -> int:
        """A lower bound on a term's columns, found without multiplying its factors out."""
        from npivkit.data.formulas.transforms import factors_of, new_spec

        factors = factors_of(term) if ":" in term else [term]

        def width(factor: str) -> int:
            inner = factor.removeprefix("C(").partition(",")[0].removesuffix(")")
            if inner in self.levels:
                return max(len(self.levels[inner]) - 1, 1)
            if len(factors) == 1 or factor in self.uses:
                return 1
            return max(len(self._evaluate(new_spec(factor, True), [factor], data)[1]), 1)

        return math.prod(map(width, factors))

    def _evaluate(self, spec: Any, code: Sequence[str], data: Cleaned) -> tuple[Any, Any, Any]:
        import pandas as pd

        from npivkit.data.formulas.transforms import evaluate

        columns: dict[str, Any] = {a: data.values[a] for a in self.layout.aliases(list(code))}
        for alias in columns.keys() & self.levels.keys():
            if alias in self.orders:
                declared = pd.Index(self.orders[alias])
                codes = self._codes(alias, data, declared)
                columns[alias] = pd.Categorical.from_codes(codes, declared, ordered=True)
            else:
                codes = self._codes(alias, data)
                columns[alias] = pd.Categorical.from_codes(codes, self.levels[alias])
        try:
            return evaluate(spec, columns)
        except NpivError as error:
            raise NpivError(self.layout.label(str(error))) from None

    def _codes(self, key: str, data: Cleaned, declared: Any = None) -> Array:
        levels, labels = self.levels[key] if declared is None else declared, data.labels(key)
        codes: Array = levels.get_indexer(labels)
        if (codes < 0).any():
            seen = ", ".join(map(repr, levels[:8].tolist())) + (", ..." if len(levels) > 8 else "")
            raise NpivError(
                f"`{self.layout.label(key)}` has the category {labels[codes < 0].tolist()[0]!r}, "
                f"which the fit never saw, so it has no coefficient. Use one of: {seen}."
            )
        return codes


def _columns_of(matrix: Any) -> list[Array]:
    dense = matrix.toarray(order="F") if hasattr(matrix, "toarray") else matrix
    return list(np.asfortranarray(dense, float).T)
