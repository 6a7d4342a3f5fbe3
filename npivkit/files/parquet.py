"""Parquet files, and folders of them."""

from pathlib import Path
from typing import Any

from npivkit.data.tables.column import EXACT
from npivkit.files.extras import require
from npivkit.kernel.errors import NpivError, warn

ENDINGS = {".parquet", ".pq"}


def read_file(file: Path) -> Any:
    import pandas as pd

    require("pyarrow", "parquet", "Reading Parquet")
    frame = pd.read_parquet(file)
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    # pandas reads integers with gaps as floats, which round long ids.
    long = [n for n in frame.select_dtypes("float64") if frame[n].abs().max() >= EXACT]
    for name in long:
        exact = pd.read_parquet(file, columns=[name], dtype_backend="numpy_nullable")[name]
        if exact.dtype.kind in "iu":
            frame[name] = exact.array
    return frame


def read_partitions(path: Path) -> Any:
    """A Parquet file, or a folder of them, as a Dask frame."""
    files = [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*")))
    # Spark and Hive keep their bookkeeping under names that begin so.
    hidden = {f for f in files if any(p.startswith(("_", ".")) for p in f.relative_to(path).parts)}
    parts = [f for f in files if f.suffix.lower() in {*ENDINGS, ".parq"} and f not in hidden]
    if not parts:
        raise NpivError(
            f"{path} is not Parquet, nor a folder that holds Parquet files. Name one data file; "
            "for `--scheduler`, convert it to Parquet."
        )
    dask = require("dask.dataframe", "dask", "Reading partitioned data")
    import pandas as pd
    import pyarrow as pa

    stored, gapped = _check_parts(parts)
    types = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()} if gapped else {}
    frame = dask.read_parquet(
        path.resolve(),
        index=False,
        parquet_file_extension=tuple({part.suffix for part in parts}),
        arrow_to_pandas={"types_mapper": types.get} if types else None,
    )
    # The names of Hive's folders come as categories, even where they are numbers.
    for name in (name for name in frame.columns if name not in stored):
        levels = getattr(frame[name].dtype, "categories", None)
        if levels is not None and levels.dtype.kind in "iuf":
            frame[name] = frame[name].astype("Int64" if levels.dtype.kind != "f" else float)
    return frame


def _check_parts(parts: list[Path]) -> tuple[set[str], bool]:
    """The columns that the files hold, and whether any has 64-bit integers with gaps."""
    from pyarrow import parquet

    names, gapped = {}, False
    for part in parts:
        try:
            about = parquet.read_metadata(part)
        except (OSError, ValueError) as error:
            raise NpivError(
                f"The part {part} is damaged or cut short ({' '.join(str(error).split())[:120]}). "
                "Write it again, or move it out of the folder."
            ) from None
        names[part] = set(about.schema.to_arrow_schema().names)
        groups = map(about.row_group, range(about.num_row_groups))
        gapped = gapped or any(
            chunk.physical_type == "INT64" and (not chunk.statistics or chunk.statistics.null_count)
            for group in groups
            for chunk in map(group.column, range(group.num_columns))
        )
    every = set().union(*names.values())
    for part, own in names.items():
        if lacking := sorted(name for name in every - own if not name.startswith("__")):
            warn(
                f"The part {part} has no column `{lacking[0]}`, which other parts have. If the "
                "model needs it, write that part again, or move it out of the folder."
            )
            break
    return every, gapped
