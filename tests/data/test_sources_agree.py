"""One table gives one fit, through every frame library and file format."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from samples import allow_warnings, assert_close

import npivkit as nk
from npivkit.data.formulas.query import filter_rows

LEVELS = ["low", "mid", "high"]
ROWS = 400


def table(seed, first_id):
    rng = np.random.default_rng(seed)
    w, v, noise = rng.uniform(size=(3, ROWS))
    grade, flag, day = (
        rng.integers(3, size=ROWS),
        rng.random(ROWS) < 0.4,
        rng.integers(900, size=ROWS),
    )
    frame = pd.DataFrame(
        {
            "y": w + v + grade**2 + flag + day / 900 + noise,
            "x": 0.8 * w + 0.2 * v,
            "w": w,
            "id": pd.array(first_id + rng.integers(120, size=ROWS), "Int64"),
            "grade": pd.Categorical.from_codes(grade, LEVELS, ordered=True),
            "flag": pd.array(flag, "boolean"),
            "day": pd.Timestamp("1969-01-01") + pd.to_timedelta(day, "D"),
        }
    )
    for name in ("y", "id", "grade", "flag", "day"):
        frame[name] = frame[name].mask(rng.random(ROWS) < 0.03)
    return frame


def as_arrow(frame):
    """With no pandas metadata, and true dates."""
    arrow = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return arrow.set_column(6, "day", arrow["day"].cast(pa.date32()))


def as_polars(frame, _):
    return pl.from_arrow(as_arrow(frame)).with_columns(
        pl.col("grade").cast(str).cast(pl.Enum(LEVELS))
    )


def written(name, write):
    def through_a_file(frame, folder):
        write(frame, folder / name)
        return nk.read(folder / name)

    return through_a_file


def with_text_ids(frame):
    return frame.assign(id=frame.id.astype("string").fillna("").astype(object))


def to_folder(frame, path):
    path.mkdir()
    for name, rows in (("a.parquet", frame[:150]), ("b.PARQUET", frame[150:])):
        parquet.write_table(as_arrow(rows), path / name)


def to_stata(frame, path):
    plain = with_text_ids(frame).assign(grade=frame.grade.astype(object).fillna(""))
    plain.assign(flag=frame.flag.astype(float)).to_stata(
        path, write_index=False, convert_dates={"day": "td"}
    )


def to_r(frame, path):
    text = frame.assign(day=frame.day.dt.strftime("%Y-%m-%d")).astype(
        {"id": "string", "grade": "string"}
    )
    rdata.write_rds(
        path, text.astype(dict.fromkeys(["id", "grade", "day"], pd.StringDtype("python")))
    )


# Each with whether it can declare an order.
SOURCES = {
    "pandas on Arrow": (lambda f, _: as_arrow(f).to_pandas(types_mapper=pd.ArrowDtype), True),
    "Arrow": (lambda f, _: as_arrow(f), True),
    "polars": (as_polars, True),
    "Dask": (lambda f, _: dd.from_pandas(f, 3), True),
    "dict": (lambda f, _: {k: [None if pd.isna(v) else v for v in f[k]] for k in f}, False),
    "Parquet": (written("a.parquet", lambda f, path: parquet.write_table(as_arrow(f), path)), True),
    "Parquet folder": (written("parts", to_folder), True),
    "CSV": (written("a.csv", lambda f, path: f.to_csv(path, index=False)), False),
    "semicolons": (written("a.txt", lambda f, p: f.to_csv(p, sep=";", decimal=",")), False),
    "Excel": (written("a.xlsx", lambda f, p: with_text_ids(f).to_excel(p, index=False)), False),
    "Stata": (written("a.dta", to_stata), False),
    "R": (written("a.rds", to_r), False),
}


@allow_warnings
@pytest.mark.parametrize("name", SOURCES)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32 - 1), first_id=st.integers(2**53, 2**62))
def test_the_same_table_gives_the_same_fit(name, seed, first_id, tmp_path_factory):
    frame, (convert, has_order) = table(seed, first_id), SOURCES[name]
    source = convert(frame, tmp_path_factory.mktemp("table"))
    terms = ["C(grade, contr.poly)", "I(grade > 'low'):x"] if has_order else ["I(grade == 'mid')"]
    terms += ["flag", "days(day)"] if name == "Stata" else ["I(~flag)", "days(day)"]
    ours, expected = (
        nk.fit("y ~ x | w", data, controls=terms, cluster="id", dim=4) for data in (source, frame)
    )
    assert (ours.nobs, ours.n_dropped) == (len(frame.dropna()), ROWS - len(frame.dropna()))
    assert f"id ({frame.dropna().id.nunique()})" in ours.summary()
    assert list(ours.linear.index) == list(expected.linear.index)
    np.testing.assert_allclose(ours.linear.se, expected.linear.se, rtol=1e-6)
    np.testing.assert_allclose(ours.linear.estimate, expected.linear.estimate, rtol=1e-6)
    assert_close(ours.predict(frame.dropna(), outside="clip"), expected.predict(frame.dropna()))


@pytest.mark.parametrize(
    "query",
    [
        "state != '01'",
        "state in ['00', '02']",
        "grade > 'low'",
        "single <= 0.1",
        "flag and x > 0.5",
        "~flag",
        "day >= '1970-03-01'",
        "id == 9007199254740995",
        "year < 2003",
        "day.dt.month == 3",
    ],
)
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_query_keeps_the_rows_that_pandas_keeps(query, on_dask):
    frame, k = table(0, 2**53), np.arange(ROWS) % 3
    frame = frame.assign(state=[f"{j:02d}" for j in k], single=(k / 10).astype("float32"))
    frame = frame.set_axis(pd.Index(2000 + np.arange(ROWS) // 50, name="year"))
    kept = filter_rows(dd.from_pandas(frame, 3) if on_dask else frame, query)
    assert sorted(kept.x) == sorted(frame.query(query, engine="python").x)
    assert 0 < len(kept) < ROWS
