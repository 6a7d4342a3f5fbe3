"""Files are read as they were meant, or refused with the cause."""

import numpy as np
import pandas as pd
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list
from samples import assert_close, sample

import npivkit as nk

DATA = sample(300)


def r_vector(values, **attributes):
    """An R vector with attributes, which rdata has no way to write."""
    vector = convert_python_to_r_object(np.array(values))
    pairs = [(k.strip("_"), np.array(v)) for k, v in attributes.items()]
    vector.attributes = build_r_list([(symbol(k), convert_python_to_r_object(v)) for k, v in pairs])
    vector.info.attributes, vector.info.object = True, "class_" in attributes
    return vector


def symbol(name):
    return rdata.conversion.to_r.ConverterFromPythonToR().convert_to_r_sym(name)


def test_r_classes(tmp_path):
    ids = np.array([2**60 + 1, np.iinfo(np.int64).min, 7])
    columns = {
        "id": r_vector(ids.view(float), class_=["integer64"]),
        "series": r_vector([1.0, 2.0, 3.0], tsp=[2.0, 4.0, 1.0], class_=["ts"]),
        "answer": r_vector(
            [1.0, -99.0, 95.0],
            na_values=[-99.0],
            na_range=[90.0, 99.0],
            class_=["haven_labelled_spss", "haven_labelled", "double"],
        ),
        "scaled": r_vector([-1.0, 0.0, 1.0], dim=np.array([3, 1], np.int32)),
        "pair": r_vector(np.arange(6.0), dim=np.array([3, 2], np.int32)),
        "day": r_vector([0.0, 31.0, 365.0], class_=["Date"]),
    }
    data = convert_python_to_r_data(pd.DataFrame(dict.fromkeys(columns, np.zeros(3))))
    data.object.value[:] = columns.values()
    rdata.unparser.unparse_file(tmp_path / "a.rds", data, file_type="rds")
    frame = nk.read(tmp_path / "a.rds")
    assert frame.id.tolist() == [2**60 + 1, pd.NA, 7]
    assert frame.series.tolist() == [1, 2, 3]
    assert frame.answer.isna().tolist() == [False, True, True]
    assert (frame.scaled.tolist(), frame["pair.2"].tolist()) == ([-1, 0, 1], [3, 4, 5])
    line = nk.basis("bspline", degree=1)
    slope = nk.fit("day ~ days(day)", frame, basis=line, dim=2).predict({"day": ["1970-02-01"]})
    assert_close(slope, [31])


def test_long_cells_and_cells_of_several_lines(tmp_path):
    frame = DATA.assign(remark=["word " * 40_000, 'two\nlines, "quoted"', *["short"] * 298])
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert nk.read(tmp_path / "a.csv").remark.iloc[1] == frame.remark[1]


@pytest.mark.parametrize("second", ['"8 inch', '8 inch"', "8 inch"])
def test_a_stray_quote_swallows_no_rows(tmp_path, second):
    (tmp_path / "a.tsv").write_text(f'y\tx\titem\n1\t2\t"12 inch\n2\t3\tpipe\n3\t4\t{second}\n')
    with pytest.raises(nk.NpivError, match="quote in row 2"):
        nk.read(tmp_path / "a.tsv")


@pytest.mark.parametrize("text", ["y\t\tx\n1.5\t2\n10\t\t3\n", "   y   x\n 1.5   2\n  10   3\n"])
def test_aligned_text(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert nk.read(tmp_path / "a.txt").to_dict("list") == {"y": [1.5, 10], "x": [2, 3]}


@pytest.mark.parametrize("codes", [("10.1", "10.10"), ("01", "1")])
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_codes_that_merge_draw_a_warning_where_they_are_labels(tmp_path, name, codes):
    frame = DATA.assign(code=[*codes, "12"] * 100)
    getattr(frame, "to_csv" if "csv" in name else "to_excel")(tmp_path / name, index=False)
    data = nk.read(tmp_path / name)
    assert not nk.fit("y ~ s(x) + code", data, dim=4).notes
    with pytest.warns(nk.NpivWarning, match=f"codes {codes[0]} and {codes[1]}"):
        nk.fit("y ~ x", data[data.x > 0.1], absorb="code", dim=4)


def test_ids_that_a_float_has_rounded_draw_a_warning():
    with pytest.warns(nk.NpivWarning, match="rounded together"):
        nk.fit("y ~ x", DATA, cluster=1e17 + 100.0 * np.arange(300), dim=4)


def test_a_parquet_index_that_is_also_a_column(tmp_path):
    DATA.set_index("firm", drop=False).to_parquet(tmp_path / "a.parquet")
    assert nk.read(tmp_path / "a.parquet").firm.tolist() == DATA.firm.tolist()


def test_a_hive_partition_column_of_numbers_is_a_number(tmp_path):
    DATA.to_parquet(tmp_path / "parts", partition_cols=["year"])
    ours, expected = (
        nk.fit("y ~ s(x) + year", d, dim=4) for d in (nk.read(tmp_path / "parts"), DATA)
    )
    assert_close(ours.linear, expected.linear)


def test_a_bad_part_is_named(tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet")
    DATA.drop(columns="w").to_parquet(tmp_path / "b.parquet")
    with pytest.warns(nk.NpivWarning, match=r"b\.parquet has no column `w`"):
        parts = nk.read(tmp_path)
    assert nk.fit("y ~ x", parts, dim=4).nobs == 600
    with pytest.raises(nk.NpivError, match="same columns"):
        nk.fit("y ~ x | w", parts)
    (tmp_path / "b.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-100])
    with pytest.raises(nk.NpivError, match=r"b\.parquet is damaged"):
        nk.read(tmp_path)
