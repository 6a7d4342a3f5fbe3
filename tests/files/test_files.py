"""Every form of a file reads as the clean one does, or is refused with the cause."""

import contextlib
import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from samples import allow_warnings, assert_close, sample

import npivkit as nk

CLEAN = sample(60)[["y", "x", "w", "region"]].round(4).rename(columns={"x": "dépense"})
TEXT = CLEAN.to_csv(index=False)
HEADER, *ROWS = TEXT.splitlines()
FORMULA = "y ~ dépense"


def lines(*parts):
    return "\n".join(parts).encode()


def assert_is_clean(frame):
    assert list(frame.columns) == list(CLEAN.columns)
    np.testing.assert_array_equal(frame.iloc[:, :3].to_numpy(float), CLEAN.iloc[:, :3])
    assert list(frame.region) == list(CLEAN.region)


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content)
    return nk.read(tmp_path / name, **options)


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows line ends": TEXT.replace("\n", "\r\n").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=",").encode(),
    "separator hint": lines("sep=;", TEXT.replace(",", ";")),
    "titles": lines("Survey, wave 2", "Year,1995", ",,,", "", TEXT),
    "empty rows": lines(HEADER, "", *ROWS[:9], ",,,", " ", *ROWS[9:], "", ",,,"),
    "spaces": lines(" " + TEXT.replace(",", " , ")),
    "trailing separators": lines(HEADER, *(f"{row}," for row in ROWS)),
    "unicode minus": TEXT.replace("-", "\u2212").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(tmp_path, form):
    assert_is_clean(read(tmp_path, FORMS[form], "data.csv.gz" if form == "gzip" else "data.csv"))


def test_a_windows_code_page(tmp_path):
    with pytest.warns(nk.NpivWarning, match="Windows-1252"):
        assert_is_clean(read(tmp_path, TEXT.encode("cp1252")))
    assert_is_clean(read(tmp_path, TEXT.encode("cp850"), encoding="cp850"))


@pytest.mark.parametrize("footer", ["Source: a survey", "3.1,2.2,1.5,Total"])
def test_notes_and_totals_below_the_table(tmp_path, footer):
    with pytest.warns(nk.NpivWarning, match=r"Row 62 .* left out"):
        assert_is_clean(read(tmp_path, lines(HEADER, *ROWS, footer)))


@pytest.mark.parametrize("marker", ["NA", ".", "#N/A", "", " NA ", ".a"])
@pytest.mark.parametrize("separator", [",", ";"])
def test_missing_values(tmp_path, marker, separator):
    text = "\n".join([HEADER, f"1,{marker},1,east", *ROWS]).replace(",", separator)
    with pytest.warns(nk.NpivWarning, match="Dropped 1 row"):
        assert nk.fit(FORMULA, read(tmp_path, text.encode()), dim=4).nobs == 60


@pytest.mark.parametrize("decimal", [".", ","])
def test_stray_text_names_the_column_row_and_value(tmp_path, decimal):
    text = CLEAN.to_csv(index=False, sep=";", decimal=decimal).splitlines()
    frame = read(tmp_path, lines("Title", *text[:5], "1;refused;1;east", *text[5:]))
    with pytest.raises(nk.NpivError, match="`dépense`, row 7, holds 'refused'"):
        nk.fit(FORMULA, frame)
    assert nk.fit("y ~ w", frame, dim=4).nobs == 61


@pytest.mark.parametrize(("template", "decimal"), [('"{},{}"', "."), ("{}.{}", ",")])
def test_an_ambiguous_number_is_an_error_until_the_mark_is_given(tmp_path, template, decimal):
    separator = "," if decimal == "." else ";"
    rows = [f"{k % 7}{separator}{template.format(k, 100 + k)}" for k in range(1, 30)]
    content = lines(f"y{separator}x", *rows)
    with pytest.raises(nk.NpivError, match=r"row 2.*ambiguous.*--decimal"):
        nk.fit("y ~ x", read(tmp_path, content))
    assert read(tmp_path, content, decimal=decimal).x.iloc[0] == 1101


def test_thousands_are_read_where_the_column_leaves_no_doubt(tmp_path):
    frame = read(tmp_path, lines("a;b", "1.234,5;1", "2.000;2", "7;3"))
    assert list(frame.a) == [1234.5, 2000, 7]


@pytest.mark.parametrize("row", ["1,5,2,3,east", "1,2,east"])
def test_a_ragged_row_is_an_error(tmp_path, row):
    with pytest.raises(nk.NpivError, match=r"Row 4 .* the header has 4"):
        read(tmp_path, lines(HEADER, *ROWS[:2], row, *ROWS[2:]))


def test_parquet_and_r(tmp_path):
    CLEAN.set_index("y").to_parquet(tmp_path / "a.parquet")
    plain = CLEAN.astype({"region": object})
    rdata.write_rds(tmp_path / "a.rds", plain)
    rdata.write_rda(tmp_path / "a.rda", {"survey": plain, "count": 3.0})
    rdata.write_rda(tmp_path / "b.RData", {"survey": plain, "other": plain[:3]})
    for name in ("a.parquet", "a.rds", "a.rda"):
        assert_is_clean(nk.read(tmp_path / name))
    with pytest.raises(nk.NpivError, match=r"several tables.*`other`"):
        nk.read(tmp_path / "b.RData")
    assert_is_clean(nk.read(tmp_path / "b.RData", table="survey"))


def test_stata_labels_stay_numeric_and_extended_missing_values_are_missing(tmp_path):
    frame = pd.DataFrame({"grade": np.int8([1, 2, 1]), "count": np.int32([5, 123456789, 7])})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"grade": {1: "a", 2: "b"}})
    dot_b = np.int32(2147483623).tobytes()
    content = (tmp_path / "a.dta").read_bytes().replace(np.int32(123456789).tobytes(), dot_b)
    np.testing.assert_array_equal(read(tmp_path, content, "b.dta"), [[1, 5], [2, np.nan], [1, 7]])


def workbook(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey of", 1995])
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_notes_titles_and_numbers_as_text(tmp_path):
    body = [[None, str(y), *rest] for y, *rest in CLEAN.to_numpy().tolist()]
    rows = [["Survey"], [], [None, *(f" {name}" for name in CLEAN)], *body[:7], [], *body[7:]]
    assert_is_clean(nk.read(workbook(tmp_path / "a.xlsx", rows)))


@allow_warnings
def test_a_workbooks_errors_and_stray_text(tmp_path):
    rows = [list(CLEAN), [1, "#N/A", "oops", "east"], *CLEAN.to_numpy().tolist()]
    frame = nk.read(workbook(tmp_path / "a.xlsx", rows))
    assert_close(*(nk.fit(FORMULA, d, dim=4).coef for d in (frame, CLEAN)))
    with pytest.raises(nk.NpivError, match="`w`, row 2, holds 'oops'"):
        nk.fit("y ~ w", frame)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "python_calamine", "excel"),
        ("a.rds", "rdata", "r"),
        ("a.pq", "pyarrow", "parquet"),
    ],
)
def test_a_missing_extra_names_its_command(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(nk.NpivError, match=rf'pip install "npivkit\[{extra}\]"'):
        read(tmp_path, b"", name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", HEADER.encode(), "no rows"),
        ("a.csv", bytes(range(256)), "not a text file"),
        ("a.csv.gz", gzip.compress(TEXT.encode(), mtime=0)[:200], "Cannot read"),
        ("a.sav", b"", "does not read"),
        *((f"a.{ending}", b"junk", "Cannot read") for ending in ("dta", "xlsx", "rda", "parquet")),
    ],
)
def test_unusable_files_are_explained(tmp_path, name, content, message):
    with pytest.raises(nk.NpivError, match=message):
        read(tmp_path, content, name)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_old_r_file_with_accents(tmp_path, encoding):
    """Version 2 does not say what its unmarked text is in."""
    text, path = "Zürich".encode(encoding), tmp_path / "a.rds"
    frame = pd.DataFrame({"city": pd.Series(["?" * len(text)], dtype=object)})
    rdata.write_rds(path, frame, format_version=2, compression=None)
    before, after = path.read_bytes().split(b"?" * len(text))
    path.write_bytes(before[:-8] + b"\0\0\0\x09" + before[-4:] + text + after)
    assert nk.read(path, encoding=encoding).city[1] == "Zürich"
    with pytest.warns(nk.NpivWarning) if encoding == "cp1252" else contextlib.nullcontext():
        assert nk.read(path).city[1] == "Zürich"


def test_pandas_still_keeps_statas_formats_where_we_read_them(tmp_path):
    pd.DataFrame({"d": pd.to_datetime(["2020-01-31"])}).to_stata(
        tmp_path / "a.dta", write_index=False, convert_dates={"d": "td"}
    )
    with pd.read_stata(tmp_path / "a.dta", iterator=True) as reader:
        reader.read()
        formats = getattr(reader, "_fmtlist", None)
    assert formats == ["%td"], "pandas' private `_fmtlist` has gone; mend `files/reader.py`"
