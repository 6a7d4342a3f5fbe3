"""CSV and TSV files, in the encodings and dialects that spreadsheets write."""

import codecs
import csv
import gzip
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from npivkit.data.tables.column import MISSING_TEXT
from npivkit.files.framing import HEAD_ROWS, finish, header_position, is_note
from npivkit.files.numbers import marks_shown
from npivkit.kernel.errors import NpivError, warn

DELIMITERS = "\t;|,"  # in a tie the comma loses, since it is also a decimal mark
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(file: Path, decimal: str | None, encoding: str | None) -> Any:
    encoding = encoding or _encoding(file)
    with _open(file, "rt", encoding) as stream:
        lines = list(islice(stream, HEAD_ROWS))
    if not "".join(lines).strip():
        raise NpivError(f"{file} is empty. It needs a header, then rows of data.")
    delimiter = max(DELIMITERS, key=lambda candidate: _regularity(lines, candidate))
    head = list(_records(lines, delimiter))
    position = header_position(head)
    shown = marks_shown(cell for row in head[position + 1 :] for cell in row)
    mark = decimal or _mark(shown, delimiter)

    with _open(file, "rt", encoding) as stream:
        records = _records(stream, delimiter)
        names = list(islice(records, position + 1))[-1]
        header_lines = records.line_num
        numbers, width = _scan(records, names, file)
    with _open(file, "rt", encoding) as stream:
        for _ in range(header_lines):
            stream.readline()
        frame = pd.read_csv(
            stream,
            sep=delimiter,
            names=range(width),
            dtype=None if mark else object,
            decimal=mark or ".",
            na_values=sorted(MISSING_TEXT),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    frame.index = pd.Index(numbers, name="row")
    frame = frame.loc[frame.index > 0, : len(names) - 1]
    return finish(frame, names, str(file), mark, is_declared=decimal is not None)


def _records(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _scan(records: Any, names: list[str], file: Path) -> tuple[list[int], int]:
    """Each record's line in the file, or 0 if it is empty; and the most fields in any.

    pandas would pad a short row or shift a long one in silence, and misplace its values.
    """
    named = max((j for j, name in enumerate(names, 1) if name.strip()), default=0)
    numbers, width = [], len(names)
    for row in records:
        is_filled = any(map(str.strip, row))
        if len(row) != len(names) and is_filled:
            is_short = len(row) < named and not is_note(row)
            if is_short or any(map(str.strip, row[len(names) :])):
                raise NpivError(
                    f"Row {records.line_num} of {file} has {len(row)} fields, but the header has "
                    f"{len(names)}. Give every row one field for each column, and put quotes "
                    "around values that hold the separator."
                )
        width = max(width, len(row))
        numbers.append(records.line_num if is_filled else 0)
    return numbers, width


def _regularity(lines: list[str], delimiter: str) -> int:
    """How many lines the delimiter splits into the same number of fields."""
    widths = Counter(len(row) for row in _records(lines, delimiter) if len(row) > 1)
    return max(widths.values(), default=0)


def _mark(shown: set[str], delimiter: str) -> str | None:
    if len(shown) == 1:
        return next(iter(shown))
    # Semicolons suggest decimal commas, and then 1.234 may be a thousand.
    return None if shown or delimiter == ";" else "."


def _open(file: Path, mode: str, encoding: str | None = None) -> IO[Any]:
    with file.open("rb") as raw:
        is_gzip = raw.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if is_gzip else open
    stream: IO[Any] = opener(file, mode, encoding=encoding)
    return stream


def _encoding(file: Path) -> str:
    with _open(file, "rb") as stream:
        start = stream.read(4096)
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise NpivError(f"{file} is not a text file. Give it the ending of its real format.")
    if _decodes(file, "utf-8"):
        return "utf-8"
    warn(
        f"{file} is not Unicode, and was read as Windows-1252. Numbers are not affected. If "
        "names or labels look wrong, give its code page with `--encoding`, or `encoding=`."
    )
    return "cp1252" if _decodes(file, "cp1252") else "latin-1"


def _decodes(file: Path, encoding: str) -> bool:
    try:
        with _open(file, "rt", encoding) as stream:
            while stream.read(2**20):
                pass
    except UnicodeDecodeError:
        return False
    return True
