"""Where the table lies among the titles, notes and empty rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from npivkit.data.tables.text import MISSING_TEXT
from npivkit.files.facts import note
from npivkit.files.notes import DroppedFooter
from npivkit.files.numbers import parse_column, readings
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

HEAD_ROWS = 200
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\W*", re.I)
_NAME = re.compile(r"[^\W\d][\w.]*")

Row = Sequence[Any]


def header_position(head: Sequence[Row]) -> int:
    """Among the rows above the first row of data, the one most like a row of names."""
    kinds = [[_kind(cell) for cell in row] for row in head]
    tally = Counter((j, kind) for row in kinds for j, kind in enumerate(row))
    numeric = {j for j, _ in tally if tally[j, "number"] > tally[j, "text"]}

    def is_data(row: Sequence[str]) -> bool:
        found = Counter(kind for j, kind in enumerate(row) if j in numeric)
        return 2 * found["number"] > len(numeric) or found["number"] > max(1, found["text"])

    def likeness(position: int) -> tuple[int, int, int]:
        cells = zip(head[position], kinds[position], strict=True)
        names = {str(cell).strip() for cell, kind in cells if kind == "text"}
        return len(names), sum(bool(_NAME.fullmatch(name)) for name in names), position

    first_data = next((i for i, row in enumerate(kinds) if is_data(row)), len(head))
    first_filled = next((i for i, row in enumerate(kinds) if any(row)), 0)
    return max(range(max(first_data, first_filled + 1)), key=likeness)


def holds_numbers(head: Sequence[Row]) -> bool:
    """Whether these rows look like data: several of them have two numbers or more."""
    return sum(sum(_kind(cell) == "number" for cell in row) >= 2 for row in head) >= 3


def is_note(row: Row) -> bool:
    """Whether a row holds one piece of text and nothing else."""
    return [kind for kind in map(_kind, row) if kind] == ["text"]


def finish(frame: Any, names: Row, source: str, mark: str | None, is_declared: bool) -> Any:
    """Drop what follows the table, turn text into numbers, and name the columns."""
    while len(frame) and len(names) > 1:
        last = frame.iloc[-1].tolist()
        totals = [
            j for j, c in enumerate(last) if isinstance(c, str) and _TOTAL.fullmatch(c.strip())
        ]
        if not (is_note(last) or any((frame[j] == last[j]).sum() == 1 for j in totals)):
            break
        row = f"Row {frame.index[-1]} of {source}"
        warn(DroppedFooter(f"{row} is a note or a total, and was left out."))
        frame = frame.iloc[:-1]
    if not len(frame):
        raise NpivError(f"There are no rows of data in {source}. It needs a header, then rows.")
    frame = frame.copy()
    merged = {}
    for j in frame.columns:
        frame[j], merged[j] = parse_column(frame[j], mark, is_declared)
    labels = [_label(name) for name in names]
    used = [j for j, label in enumerate(labels) if label or frame[j].notna().any()]
    frame = frame[used].set_axis([labels[j] or f"column {j + 1}" for j in used], axis=1)
    for j, name in zip(used, frame.columns, strict=True):
        if merged[j]:
            note(frame, name, merged=merged[j])
    return frame


def _label(cell: Any) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if is_whole else cell).replace("\ufeff", "").split("\n")).strip()


def _kind(cell: Any) -> str:
    if isinstance(cell, str):
        text = cell.strip()
        return "" if text in MISSING_TEXT else "number" if readings(text) else "text"
    return "" if cell is None or cell != cell else "number"
