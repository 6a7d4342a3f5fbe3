"""The `npivkit` command."""

import csv
import json
import os
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import allow_warnings, assert_close, sample, shared

import npivkit as nk
from npivkit.cli import commands, output
from npivkit.data import progress
from npivkit.engine import moments

DATA = sample()


@pytest.fixture
def file(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_demo_draws_the_true_curve_inside_the_band(run, tmp_path, monkeypatch):
    drawn, png = [], output.picture
    monkeypatch.setattr(
        output, "picture", lambda draw: png(lambda: drawn.append(draw()) or drawn[0])
    )
    status, out, err = run("demo", "--out", tmp_path)
    assert (status, err) == (0, "")
    assert f"{commands.DEMO_ROWS:,} used" in out
    assert plt.imread(tmp_path / "demo.png").shape[1] > 1000
    for ax in drawn[0]:
        truth = ax.lines[-1].get_xydata()[1:-1]
        assert ax.collections[0].get_paths()[0].contains_points(truth).all()


def test_engel_curve(run, tmp_path):
    formula, file = "food ~ logexp | logwages", shared("data/engel95.csv")
    status, out, _ = run("fit", formula, file, "--query", "nkids == 1", "--out", tmp_path)
    assert status == 0
    assert all(fact in out for fact in ("1,027 used", "J = 4:", "K = 8:"))
    assert sorted(os.listdir(tmp_path)) == sorted(output.FIT_FILES)


def test_flags_reach_fit(run, file):
    flags = "--basis bspline:degree=2,support=(0,1) --instrument-basis fourier --solver gmm "
    flags += "--bootstrap mammen --selection q=1,A=0.5 --draws 99 --seed 4 --weights weight "
    flags += "--cluster firm --absorb year region --absorb-method two_step --grid 0.2 0.8 7 "
    flags += "--alpha 0.1 --kind conservative --json"
    status, out, _ = run("fit", "y ~ x | w", file, "--query", "Z > 2", *flags.split())
    with pytest.warns(nk.NpivWarning, match="GMM"):
        expected = nk.fit(
            "y ~ x | w",
            DATA.query("z > 2"),
            basis=nk.basis("bspline", degree=2, support=(0, 1)),
            instrument_basis="fourier",
            solver="gmm",
            bootstrap="mammen",
            selection=nk.Lepski(q=1, A=0.5),
            draws=99,
            rng=4,
            weights="weight",
            cluster="firm",
            absorb=["year", "region"],
            absorb_method="two_step",
            grid=np.linspace(0.2, 0.8, 7),
        )
    report = json.loads(out)
    assert status == 0
    assert list(report)[:6] == ["nobs", "n_dropped", "dim", "instrument_dim", "bands", "notes"]
    assert (report["nobs"], report["dim"]) == (expected.nobs, expected.dim)
    assert [(band["term"], band["deriv"]) for band in report["bands"]] == [(None, 0), (None, 1)]
    assert_close(
        report["bands"][1]["upper"], expected.band(deriv=1, alpha=0.1, kind="conservative").upper
    )


def test_exported_names_are_never_spreadsheet_formulas(run, tmp_path):
    DATA.rename(columns={"x": "=1+1"}).to_csv(tmp_path / "data.csv", index=False)
    assert run("fit", "y ~ s(`=1+1`) + s(x2)", tmp_path / "data.csv", "--out", tmp_path)[0] == 0
    header, first, *_ = csv.reader((tmp_path / "bands.csv").read_text().splitlines())
    assert (header[2], first[0]) == ("'=1+1", "'=1+1")
    assert float(first[2]) == pytest.approx(DATA.x.quantile(0.01))


def test_out_never_overwrites_the_input(run, file):
    source = file.rename(file.with_name("bands.csv"))
    before = source.read_bytes()
    status, _, err = run("fit", "y ~ x", source, "--out", source.parent)
    assert (status, source.read_bytes()) == (2, before)
    assert "overwrite the input" in err


def test_out_writes_whole_files_or_none(run, file, monkeypatch):
    def fill_the_disk(path, content):
        if path.suffix == ".png":
            raise OSError(28, "No space left on device")
        path.touch()

    monkeypatch.setattr(type(file), "write_bytes", fill_the_disk)
    status, _, err = run("fit", "y ~ x", file, "--out", file.parent / "out")
    assert (status, os.listdir(file.parent / "out")) == (2, [])
    assert "No space left" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--query", "yeer > 1"], "Did you mean `year`"),
        (["--query", "year >"], "Cannot evaluate"),
        (["--query", "year + 1"], "not true or false"),
        (["--query", "year > 3000"], "No rows"),
        (["--basis", "spline"], "Did you mean `bspline`"),
        (["--basis", "bspline:3"], "option=value"),
        (["--selection", "a=1"], "Did you mean `A`"),
        (["--dim", "many"], "invalid int"),
        (["--grid", "0.1", "0.9", "nan"], "--grid"),
        (["--grid", "0.1", "0.9", "1e12"], "limits"),
    ],
)
def test_an_error_is_one_message_on_stderr(run, file, flags, message):
    status, out, err = run("fit", "y ~ x | w", file, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_missing_file_gets_the_nearest_name(run, file):
    assert "Did you mean `data.csv`" in run("fit", "y ~ x", file.with_name("date.csv"))[2]


def test_ctrl_c_stops_without_a_traceback(run, file, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(moments, "gram", interrupt)
    assert run("fit", "y ~ x", file) == (130, "", "npivkit: interrupted\n")


def test_long_fits_show_a_bar_on_request_only(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    for wanted in (True, None):
        nk.fit("y ~ x", sample(140_000), dim=4, progress=wanted)
        assert ("cross-products" in capsys.readouterr().err) == bool(wanted)


@allow_warnings
@pytest.mark.parametrize("front", [nk.fit, nk.compare])
def test_work_without_steps_shows_a_clock_and_then_clears_it(front, capsys, monkeypatch):
    def slowly(*arguments, gram=moments.gram):
        time.sleep(0.02)
        return gram(*arguments)

    monkeypatch.setattr(moments, "gram", slowly)
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.001)
    front("y ~ x", sample())
    assert not capsys.readouterr().err
    result = front("y ~ x", sample(), progress=True)
    shown = capsys.readouterr().err
    assert "working: " in shown and shown.split("\r")[-2].isspace()
    if front is nk.fit:
        result.summary()
        assert "working: " in capsys.readouterr().err


def test_the_clock_leaves_the_line_to_a_bar_once_that_is_drawn(capsys, monkeypatch):
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.001)
    for step in progress.track(range(2), 2, "steps", show=True):
        with progress.clock(show=True):
            time.sleep(0.15)
        assert ("working" in capsys.readouterr().err) == (step == 0)


def test_a_test_shows_a_bar_over_its_sieves(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    nk.fit("y ~ x", sample(), dim=4, progress=True).test("linear")
    assert "test's sieves" in capsys.readouterr().err


def test_importing_and_fitting_arrays_load_no_heavy_library():
    code = (
        "import sys, numpy, npivkit; x = numpy.linspace(0, 1, 99); npivkit.fit_arrays(x, x).band();"
        "print(sorted({'pandas', 'matplotlib', 'formulaic', 'dask'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_out_needs_no_backend_and_keeps_a_row_whole(tmp_path):
    DATA.rename(columns={"x": "a\rb"}).to_parquet(tmp_path / "data.parquet")
    command = [sys.executable, "-m", "npivkit", "fit", "y ~ `a\rb`", "data.parquet", "--dim", "4"]
    command += ["--out", ".", "--controls", "z"]
    environment = {**os.environ, "MPLBACKEND": "not-installed"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    with (tmp_path / "bands.csv").open(newline="") as stream:
        assert next(csv.reader(stream))[2:4] == ["a\rb", "estimate"]


def test_a_table_keeps_the_tests_and_the_welfare(run, tmp_path):
    DATA.to_csv(path := tmp_path / "a.csv", index=False)
    flags = ["--test", "exogeneity", "--welfare", "price=x,prices=(0.3,),new_price=0.5"]
    for more, columns in (([], 1), (["--by", "region"], 3)):
        _, out, _ = run("fit", "y ~ x | w", path, "--tabulate", "markdown", *flags, *more)
        (row,) = (line for line in out.splitlines() if "Test of exogeneity" in line)
        assert row.count("0.") == columns and "Deadweight loss, from 0.3" in out


@pytest.mark.parametrize("locked", ["summary.txt", "bands.csv", "selection.png"])
def test_a_locked_file_leaves_the_folder_as_it_was(run, tmp_path, monkeypatch, locked):
    DATA.to_csv(path := tmp_path / "a.csv", index=False)
    words, replace = ["fit", "y ~ x | w", path, "--out", tmp_path / "out"], os.replace
    run(*words)
    before = {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}

    def unless_locked(source, target):
        if tmp_path / "out" / locked in (source, target):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_locked)
    status, _, message = run(*words, "--selection", "bayes", "--format", "png", "svg")
    assert status == 2 and "nothing there was changed" in message
    assert {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()} == before
