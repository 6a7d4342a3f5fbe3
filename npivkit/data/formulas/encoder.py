"""From cleaned columns to the numbers that the engine sees, the same way for any rows."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.formulas.layout import SECOND_LEVEL, Layout, Side, factors_of
from npivkit.data.tables.cleaning import DAYS, Cleaned, Use, places_among
from npivkit.engine import limits
from npivkit.engine.rows import Block, Dummy
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, TooLargeError
from npivkit.procedures.first_stage.regression import FEWER_INSTRUMENTS

WORTH_CODES = 5  # levels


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
    # The outputs that are one category's plain dummies, each with its alias and level.
    dummies: Mapping[str, tuple[str, int]] = attrs.field(factory=dict)
    context: int = 0  # the spec's first columns are those of `Layout.context`, and no outputs


@attrs.frozen(eq=False)
class Encoder:
    """Remembers the categories and transforms of the fitted sample."""

    layout: Layout
    uses: Mapping[str, Use]
    levels: Mapping[str, Any]  # for each grouping and each alias of labels, a pandas Index of them
    orders: Mapping[str, tuple[Any, ...]]  # for labels that are compared, all that are declared
    steps: dict[tuple[str, ...], Step] = attrs.field(factory=dict)
    date_facts: Mapping[str, Mapping[str, Any]] = attrs.field(factory=dict)  # by alias
    examples: dict[str, Array] = attrs.field(factory=dict)  # one row of each alias
    ranges: dict[str, tuple[float, float]] = attrs.field(factory=dict)  # see `slopes.ranges_in`

    def learn(self, data: Cleaned) -> dict[str, Array]:
        """Fill in the steps, and give their `numbers` on the rows that they were learnt from."""
        layout, columns = self.layout, dict[str, Array]()
        singles = [layout.outcome, *(code for side in layout.sides for code in side.smooth_code)]
        self.examples.update(data.take(np.arange(1), data.values).values)
        work = [((code,), None) for code in singles]
        for code, side in [*work, *((side.linear, side) for side in layout.sides)]:
            if not code or code in self.steps:
                continue
            try:
                self.steps[code], values = self._learn(code, data, side)
            except TooLargeError as error:
                if side is not layout.instruments:
                    raise
                # The regressors had every control, and were within the limit.
                raise NpivError(error.cause, remedy=FEWER_INSTRUMENTS) from None
            columns |= values
        return columns

    @property
    def outputs(self) -> list[str]:
        """The columns of a block. One that stands on both sides is there once."""
        return list(dict.fromkeys(name for step in self.steps.values() for name in step.outputs))

    @property
    def sources(self) -> list[set[str]]:
        """For each of `outputs`, the names of the data's columns that it is made from."""
        return [self.layout.columns_in([name]) for name in self.outputs]

    @property
    def smooth_columns(self) -> list[int]:
        return sorted({r.column for s in self.layout.sides for r in self.roles(s) if not r.linear})

    @property
    def categories(self) -> list[str]:
        """The aliases whose dummies a block keeps as codes."""
        return sorted({alias for step in self.steps.values() for alias, _ in step.dummies.values()})

    @property
    def dummies(self) -> dict[int, Dummy]:
        """By their places in a block."""
        found = {name: pair for step in self.steps.values() for name, pair in step.dummies.items()}
        categories = self.categories
        return {
            j: Dummy(categories.index(found[name][0]), found[name][1])
            for j, name in enumerate(self.outputs)
            if name in found
        }

    @property
    def spells_out_instruments(self) -> bool:
        """Whether the formula gives the excluded instruments a sieve, as opposed to a list.

        It does if one is in an `s(...)` of several, or if all are linear terms in one number, as
        `w + I(w**2) + I(w**3)` are.
        """
        layout, side = self.layout, self.layout.instruments
        if side is None:
            return False
        excluded = [code for code in side.code if code not in layout.regressors.code]
        if any(code in side.smooth_code for code in excluded):
            return any(code in side.joint for code in excluded)
        has_labels = any(alias in self.levels for alias in layout.aliases(excluded))
        has_category = has_labels or any("C(" in code for code in excluded)
        return len(layout.columns_in(excluded)) == 1 and not has_category

    def roles(self, side: Side) -> list[Role]:
        label, place = self.layout.label, {name: j for j, name in enumerate(self.outputs)}
        smooth = [Role(self._name(code), place[code], term) for code, term in side.smooth]
        linear = self.steps[side.linear].outputs if side.linear else ()
        return smooth + [Role(label(name), place[name], linear=True) for name in linear]

    def _name(self, code: str) -> str:
        if not code.endswith(SECOND_LEVEL):
            return self.layout.label(code)
        alias = code.removesuffix(SECOND_LEVEL)
        levels = " to ".join(map(str, self.levels[alias][:2]))
        return f"{self.layout.label(alias)}, from {levels}"

    def base_categories(self, names: Collection[str]) -> dict[str, str]:
        """For each of the linear terms that have a coefficient, the categories that it is against.

        Those are the ones with no dummy among `names`. Any other term has an empty string.
        """
        linear, bases = self.layout.regressors.linear, {name: list[str]() for name in names}
        states = getattr(self.steps[linear].spec, "encoder_state", {}) if linear else {}
        for code, (_, state) in states.items():
            factor, levels = self.layout.label(code), state.get("categories", ())
            own = [name for name in names if f":{factor}[" in f":{name}"]
            text = " ".join(own)
            left = [str(k) for k in levels if f"[T.{k}]" not in text and f"[{k}]" not in text]
            for name in own:
                bases[name] += left
        return {name: " and ".join(left) for name, left in bases.items()}

    def block(
        self, data: Cleaned, first_row: int = 0, columns: Mapping[str, Array] | None = None
    ) -> Block:
        """`columns` saves evaluating the steps, where `learn` has just done so."""
        layout, dummies = self.layout, self.dummies
        columns = self.numbers(data) if columns is None else columns
        return Block(
            tuple(
                dummies.get(j) or self._finite(name, columns[name], data)
                for j, name in enumerate(self.outputs)
            ),
            np.asarray(data.values[layout.weights], float) if layout.weights else None,
            tuple(self._codes(key, data) for key in layout.clusterings),
            tuple(self._codes(key, data) for key in layout.absorb),
            tuple(self._codes(alias, data) for alias in self.categories),
            first_row,
        )

    def numbers(self, data: Cleaned) -> dict[str, Array]:
        """Every output, less the dummies that a block keeps as codes."""
        return {k: v for step in self.steps.values() for k, v in self._numbers(step, data).items()}

    def _numbers(self, step: Step, data: Cleaned, matrix: Any = None) -> dict[str, Array]:
        stored = [j for j, name in enumerate(step.outputs) if name not in step.dummies]
        names = [step.outputs[j] for j in stored]
        if all(self.uses.get(name) is Use.NUMBER for name in names):
            return {name: np.asarray(data.values[name], float) for name in names}
        matrix = self._evaluate(step.spec, step.code, data)[0] if matrix is None else matrix
        own = matrix[:, [step.context + j for j in stored]]
        return dict(zip(names, _columns_of(own), strict=True))

    def apply(self, step: Step, data: Cleaned) -> list[Array]:
        """`run`, with every value finite."""
        pairs = zip(step.outputs, self.run(step, data), strict=True)
        return [self._finite(name, column, data) for name, column in pairs]

    def run(self, step: Step, data: Cleaned, only: Sequence[int] | None = None) -> list[Array]:
        """A column for each output, or for those at these positions."""
        places = range(len(step.outputs)) if only is None else only
        if step.spec is None:
            return [np.asarray(data.values[step.code[j]], float) for j in places]
        matrix = self._evaluate(step.spec, step.code, data)[0]
        return _columns_of(matrix[:, [step.context + j for j in places]])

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
        self, code: tuple[str, ...], data: Cleaned, side: Side | None
    ) -> tuple[Step, dict[str, Array]]:
        """`side` is that of linear terms, and None for code that must give a single column."""
        is_single, context = side is None, self.layout.context(side) if side else ()
        is_plain = all(self.uses.get(term) is Use.NUMBER for term in code)
        if is_plain and len(code) <= limits.LINEAR_TERMS:
            return Step(code, code), self._numbers(Step(code, code), data)
        from npivkit.data.formulas.transforms import new_spec, too_many_linear_terms

        label = f"`{self.layout.label(' + '.join(code))[:100]}`"
        count = len(code) if is_plain else sum(self._least_columns(term, data) for term in code)
        coded = sum(len(self.levels[alias]) - 1 for alias in map(self._coded, code) if alias)
        most = min(limits.LINEAR_TERMS, coded + limits.ARRAY_ENTRIES // len(data))
        if count <= most:
            formula = f"I(1.0 * ({code[0]}))" if is_single else " + ".join([*context, *code])
            # Plain columns and categories need no rows to be named.
            is_named = not is_single and all(
                self.uses.get(t) is Use.NUMBER or self._coded(t) for t in code
            )
            rows = data.take(np.arange(1), self.layout.aliases(list(code))) if is_named else data
            matrix, names, spec = self._evaluate(new_spec(formula, not is_single), code, rows)
            names = names[len(context) :]
            count = len(names)
        if count > most:
            raise too_many_linear_terms(label, count)
        if is_single and count != 1:
            raise NpivError(f"{label} gives {count} columns. Use it as a linear term.")
        step = (
            Step(code, code, spec)
            if is_single
            else Step(code, tuple(names), spec, self._dummies_of(spec), len(context))
        )
        return step, self._numbers(step, data, matrix)

    def _coded(self, term: str) -> str | None:
        """The alias, if the term is a category alone, with enough levels to repay keeping codes."""
        alias = term.removeprefix("C(").removesuffix(")")
        return alias if len(self.levels.get(alias, ())) >= WORTH_CODES else None

    def _dummies_of(self, spec: Any) -> dict[str, tuple[str, int]]:
        """formulaic gives such a term a column for each level but the first."""
        found: dict[str, tuple[str, int]] = {}
        for term, places in spec.term_indices.items():
            if (alias := self._coded(str(term))) and len(places) == len(self.levels[alias]) - 1:
                found |= {spec.column_names[j]: (alias, k) for k, j in enumerate(places, 1)}
        return found

    def _least_columns(self, term: str, data: Cleaned) -> int:
        """A lower bound on a term's columns, found without multiplying its factors out."""
        from npivkit.data.formulas.transforms import new_spec

        factors = factors_of(term)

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
        days = [a for a in columns if self.uses[a] in DAYS and columns[a].dtype.kind == "M"]
        try:
            return evaluate(spec, columns, days)
        except NpivError as error:
            raise NpivError(self.layout.label(str(error))) from None

    def _codes(self, key: str, data: Cleaned, declared: Any = None) -> Array:
        levels, labels = self.levels[key] if declared is None else declared, data.labels(key)
        codes = places_among(levels, labels)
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
