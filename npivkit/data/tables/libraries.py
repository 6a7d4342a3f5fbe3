"""A column of pandas, polars or Arrow, as the fields of a `Column`. No value changes on the way."""

from collections.abc import Callable
from typing import Any

import numpy as np

from npivkit.kernel.arrays import Array

FACTS = "npivkit"  # the key in a frame's `attrs`, under which `nk.read` describes its columns


def from_pandas(series: Any) -> dict[str, Any]:
    dtype = series.dtype
    facts = getattr(series, "attrs", {}).get(FACTS, {}).get(getattr(series, "name", None), {})
    fields = {"index": getattr(series, "index", None), "facts": facts}
    if isinstance(dtype, np.dtype):
        return fields | {"values": np.asarray(series)}
    array = getattr(series, "array", series)
    if hasattr(dtype, "pyarrow_dtype"):
        import pyarrow as pa

        return from_arrow(pa.array(array)) | {"index": fields["index"]}
    if dtype.name == "category":
        levels = from_pandas(dtype.categories)
        fields["facts"] = {**facts, **levels["facts"]}
        return fields | _coded(array.codes, levels["values"], bool(dtype.ordered))
    if dtype.kind == "M":
        return fields | {"values": np.asarray(array.tz_convert(None)), "facts": {"zone": dtype.tz}}
    if dtype.kind in "biuf" and not array.isna().any():
        return fields | {"values": np.asarray(array, getattr(dtype, "numpy_dtype", float))}
    if dtype.kind == "f":
        values = series.to_numpy(getattr(dtype, "numpy_dtype", float), na_value=np.nan)
        return fields | {"values": values}
    return fields | {"values": series.to_numpy(object, na_value=None)}


def from_arrow(array: Any) -> dict[str, Any]:
    import pyarrow as pa

    if pa.types.is_integer(array.type) and array.null_count:
        return {"values": np.array(array.to_pylist(), object)}
    fields = from_pandas(array.to_pandas(date_as_object=False))
    return fields | {"index": None}


def from_polars(series: Any) -> dict[str, Any]:
    kind = str(series.dtype)
    if kind.startswith("Enum"):
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return _coded(codes, np.array(series.dtype.categories.to_list(), object), True)
    has_gaps = (series.dtype.is_integer() or kind == "Boolean") and series.null_count()
    is_exact = has_gaps or kind.endswith("Int128")  # NumPy has no such type
    values = np.array(series.to_list(), object) if is_exact else series.to_numpy()
    categories = () if kind.startswith("Categorical") else None
    zone = getattr(series.dtype, "time_zone", None)
    return {"values": values, "categories": categories, "facts": {"zone": zone}}


READERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "pandas": from_pandas,
    "pyarrow": from_arrow,
    "polars": from_polars,
}


def _coded(codes: Array, levels: Array, is_ordered: bool) -> dict[str, Any]:
    """Code -1 is missing."""
    gap = np.array(["NaT"], levels.dtype) if levels.dtype.kind in "Mm" else np.array([None])
    values = (np.concatenate([levels, gap]) if (codes < 0).any() else levels)[codes]
    declared = tuple(levels if levels.dtype.kind in "Mm" else levels.tolist())
    return {"values": values, "categories": declared, "is_ordered": is_ordered}
