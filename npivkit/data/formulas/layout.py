"""Which columns play which part in a model. Formulas and arrays both come down to this."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from npivkit.data.space import places_of
from npivkit.data.tables.cleaning import Use
from npivkit.data.tables.column import Column
from npivkit.data.tables.names import aliases_in, restore
from npivkit.engine.geography import Places
from npivkit.engine.runtime import Workers

WITH_DATES = {"day": Use.DAY, "day in doubt": Use.DAY, "day or text": Use.DAY_IF_READABLE}
ORDERINGS = ("compared", "ranked")
SECOND_LEVEL = ".cat.codes == 1"  # after a category's alias, the code of a dummy for that level


@attrs.frozen
class Reference:
    """What an alias stands for: a column, at one kind of place in the code.

    "category": alone in `C(...)`.
    "date": inside `days(...)`.
    "day": compared with written dates, or in code such as `.dt.month`.
    "day in doubt": ordered against a date such as '01/02/2024'.
    "day or text": matched with written dates that its own text could equal.
    "compared": ordered against other text, or by its own method.
    "ranked": ordered in any other way.
    "measured": matched with anything but text.
    "typed": it meets logic or a method, or is matched with other text.
    """

    name: str
    place: str = ""


@attrs.frozen
class Side:
    """The regressors or the instruments, as code in terms of aliases."""

    smooth: tuple[tuple[str, int | None], ...]  # each with the number of its `s(...)`, if any
    linear: tuple[str, ...] = ()  # terms in formulaic's language
    joint: tuple[str, ...] = ()  # the smooth code that was typed in an `s(...)` of several

    @property
    def smooth_code(self) -> list[str]:
        return [code for code, _ in self.smooth]

    @property
    def code(self) -> list[str]:
        return [*self.smooth_code, *self.linear]

    @property
    def factors(self) -> list[str]:
        """The smooth code, and every factor of the linear terms."""
        return [*self.smooth_code, *(f for term in self.linear for f in factors_of(term))]


def factors_of(term: str) -> list[str]:
    """The parts of an interaction `a:b`."""
    if ":" not in term:
        return [term]
    from formulaic import Formula

    return [factor.expr for one in Formula(f"0 + {term}") for factor in one.factors]


@attrs.frozen
class Space:
    """A `Conley`, with aliases for its columns."""

    lat: str
    lon: str
    cutoff: float
    kernel: str

    @property
    def key(self) -> str:
        """The grouping of the rows by place."""
        return f"{self.lat}^{self.lon}"


@attrs.frozen
class Layout:
    references: Mapping[str, Reference]
    outcome: str
    regressors: Side
    instruments: Side | None
    weights: str | None = None
    # A grouping is an alias, or several joined by `^` for their combinations.
    clusters: tuple[str, ...] = ()
    absorb: tuple[str, ...] = ()
    time: str | None = None
    space: Space | None = None
    is_unmarked: bool = False  # the formula has no `s(...)`
    effects: str = ""  # those that the formula names, as it types them; `absorb` takes them in
    names_endogenous: bool = False  # the formula has a second `~`
    is_line: bool = False  # no curve will be fitted, so the smooth regressors are only its axes
    placeholder: str | None = None  # the code of a line's axis that is not one of its terms
    typed_axes: tuple[str, ...] = ()  # a line's plain regressors, if some are not among its axes
    is_beside_curves: bool = False  # a line in `compare`, which reads its regressor as they do

    @property
    def has_category_axis(self) -> bool:
        """Whether the first axis runs from a category's first level to its second."""
        return (self.placeholder or "").endswith(SECOND_LEVEL)

    @property
    def clusterings(self) -> tuple[str, ...]:
        """The groupings within which scores are summed, as `Sample.clusterings` has them."""
        if self.time:
            return (self.time,)
        if self.space:
            return (self.space.key,)
        return (*self.clusters, "^".join(self.clusters)) if self.clusters[1:] else self.clusters

    @property
    def sides(self) -> list[Side]:
        return [self.regressors] + ([self.instruments] if self.instruments else [])

    @property
    def numeric(self) -> set[str]:
        """The aliases that can only be numbers. The type of the others depends on the data."""
        smooth = [code for side in self.sides for code in side.smooth_code]
        return set(self.references).intersection([self.outcome, self.weights, *smooth])

    @property
    def sloped_terms(self) -> list[str]:
        """A line's regressors that work a number out. Their slopes take the original rows."""
        own = self.regressors.code if self.is_line else []
        is_category = {code: code.removeprefix("C(")[:-1] in self.references for code in own}
        return [code for code in own if code not in self.references and not is_category[code]]

    def columns_in(self, codes: Iterable[str]) -> set[str]:
        """The names of the columns that some code uses."""
        return {self.references[alias].name for alias in self.aliases(list(codes))}

    def moving_aliases(self, code: str) -> list[str]:
        """Those that the code may have a slope in. It has none in labels or comparisons."""
        return [a for a in aliases_in(code) if self.references[a].place in ("", "date")]

    def context(self, side: Side) -> tuple[str, ...]:
        """The smooth regressors that this side's interactions must be coded beside.

        Beside `x`, `x:g` gets a column for each category but the first. Both sides must agree.
        """
        own = [code for code in self.regressors.smooth_code if code != self.placeholder]
        factors = [Side((), one.linear).factors for one in self.sides] if own else []
        return tuple(
            code
            for code in own
            if code in Side((), side.linear).factors and code not in side.linear
            if all(
                code in one.code for one, f in zip(self.sides, factors, strict=True) if code in f
            )
        )

    def label(self, code: str) -> str:
        """Code as the user wrote it."""
        return restore(code, lambda alias: self.references.get(alias, Reference(alias)).name)

    def places(self, labels: Any, workers: Workers) -> Places | None:
        """Under Conley, where some labels of the grouping by place lie."""
        if not (space := self.space):
            return None
        names = self.label(space.lat), self.label(space.lon)
        return places_of(labels, names, space.cutoff, space.kernel, workers)

    def aliases(self, codes: list[str]) -> list[str]:
        return aliases_in(" ".join(codes))


def uses(layout: Layout, columns: Mapping[str, Column]) -> dict[str, Use]:
    """What each alias is taken to be, by its role and then by its column's type."""
    groups, numeric = layout.aliases([*layout.clusterings, *layout.absorb]), layout.numeric

    def use(alias: str, place: str) -> Use:
        column = columns[alias]
        if place == "date" or (alias == layout.time and column.holds_dates):
            return Use.DATE
        if as_days := use_as_days(place, column):
            return as_days
        if alias in groups or place == "category":
            return Use.LABEL
        if place == "typed":
            return Use.TYPED
        if place and column.is_ordered:
            return Use.LABEL
        is_text = column.values.dtype.kind in "OUST"
        if place == "compared" or (place and (not is_text or column.is_categorical)):
            return Use.TYPED
        return Use.LABEL if alias not in numeric and column.is_categorical else Use.NUMBER

    return {alias: use(alias, reference.place) for alias, reference in layout.references.items()}


def use_as_days(place: str, column: Column) -> Use | None:
    """None if the comparison is left to pandas, whatever the column's values are."""
    if place not in (*WITH_DATES, *ORDERINGS):
        return None
    import pandas as pd

    is_text = column.values.dtype.kind in "OUST"
    if column.is_ordered and column.values.dtype.kind != "M":
        return None
    if place in ORDERINGS:
        is_labels = is_text and (place == "compared" or column.is_categorical)
        return Use.DATE_IF_MISSORTED if is_labels else None
    is_datetime = pd.api.types.infer_dtype(column.values) in ("date", "datetime", "datetime64")
    return None if is_datetime and place == "day in doubt" else WITH_DATES[place]
