"""`read`: one entry for every format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from npivkit.files import parquet, parts
from npivkit.files.facts import note
from npivkit.kernel.errors import NpivError, suggest

TEXT = {".csv", ".tsv", ".tab", ".txt", ""}
EXCEL = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
R = {".rda", ".rdata", ".rds"}
STATA_CALENDARS = {
    "%td": ("D", 1),
    "%d": ("D", 1),
    "%tc": ("ms", 1),
    "%tm": ("M", 1),
    "%tq": ("M", 3),
    "%th": ("M", 6),
}


def read(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dates: Mapping[str, str] | None = None,
) -> Any:
    """Read a data file into a pandas frame, or a folder of Parquet files into a Dask frame.

    The formats are CSV and TSV (also gzipped), Stata, R, Excel and Parquet. The frame's index is
    the row's number in the file. A cell that is no clear number stays text, and `fit` reports
    it if the model uses its column.

    Args:
        table: The sheet of a workbook, or the object in an R file, if there are several.
        decimal: "." or ",", where the file leaves the decimal mark ambiguous.
        encoding: Of a text file, or an old R file, that is neither Unicode nor Windows-1252.
        dates: For columns whose spelling of dates is in doubt, the format, as in
            {"day": "%d/%m/%Y"}.
    """
    file = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise NpivError(f'`decimal` must be "." or ",", not {decimal!r}.')
    dates = {} if dates is None else dates
    if not isinstance(dates, Mapping) or not all(
        isinstance(v, str) for v in (*dates, *dates.values())
    ):
        raise NpivError('`dates` gives a format for each column, as in {"day": "%d/%m/%Y"}.')
    if not file.exists():
        nearby = sorted(p.name for p in file.parent.iterdir()) if file.parent.is_dir() else []
        hint = suggest(file.name, nearby) if nearby else "Check the path."
        raise NpivError(f"The file {file} does not exist. {hint}")
    try:
        frame = (
            parquet.read_partitions(file)
            if file.is_dir()
            else _read(file, table, decimal, encoding, list(dates))
        )
    except (NpivError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise NpivError(
            f"Cannot read {file} ({cause}). Check that it is whole, and that its ending matches "
            "its format."
        ) from error
    if not dates:
        return frame
    from npivkit.files.dates import with_dates

    return with_dates(frame, dates)


def _read(
    file: Path, table: str | None, decimal: str | None, encoding: str | None, as_text: list[str]
) -> Any:
    import pandas as pd

    from npivkit.files import r, sheets, text

    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix in TEXT:
        return text.read_text(file, decimal, encoding, as_text)
    if suffix in EXCEL:
        name, cells = _choose(sheets.tables_in(file, everything=table is not None), table, file)
        return sheets.to_frame(cells, f"sheet {name!r} of {file}", decimal)
    if suffix == ".dta":
        frame = _read_stata(file)
    elif suffix in parts.ENDINGS:
        frame = parquet.read_file(file)
    elif suffix in R:
        frame = _choose(r.frames_in(file, encoding), table, file)[1]
    else:
        raise NpivError(
            f"npivkit does not read `{suffix}` files. Save {file.name} as CSV, TSV, Stata (.dta), "
            "R (.rda, .rds), Excel or Parquet."
        )
    frame.columns = [str(name).strip() for name in frame.columns]
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def _read_stata(file: Path) -> Any:
    import pandas as pd

    with pd.read_stata(
        file, convert_categoricals=False, convert_dates=False, iterator=True
    ) as reader:
        frame = reader.read()
        # pandas has no public way to the display formats, which alone mark a date, nor to the
        # name of each column's labels.
        formats, label_names, labels = reader._fmtlist, reader._lbllist, reader.value_labels()
    for name, own in zip(frame.columns, (labels.get(k) for k in label_names), strict=False):
        if own and _are_names(frame[name].dropna().unique(), own):
            note(frame, name, named=True)
    for name, form in zip(frame.columns, formats, strict=False):
        if calendar := STATA_CALENDARS.get(form.replace("-", "")[:3].lower()):
            note(frame, name, calendar=["1960-01-01", *calendar])
    return frame


def _are_names(values: Any, labels: Mapping[Any, str]) -> bool:
    """Whether each of three values or more has a label in words, as quantities seldom do."""
    texts = [labels.get(value, "0") for value in values]
    return len(texts) > 2 and not any(text[:1].isdigit() for text in texts)


def _choose(tables: Mapping[str, Any], name: str | None, file: Path) -> tuple[str, Any]:
    if name is None and len(tables) == 1:
        (name,) = tables
    if name is not None and name in tables:
        return name, tables[name]
    if not tables:
        raise NpivError(
            f"{file} holds no table of data. Save a data frame or a sheet with numbers."
        )
    problem = "holds several tables" if name is None else f"has no table `{name}`"
    raise NpivError(
        f"{file} {problem}. Name one with `--table`, or `table=`. {suggest(name or '', tables)}"
    )
