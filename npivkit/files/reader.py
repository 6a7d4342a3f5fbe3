"""`read`: one entry for every format."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from npivkit.files.extras import require
from npivkit.kernel.errors import NpivError, suggest

TEXT = {".csv", ".tsv", ".tab", ".txt", ""}
EXCEL = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
PARQUET = {".parquet", ".pq"}
R = {".rda", ".rdata", ".rds"}


def read(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a data file into a pandas frame, or a folder of Parquet files into a Dask frame.

    The formats are CSV and TSV (also gzipped), Stata, R, Excel and Parquet. The frame's index is
    the row's number in the file. A cell that is no clear number stays text, and `fit` reports
    it if the model uses its column.

    Args:
        table: The sheet of a workbook, or the object in an R file, if there are several.
        decimal: "." or ",", where the file leaves the decimal mark ambiguous.
        encoding: Of a text file that is neither Unicode nor Windows-1252.
    """
    file = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise NpivError(f'`decimal` must be "." or ",", not {decimal!r}.')
    if not file.exists():
        nearby = sorted(p.name for p in file.parent.iterdir()) if file.parent.is_dir() else []
        hint = suggest(file.name, nearby) if nearby else "Check the path."
        raise NpivError(f"The file {file} does not exist. {hint}")
    try:
        return read_partitions(file) if file.is_dir() else _read(file, table, decimal, encoding)
    except (NpivError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise NpivError(
            f"Cannot read {file} ({cause}). Check that it is whole, and that its ending matches "
            "its format."
        ) from error


def read_partitions(path: Path) -> Any:
    """A Parquet file, or a folder of them, as a Dask frame."""
    files = path.rglob("*") if path.is_dir() else [path]
    if not any(file.suffix.lower() in PARQUET for file in files):
        raise NpivError(
            f"{path} is not Parquet, nor a folder that holds Parquet files. Name one data file; "
            "for `--scheduler`, convert it to Parquet."
        )
    dask = require("dask.dataframe", "dask", "Reading partitioned data")
    return dask.read_parquet(path.resolve(), index=False)


def _read(file: Path, table: str | None, decimal: str | None, encoding: str | None) -> Any:
    import pandas as pd

    from npivkit.files import sheets, text

    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix in TEXT:
        return text.read_text(file, decimal, encoding)
    if suffix in EXCEL:
        name, cells = _choose(sheets.tables_in(file, everything=table is not None), table, file)
        return sheets.to_frame(cells, f"sheet {name!r} of {file}", decimal)
    if suffix == ".dta":
        frame = pd.read_stata(file, convert_categoricals=False, convert_dates=False)
    elif suffix in PARQUET:
        require("pyarrow", "parquet", "Reading Parquet")
        frame = pd.read_parquet(file)
        frame = frame.reset_index() if any(frame.index.names) else frame
    elif suffix in R:
        frame = _choose(_r_frames(file), table, file)[1]
    else:
        raise NpivError(
            f"npivkit does not read `{suffix}` files. Save {file.name} as CSV, TSV, Stata (.dta), "
            "R (.rda, .rds), Excel or Parquet."
        )
    frame.columns = [str(name).strip() for name in frame.columns]
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def _r_frames(file: Path) -> dict[str, Any]:
    import pandas as pd

    rdata = require("rdata", "r", "Reading R files")
    with warnings.catch_warnings():
        # It warns of each class that it has no converter for, such as tibbles and labels.
        warnings.simplefilter("ignore")
        objects = (
            {file.stem: rdata.read_rds(file)}
            if file.suffix.lower() == ".rds"
            else rdata.read_rda(file)
        )
    return {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}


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
