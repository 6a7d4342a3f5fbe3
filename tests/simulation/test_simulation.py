"""The study runner, and small seeded studies that would fail if the bands were wrong."""

import json
import sys

import numpy as np
import pytest
from samples import assert_close

import npivkit as nk
from npivkit.simulation import Design, design, simulate
from npivkit.simulation.designs import DESIGNS
from npivkit.simulation.everyday import CURVES


def test_bands_cover_as_often_as_they_should():
    """The truth is a cubic, so the J = 4 band is exact: it must neither under- nor over-cover."""

    def draw(n, rng):
        w, v, noise = rng.uniform(-1, 1, size=(3, n))
        x = 0.8 * w + 0.2 * v
        return {"y": x**3 + (v + noise) * (1 + w**2), "x": x, "w": w}

    cubic = Design(sample=draw, truth=lambda x: x**3, derivative=lambda x: 3 * x**2)
    study = simulate(cubic, 800, 300, fixed_dims=[4], draws=500)
    for target in ("curve", "derivative"):
        assert study.value("95% coverage", target) >= 0.95
        # Three Monte Carlo standard errors.
        assert study.value("90% coverage", target, "J = 4") == pytest.approx(0.9, abs=0.052)


def test_the_papers_npiv_design():
    study = simulate("npiv", 1250, 80, fixed_dims=[4])
    assert study.value("median loss") == pytest.approx(0.491, rel=0.2)
    assert study.value("95% coverage") >= 0.93
    assert study.value("median relative width", estimator="J = 4") == pytest.approx(0.663, rel=0.03)


@pytest.mark.parametrize("name", DESIGNS)
def test_each_designs_derivative_belongs_to_its_curve(name):
    known = design(name)
    x = known.options["grid"][1:-1]
    assert_close((known.truth(x + 1e-6) - known.truth(x - 1e-6)) / 2e-6, known.derivative(x), 1e-6)
    assert simulate(name, 600, 1, fixed_dims=[]).failed == 0


@pytest.mark.parametrize("name", ["npiv", "engel"])
def test_errors_are_endogenous_but_unrelated_to_the_instrument(name):
    known = design(name)
    data = known.sample(100_000, np.random.default_rng(0))
    errors = data["y"] - known.truth(data["x"])
    assert abs(np.corrcoef(errors, data["w"])[0, 1]) < 0.01
    assert abs(errors.mean()) < 0.01
    assert np.corrcoef(errors, data["x"])[0, 1] > 0.3


def test_results_do_not_depend_on_jobs(run):
    command = ["simulate", "engel", "--n", 400, "--reps", 4, "--seed", 3, "--json"]
    serial, parallel = (run(*command, "--jobs", jobs)[1] for jobs in (1, 2))
    assert serial == parallel
    names = {statistic["name"] for statistic in json.loads(serial)["statistics"]}
    assert {"median loss", "mean relative width", "95% coverage, A = 0.3", "mean J"} <= names


def test_any_components_can_be_studied():
    study = simulate("regression", 600, 2, basis="cdv", bootstrap="rademacher", draws=50)
    assert not study.failures
    assert set(study.to_frame().estimator) >= {"data-driven", "J = 8", "J = 16"}


def test_the_command_line_takes_a_design_of_ones_own(run, tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(
        "from npivkit.simulation import design\nmine = design('engel')"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    flags = ["--n", 300, "--reps", 2, "--fixed-dims"]
    assert run("simulate", "own:mine", *flags) == run("simulate", "engel", *flags)
    assert "Cannot load" in run("simulate", "own:other", *flags)[2]


def test_failures_are_counted_and_reported():
    def draw(n, rng):
        x = rng.uniform(size=n) * rng.integers(2)
        return {"y": x + rng.normal(size=n), "x": x}

    flaky = Design(sample=draw, formula="y ~ x", truth=lambda x: x, derivative=np.ones_like)
    with pytest.warns(nk.NpivWarning, match="fits failed.*constant"):
        study = simulate(flaky, 100, 12)
    assert 0 < study.failed < 12
    assert set(study.to_frame().reps) == {12 - study.failed}
    assert f"{study.failed} x data-driven: NpivError" in study.summary()


@pytest.mark.parametrize("curve", CURVES)
def test_the_batterys_curves_and_errors(curve):
    known = design(f"iv-weak/{curve}")
    data = known.sample(50_000, np.random.default_rng(0))
    x = np.quantile(data["x"], np.linspace(0.01, 0.99, 30))
    assert_close((known.truth(x + 1e-6) - known.truth(x - 1e-6)) / 2e-6, known.derivative(x), 1e-6)
    errors = data["y"] - known.truth(data["x"])
    above = data["w"] > np.median(data["w"])
    assert abs(errors[above].mean()) < 0.015 and errors[above].std() > 1.5 * errors[~above].std()
    assert errors.std() == pytest.approx(0.5, rel=0.03)


def test_one_command_runs_the_battery(run):
    command = ["battery", "--reps", 2, "--settings", "iv-small", "--solver", "gmm", "--draws", 50]
    rows = json.loads(run(*command, "--json")[1])
    assert [(row["design"], row["n"], row["failed"]) for row in rows] == [
        (c, 150, 0) for c in CURVES
    ]
    assert f"{np.mean([row['coverage'] for row in rows]):.3f}" in run(*command)[1].splitlines()[-1]
