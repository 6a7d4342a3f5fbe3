"""The groups in a column of labels, and notes about those that may not be what they seem."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from npivkit.data.formulas.encoder import Encoder
from npivkit.data.formulas.layout import ORDERINGS, WITH_DATES, Layout
from npivkit.data.notes import (
    DatesAsDummies,
    LabelsAsNumbers,
    MergedLabels,
    OneCategory,
    SimilarLabels,
)
from npivkit.data.tables.cleaning import DATES, Use
from npivkit.data.tables.column import Column
from npivkit.data.tables.names import folded
from npivkit.data.tables.text import is_like_a_date
from npivkit.kernel.notes import Note


def groupings(layout: Layout, uses: Mapping[str, Use]) -> list[str]:
    """Every alias, or combination of aliases, whose groups must be counted."""
    labels = [alias for alias, use in uses.items() if use is Use.LABEL]
    return list(dict.fromkeys([*labels, *layout.clusterings, *layout.absorb]))


def new_encoder(
    layout: Layout,
    uses: Mapping[str, Use],
    counts: Mapping[str, Any],
    columns: Mapping[str, Column],
) -> Encoder:
    orders = {
        alias: columns[alias].categories or ()
        for alias, reference in layout.references.items()
        if reference.place in ("measured", *ORDERINGS, *WITH_DATES) and uses[alias] is Use.LABEL
    }
    levels = {key: tally.index for key, tally in counts.items()}
    # pandas builds an index's hash table on first use, which is not safe on Dask's threads.
    for labels in levels.values():
        labels.get_indexer(labels[:1])
    # New points are read with the calendar, and the order of day and month, of the fitted rows.
    dated = {
        alias: {key: column.facts[key] for key in ("calendar", "order") if key in column.facts}
        for alias, column in columns.items()
        if uses[alias] in DATES and column.holds_dates
    }
    return Encoder(layout, uses, levels, orders, date_facts=dated)


def notes_about_labels(encoder: Encoder, columns: Mapping[str, Column]) -> Iterator[Note]:
    layout = encoder.layout
    terms = layout.aliases([term for side in layout.sides for term in side.linear])
    coordinates = (layout.space.lat, layout.space.lon) if layout.space else ()
    for alias, use in encoder.uses.items():
        column = columns[alias]
        if use is Use.NUMBER and column.categories is not None and not column.is_a_dummy:
            yield LabelsAsNumbers(
                f"`{column.name}` is a category, but its labels were read as numbers.",
                "It stands where only a number can.",
                "If they are quantities, convert it to numbers. If not, leave it out there.",
            )
        elif use is Use.NUMBER and (kind := _like_codes(alias, column, layout)):
            yield LabelsAsNumbers(
                f"`{column.name}` {kind}, but it was read as a quantity.",
                remedy=f"If it holds codes, write `C({column.name})`.",
            )
    for alias in (a for a in layout.references if a in encoder.levels and a not in coordinates):
        labels, column = encoder.levels[alias], columns[alias]
        name = column.name
        if pair := _look_alikes(labels):
            yield SimilarLabels(
                f"`{name}` has both {pair[0]!r} and {pair[1]!r}, which count as different groups.",
                remedy="If they are the same, spell them alike.",
            )
        if merged := column.facts.get("merged"):
            yield MergedLabels(
                f"The codes {merged[0]} and {merged[1]} of `{name}` were read as one number.",
                "They count as one group.",
                "If they differ, put a letter before each code in the file.",
            )
        dtype = column.values.dtype
        if (
            dtype.kind == "f"
            and labels.dtype.kind != "M"
            and np.abs(labels).max() > 2 ** (np.finfo(dtype).nmant + 1)
        ):
            yield MergedLabels(
                f"`{name}` holds ids as {dtype} numbers, which are too long for that type.",
                "Some may have been rounded together.",
                "Store them as integers or as text.",
            )
        if alias in terms and len(labels) == 1 and alias not in encoder.orders:
            yield OneCategory(f"`{name}` has one category in the rows used, so it gives no dummy.")
        is_bare = alias in terms and not layout.references[alias].place
        if is_bare and column.categories is None and all(map(is_like_a_date, labels)):
            yield DatesAsDummies(
                f"`{name}` holds dates, and gives a dummy for each.",
                remedy=f"Write `C({name})` if you mean that, or `days({name})` for a trend.",
            )


def _like_codes(alias: str, column: Column, layout: Layout) -> str:
    """Why a bare number may be a category after all, where other programs would take it for one."""
    is_regressor = alias in layout.regressors.code
    if not is_regressor and alias in layout.sides[-1].code and column.facts.get("named"):
        return "has a label for each of its values"
    is_term = layout.is_line and any(alias in side.code for side in layout.sides)
    if is_term and column.values.dtype.kind in "OUST":
        texts = {value for value in column.values.tolist() if isinstance(value, str)}
        if len(texts) > 2 and all(text.isdigit() for text in texts):
            return "holds digits as text"
    return ""


def _look_alikes(labels: Any) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for label in labels.tolist() if labels.dtype.kind not in "biuf" else ():
        if isinstance(label, str):
            earlier = seen.setdefault(folded(label).rstrip("."), label)
            if earlier != label:
                return earlier, label
    return None
