"""A Parquet folder gives exactly the table's rows, whatever lies beside its parts."""

import json
import shutil

import dask.dataframe as dd
import pandas as pd
import pytest
from samples import sample

import npivkit as nk

DATA = sample(600)[["y", "x", "w"]]
NAMES = ["part-0.parquet", "part-1.parquet", "part-2.parquet"]


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "run=7" / "_table"
    folder.mkdir(parents=True)
    for j, name in enumerate(NAMES):
        DATA[200 * j : 200 * (j + 1)].to_parquet(folder / name, index=False)
    return folder


def put(folder, name, content=None):
    """A file with this text, or else a copy of a part."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    if content is None:
        shutil.copy(folder / NAMES[0], folder / name)
    else:
        (folder / name).write_text(content)


def assert_is_the_table(folder):
    found = nk.read(folder).compute().reset_index(drop=True)
    pd.testing.assert_frame_equal(found, DATA)


def test_what_lies_beside_the_parts(folder):
    for name in (
        "_temporary/0/a.parquet",
        ".hive-staging/a.parquet",
        "__MACOSX/a.parquet",
        "a.parquet.tmp",
    ):
        put(folder, name)
    for name in ("_SUCCESS", "._part-0.parquet", ".part-0.parquet.crc", "README", "a_$folder$"):
        put(folder, name, "no data")
    assert_is_the_table(folder)


def test_parts_with_no_ending(folder):
    for j, name in enumerate(NAMES):
        (folder / name).rename(folder / f"00000{j}_0")
    assert_is_the_table(folder)


def test_parts_that_a_summary_lacks(tmp_path):
    dd.from_pandas(DATA[:400], 2).to_parquet(tmp_path, write_metadata_file=True, write_index=False)
    assert len(nk.read(tmp_path)) == 400
    DATA[400:].to_parquet(tmp_path / "part.2.parquet", index=False)
    with pytest.warns(nk.NpivWarning, match="`_metadata`"):
        assert_is_the_table(tmp_path)


@pytest.mark.parametrize("values", [[2001, 2002], [0.5, 1.5], ["a b", "c"]])
def test_a_hive_partition_that_is_null(folder, values):
    for name, value in zip(NAMES, [*values, "__HIVE_DEFAULT_PARTITION__"], strict=True):
        (own := folder / f"key={value}".replace(" ", "%20")).mkdir()
        (folder / name).rename(own / name)
    frame = nk.read(folder)
    assert nk.fit("y ~ x | w", frame, dim=4).nobs == 600
    with pytest.warns(nk.NpivWarning, match="Dropped 200 rows"):
        assert list(nk.fit_groups("y ~ x | w", frame, "key", dim=4)) == values
    with pytest.warns(nk.NpivWarning, match="Dropped 200 rows"):
        assert len(nk.fit("y ~ x | w", frame, controls="key", dim=4).linear) == 1


def commit(folder, version, *actions):
    put(folder, f"_delta_log/{version:020}.json", "\n".join(map(json.dumps, actions)))


def test_a_delta_log(folder):
    pd.DataFrame({"add": [{"path": name} for name in NAMES[:2]]}).to_parquet(folder / "log")
    commit(folder, 11, {"commitInfo": {}}, {"add": {"path": NAMES[2]}})
    (folder / "log").rename(folder / "_delta_log" / f"{10:020}.checkpoint.parquet")
    assert_is_the_table(folder)
    commit(folder, 12, {"remove": {"path": NAMES[1]}})
    for path in (folder, folder.parent):
        if path != folder:
            folder.rename(path / "table")
        with pytest.raises(nk.NpivError, match=r"Delta log .* part-1\.parquet is no part"):
            nk.read(path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("_delta_log/0.json", '{"add": {"path": "a", "deletionVector": {"a": 1}}}', "as deleted"),
        ("_spark_metadata/0", 'v1\n{"path": "file:///a/part-0.parquet"}', "Spark log"),
        ("metadata/v1.metadata.json", "{}", "Iceberg"),
        ("base_0000001/000000_0", None, "transactional"),
        (".hoodie/hoodie.properties", "", "Hudi"),
    ],
)
def test_other_logs(folder, name, content, cause):
    put(folder, name, content)
    with pytest.raises(nk.NpivError, match=cause):
        nk.read(folder)


def test_naming_the_format_of_dates(folder):
    for name in NAMES:
        pd.read_parquet(folder / name).assign(day=1022024).to_parquet(folder / name)
    days = nk.read(folder, dates={"day": "%d%m%Y"}).day.compute()
    assert (days == pd.Timestamp("2024-02-01")).all()


def test_names_that_look_like_patterns(folder):
    for name, place in zip(
        NAMES, ["k=(40,65]/a.parquet", "k=*/a[1].parquet", "k=[18,40]/a.c000"], strict=True
    ):
        (folder / place).parent.mkdir()
        (folder / name).rename(folder / place)
    found = nk.read(folder.rename(folder.with_name("gl[1]"))).compute()
    assert sorted(found.y) == sorted(DATA.y) and set(found.k) == {"(40,65]", "*", "[18,40]"}


def test_a_link_is_not_followed(folder):
    (folder / "v1").mkdir()
    for name in NAMES:
        (folder / name).rename(folder / "v1" / name)
    (folder / "latest").symlink_to("v1")
    assert_is_the_table(folder)


def test_one_partition_of_a_table(folder):
    put(folder, "year=2001/a.parquet")
    assert list(nk.read(folder / "year=2001").year.compute()) == [2001] * 200
    with pytest.raises(nk.NpivError, match="lies in no folder `year="):
        nk.read(folder)
    commit(folder, 0, {"add": {"path": "year=2001/a.parquet"}}, {"add": {"path": "year=2/a"}})
    assert len(nk.read(folder / "year=2001")) == 200
    put(folder, "year=2001/old.parquet")
    with pytest.raises(nk.NpivError, match=r"old\.parquet is no part"):
        nk.read(folder / "year=2001")


def test_a_key_above_the_table_is_not_its_own(folder):
    for run, name in enumerate(NAMES):
        (folder / f"run={run}").mkdir()
        (folder / name).rename(folder / f"run={run}" / name)
    assert nk.read(folder).run.compute().unique().tolist() == [0, 1, 2]
