"""CSV and TSV files, in the encodings and dialects that spreadsheets write."""

import codecs
import csv
import gzip
import io
import math
import re
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from npivkit.data.tables.column import EXACT
from npivkit.data.tables.names import has_column
from npivkit.data.tables.text import MISSING_TEXT
from npivkit.files.framing import HEAD_ROWS, finish, header_position, is_note
from npivkit.files.notes import GuessedEncoding
from npivkit.files.numbers import marks_shown
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

DELIMITERS = "\t;|,"  # in a tie the comma loses, since it is also a decimal mark
LONGEST_CELL = 2**31 - 1
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(file: Path, decimal: str | None, encoding: str | None, as_text: list[str]) -> Any:
    """`as_text` names columns that must keep their spelling."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    opened: Callable[[], IO[str]] = partial(_open, file, "rt", encoding or _encoding(file))
    with opened() as stream:
        lines = list(islice(stream, HEAD_ROWS))
    if not "".join(lines).strip():
        raise NpivError(f"{file} is empty. It needs a header, then rows of data.")
    delimiter = max(DELIMITERS, key=lambda candidate: _regularity(lines, candidate))
    if gap := _alignment(lines, delimiter):
        with opened() as stream:
            tidy = [gap.sub("\t", line.strip()) + "\n" for line in stream]
        opened, lines, delimiter = partial(io.StringIO, "".join(tidy)), tidy[:HEAD_ROWS], "\t"
    head = list(_records(lines, delimiter))
    position = header_position(head)
    shown = marks_shown(cell for row in head[position + 1 :] for cell in row)
    mark = decimal or _mark(shown, delimiter)

    with opened() as stream:
        records = _records(stream, delimiter)
        names = list(islice(records, position + 1))[-1]
        header_lines = records.line_num
        numbers, width, spanning = _scan(records, names, file)
    if spanning:
        with opened() as stream:
            _check_quotes(list(stream), spanning, delimiter, len(names), file)

    def parsed(**options: Any) -> Any:
        with opened() as stream:
            for _ in range(header_lines):
                stream.readline()
            return pd.read_csv(
                stream,
                sep=delimiter,
                names=range(width),
                decimal=mark or ".",
                na_values=sorted(MISSING_TEXT),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **options,
            )

    frame, texts = parsed(dtype=None if mark else object), cache(partial(parsed, dtype=object))
    # Ids and codes that the quick parser may have run together go to the careful one, as text.
    for j in filter(lambda j: _may_hold_codes(frame[j]), frame.columns[: len(names)]):
        if texts()[j].nunique() > frame[j].nunique() or _may_be_rounded(frame[j]):
            frame[j] = texts()[j]
    frame.index = pd.Index(numbers, name="row")
    frame = frame.loc[frame.index > 0, : len(names) - 1]
    table = finish(frame, names, str(file), mark, is_declared=decimal is not None)
    for j, name in enumerate(str(cell).strip() for cell in names):
        if has_column(name, as_text) and name in table:
            table[name] = texts()[j].set_axis(numbers).loc[table.index]
    return table


def _may_hold_codes(column: Any) -> bool:
    is_numeric = column.dtype.kind in "iuf"
    return bool(is_numeric and (column.nunique() < 0.9 * column.count() or _may_be_rounded(column)))


def _may_be_rounded(column: Any) -> bool:
    return bool(column.dtype.kind == "f" and EXACT <= column.abs().max() < math.inf)


def _alignment(lines: list[str], delimiter: str) -> re.Pattern[str] | None:
    """What stands between the cells, if runs of tabs or spaces line them up."""
    filled = [line.strip() for line in lines if line.strip()]
    if not _regularity(lines, delimiter) or not set(DELIMITERS[:-1]) & set("".join(filled)):
        gap = re.compile(r" +")
        if set(',"') & set(filled[0]):
            return None
    elif delimiter == "\t" and len({line.count("\t") for line in lines if line.strip()}) > 1:
        gap = re.compile(r" *\t\s*")
    else:
        return None
    widths = {len(gap.split(line)) for line in filled}
    return gap if len(widths) == 1 and widths != {1} else None


def _check_quotes(
    lines: list[str], spanning: list[tuple[int, int]], delimiter: str, fields: int, file: Path
) -> None:
    """A stray quote, as in `"12 inch`, opens a cell that swallows the rows below it."""
    for first, last in spanning:
        own = [
            re.sub(f'" +(?=[{re.escape(delimiter)}\\n])', '"', line)
            for line in lines[first - 1 : last]
        ]
        is_rows = fields > 1 and all(line.count(delimiter) == fields - 1 for line in own)
        try:
            list(csv.reader(own, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            is_rows = True
        if is_rows:
            raise NpivError(
                f"A quote in row {first} of {file} is not closed in that row, so rows {first} to "
                f'{last} would be read as one. Remove it, or double it inside quotes: """12 inch".'
            )


def _records(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _scan(
    records: Any, names: list[str], file: Path
) -> tuple[list[int], int, list[tuple[int, int]]]:
    """Each record's line, or 0 if it is empty; the most fields; and the records of several lines.

    pandas would pad a short row or shift a long one in silence, and misplace its values.
    """
    named = max((j for j, name in enumerate(names, 1) if name.strip()), default=0)
    numbers, width, spanning, line = [], len(names), [], records.line_num
    for row in records:
        if records.line_num > line + 1:
            spanning.append((line + 1, records.line_num))
        line = records.line_num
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
    return numbers, width, spanning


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
    headline = f"{file} is not Unicode, and was read as Windows-1252."
    remedy = "If names or labels look wrong, give its code page with `--encoding`, or `encoding=`."
    warn(GuessedEncoding(headline, "Numbers are not affected.", remedy))
    return "cp1252" if _decodes(file, "cp1252") else "latin-1"


def _decodes(file: Path, encoding: str) -> bool:
    try:
        with _open(file, "rt", encoding) as stream:
            while stream.read(2**20):
                pass
    except UnicodeDecodeError:
        return False
    return True
