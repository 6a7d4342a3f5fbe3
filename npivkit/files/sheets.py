"""Workbooks."""

from pathlib import Path
from typing import Any

import pandas as pd

from npivkit.files.extras import require
from npivkit.files.framing import HEAD_ROWS, Row, finish, header_position, holds_numbers
from npivkit.files.numbers import marks_shown
from npivkit.kernel.errors import NpivError


def tables_in(file: Path, everything: bool) -> dict[str, list[Row]]:
    """The sheets' cells, by name. Unless `everything`, those of notes and hidden ones give way."""
    calamine = require("python_calamine", "excel", "Reading workbooks")
    with file.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
    about = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    sheets = {
        s.name: book.get_sheet_by_name(s.name).to_python(skip_empty_area=False) for s in about
    }
    if everything:
        return sheets
    filled = {name: rows for name, rows in sheets.items() if rows}
    data = {name: rows for name, rows in filled.items() if holds_numbers(rows[:HEAD_ROWS])}
    shown = {s.name for s in about if s.visible == calamine.SheetVisibleEnum.Visible}
    return {name: rows for name, rows in data.items() if name in shown} or data or filled


def to_frame(rows: list[Row], source: str, decimal: str | None) -> Any:
    if not rows:
        raise NpivError(f"There are no cells in {source}. Name another with `--table`.")
    position = header_position(rows[:HEAD_ROWS])
    numbered = enumerate(rows[position + 1 :], position + 2)
    body = {number: row for number, row in numbered if any(str(cell).strip() for cell in row)}
    frame = pd.DataFrame(list(body.values()), index=pd.Index(list(body), name="row"), dtype=object)
    shown = marks_shown(cell for row in rows[position + 1 : HEAD_ROWS] for cell in row)
    mark = decimal or (shown.pop() if len(shown) == 1 else None)
    return finish(frame, rows[position], source, mark, is_declared=decimal is not None)
