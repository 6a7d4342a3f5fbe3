"""Which columns play which part in a model. Formulas and arrays both come down to this."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from npivkit.data.space import places_of
from npivkit.data.tables.cleaning import Use
from npivkit.data.tables.column import Column
from npivkit.data.tables.names import aliases_in, restore
from npivkit.engine.geography import Places

WITH_DATES = {"day": Use.DAY, "day in doubt": Use.DAY, "day or text": Use.DAY_IF_READABLE}
ORDERINGS = ("compared", "ranked")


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

    def columns_in(self, codes: Iterable[str]) -> set[str]:
        """The names of the columns that some code uses."""
        return {self.references[alias].name for alias in self.aliases(list(codes))}

    def label(self, code: str) -> str:
        """Code as the user wrote it."""
        return restore(code, lambda alias: self.references.get(alias, Reference(alias)).name)

    def places(self, labels: Any) -> Places | None:
        """Under Conley, where some labels of the grouping by place lie."""
        if not (space := self.space):
            return None
        names = self.label(space.lat), self.label(space.lon)
        return places_of(labels, names, space.cutoff, space.kernel)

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
