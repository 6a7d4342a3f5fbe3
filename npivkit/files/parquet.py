"""Parquet files, and folders of them."""

import glob
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from npivkit.data.tables.column import EXACT
from npivkit.files.extras import require
from npivkit.files.notes import IrregularParts
from npivkit.files.parts import parts_of, table_root
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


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
    dask = require("dask.dataframe", "dask", "Reading partitioned data")
    import pandas as pd
    import pyarrow as pa
    from pyarrow import dataset

    path = path.resolve()
    parts = parts_of(path)
    stored, gapped = _check_parts(parts)
    keys = _hive_keys([part.relative_to(table_root(path)) for part in parts], stored)
    keys |= dict.fromkeys(keys.keys() & _declared_text(parts[0]), pa.string())
    gapped = gapped or any(HIVE_NULL in str(part) for part in parts)
    types = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()} if gapped else {}
    partitioning = dataset.partitioning(pa.schema(keys), flavor="hive") if keys else None
    return dask.read_parquet(
        [glob.escape(str(part)) for part in parts],  # Dask takes each as a pattern
        index=False,
        parquet_file_extension=None,
        ignore_metadata_file=True,
        dataset={"partitioning": partitioning, "partition_base_dir": str(table_root(path))},
        arrow_to_pandas={"types_mapper": types.get} if types else None,
    )


def _hive_keys(parts: list[Path], stored: set[str]) -> dict[str, Any]:
    """The Arrow type of each column that the names of the folders give, as `year=2001` does."""
    import pyarrow as pa

    values: dict[str, set[str]] = {}
    for folder in {name for part in parts for name in part.parts[:-1] if "=" in name}:
        key, _, value = folder.partition("=")
        values.setdefault(unquote(key), set()).add(unquote(value))
    for part in parts:
        own = {unquote(name.partition("=")[0]) for name in part.parts[:-1] if "=" in name}
        if lacking := values.keys() - own - stored:
            raise NpivError(
                f"The part {part} lies in no folder `{min(lacking)}=...`, as other parts do, so it "
                "may be of another table. Move it into one, or out of the folder."
            )

    def type_of(texts: set[str]) -> Any:
        known = pa.array(sorted(texts - {HIVE_NULL}), pa.string())
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                if len(known.cast(kind).unique()) == len(known):  # 01 and 1 stay apart
                    return kind
        return pa.string()

    return {key: type_of(values[key]) for key in sorted(values) if key not in stored}


def _declared_text(part: Path) -> set[str]:
    """The columns that pandas will turn into text. Read as a number, 01 would come back as "1"."""
    from pyarrow import parquet

    columns = (parquet.read_schema(part).pandas_metadata or {}).get("columns", ())
    return {one["name"] for one in columns if "str" in str(one.get("numpy_type"))}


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
            headline = f"The part {part} has no column `{lacking[0]}`, which other parts have."
            remedy = "If the model needs it, write that part again, or move it out of the folder."
            warn(IrregularParts(headline, remedy=remedy))
            break
    return every, gapped
