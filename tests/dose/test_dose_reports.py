"""What `dose_response` says and draws, and `npivkit dose`."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import StepPatch
from panels import DATA, fitted, notes, panel
from samples import allow_warnings, assert_close

import npivkit as nk

LARGE = panel(400)
FLAGS = ("--unit", "id", "--time", "year", "--start", "first", "--draws", 200)


def in_steps(data, count):
    return data.assign(amount=np.ceil(data["amount"].rank(pct=True) * count) * (data["first"] > 0))


def test_a_sound_panel_draws_no_warning_and_its_summary_answers_first():
    effect = fitted(LARGE, controls="z", weights="weight")
    opening = " ".join(" ".join(effect.summary().splitlines()[:35]).split())
    for words in (
        "300 units in 3 cohorts, which start from 2003 to 2006",
        "100 units never treated, and the cohorts not yet treated",
        f"Overall effect {effect.overall.estimate:.4g}",
        "slope's can be too narrow",
        "Test of a flat curve: p < 0.001",
        "Test of linearity: p < 0.001",
        "parallel trends are not rejected",
        "strong parallel trends",
    ):
        assert words in opening
    assert "seed 0" in effect.summary() and "<table>" in effect._repr_html_()
    assert repr(effect) == "<DoseResponse: y on amount, 300 treated units in 3 cohorts>"
    assert effect.predict(LARGE[:3]).shape == (3,)


@allow_warnings
@pytest.mark.parametrize("selection", ["lepski", "bayes"])
@pytest.mark.parametrize(
    "data",
    [
        in_steps(DATA, 1),
        in_steps(DATA, 3),
        panel(starts=(2, 3, 4, 5, 6, 7, 0)).eval("amount = first / 1000"),
    ],
    ids=["a dummy", "three doses", "one for each cohort"],
)
def test_too_few_doses_still_give_the_overall_effect_and_the_horizons(data, selection):
    effect = fitted(data, selection=selection)
    assert "too-few-doses" in notes(effect) and "Overall effect" in effect.summary()
    varied = fitted(data.eval("amount = amount * z"))
    assert effect.overall == varied.overall
    assert effect.by_horizon()["level_se"].equals(varied.by_horizon()["level_se"])
    assert "Overall effect" in nk.table([effect]) and effect.plot_horizons() is not None
    for method in (effect.band, effect.plot, effect.average_derivative):
        with pytest.raises(nk.NpivError, match="too few distinct doses"):
            method()


@allow_warnings
def test_the_remedy_for_a_few_doses_works():
    data = in_steps(DATA, 2)
    assert 'basis=nk.basis("bspline", degree=1), dim=2' in notes(fitted(data))["too-few-doses"]
    line = fitted(data, basis=nk.basis("bspline", degree=1), dim=2, horizons=0)
    assert line.contrast(1, 2).estimate == pytest.approx(line.by_horizon().loc[0, "slope"])


@allow_warnings
def test_five_doses_carry_a_cubic_but_not_bayes():
    data = in_steps(DATA, 5)
    assert "Leave `selection`" in notes(fitted(data, selection="bayes"))["too-few-doses"]
    assert fitted(data).dim == 4


@allow_warnings
@pytest.mark.parametrize(
    ("each", "cluster", "is_told"),
    [(1, None, True), (3, None, False), (1, "group", False), (3, "side", True)],
)
def test_comparison_units_that_a_control_fits_exactly_are_told_of(each, cluster, is_told):
    """Clusters that hold a category's units on both sides see that noise, in the gaps."""
    data = panel(20 * (5 + each), [0] * each + [2] * 5, 2)
    data = data.eval(f"group = (id - 100) // {5 + each}\nside = 2 * group + (first > 0)")
    effect = fitted(data, controls="C(group)", cluster=cluster, dim=4)
    assert ("fit some comparison" in notes(effect).get("lone-unit", "")) == is_told
    assert effect.by_horizon()["level_se"].isna().all() == is_told


@allow_warnings
def test_a_control_that_copies_the_dose_leaves_no_curve():
    data = DATA.eval("copy = amount + (first == 0) * z")
    assert "too little variation" in notes(fitted(data, controls="copy"))["too-few-doses"]


@allow_warnings
@pytest.mark.parametrize(
    ("untreated", "options", "code"),
    [(1, {}, "lone-unit"), (3, {}, "few-units"), (12, {"dim": 4}, "few-units"), (12, {}, None)],
)
def test_few_comparison_units_are_told_of(untreated, options, code):
    effect = fitted(panel(100, [0] * untreated + [3] * (100 - untreated)), **options)
    assert notes(effect).keys() & {"lone-unit", "few-units"} == {code} - {None}
    assert effect.by_horizon()["level_se"].isna().all() == (untreated == 1)


@allow_warnings
def test_a_bent_control_is_told_of_and_the_remedy_works():
    data = panel(900, (2, 2, 0), 2).eval("amount = (first > 0) * abs(5 + z2 + weight / 2)")
    noise = 0.3 * np.random.default_rng(0).normal(size=len(data))
    data["y"] = (data["year"] == 2002) * (data["amount"] + 0.3 * data["z2"] ** 2) + noise
    said = notes(fitted(data, controls="z2"))["unbent-control"]
    assert "z + I(z**2)" in said and "bend_controls" not in said
    mended = fitted(data, controls="z2 + I(z2**2)")
    assert "unbent-control" not in notes(mended) and mended.test("linear").pvalue > 0.05


@allow_warnings
def test_two_periods_have_no_test_of_parallel_trends():
    effect = fitted(panel(200, (2, 0), 2))
    assert "Pre-trends cannot be tested" in effect.summary()
    with pytest.raises(nk.NpivError, match="Add earlier periods"):
        effect.test("parallel_trends")
    with pytest.raises(nk.NpivError, match="Did you mean `parallel_trends`"):
        effect.test("parallel trends")


@allow_warnings
def test_a_table_takes_it_beside_a_fit_and_shows_its_doubts():
    effect = fitted(LARGE.eval("y = y + 0.3 * year * (first > 0)"), cluster="state")
    line = nk.fit("y ~ dose", LARGE, method="linear", absorb=["id", "year"], cluster="id")
    text = nk.table({"Curve": effect, "Line": line})
    cells = {
        line.split(" | ")[0][2:]: line.split(" | ")[1] for line in text.splitlines() if "|" in line
    }
    assert float(cells["Overall effect"]) == pytest.approx(effect.overall.estimate, abs=0.01)
    assert (cells["Clusters"], cells["Treated units"]) == ("state", "300")
    assert cells["Warning"] == "caution: pre-trends"
    assert "Curve. Caution: Trends were not parallel" in text
    assert "tabular" in nk.table([effect], format="latex")
    for axes in (effect.plot(), effect.plot_horizons()):
        assert "not parallel" in axes[0].texts[0].get_text()


@allow_warnings
def test_the_plots_show_zero_the_doses_and_the_horizons():
    effect = fitted(LARGE.eval("y = y + 20 * (dose > 0)"))
    for panel_, band in zip(effect.plot(), effect.bands(), strict=True):
        assert_close(panel_.lines[0].get_ydata(), band.estimate)
        assert panel_.get_ylim()[0] < 0 < panel_.get_ylim()[1]
        assert any(isinstance(one, StepPatch) for one in panel_.get_children())
    table = effect.by_horizon()
    for panel_, name in zip(effect.plot_horizons(), ("level", "slope"), strict=True):
        assert_close(panel_.lines[0].get_ydata(), table[name])
        assert_close([bar.get_y() for bar in panel_.patches], table[f"{name}_band_lower"])
    ax = plt.subplots()[1]
    assert effect.plot(ax) is ax and ax.get_ylabel() == "effect on y"


@allow_warnings
def test_the_command_prints_and_writes_what_the_function_gives(run, tmp_path):
    LARGE.to_csv(tmp_path / "panel.csv", index=False)
    command = ("dose", "y ~ amount", tmp_path / "panel.csv", *FLAGS, "--controls", "z")
    more = ("--horizons", -3, -2, "--comparison", "never", "--cluster", "state")
    effect = fitted(LARGE, controls="z", horizons=[-3, -2], comparison="never", cluster="state")

    status, printed, _ = run(*command, *more, "--out", tmp_path, "--test", "increasing")
    assert status == 0 and printed.startswith(effect.summary()) and "is increasing" in printed
    assert_close(pd.read_csv(tmp_path / "horizons.csv", index_col=0), effect.by_horizon(), 1e-6)
    assert_close(
        pd.read_csv(tmp_path / "bands.csv")["upper"][:100], effect.band().upper[:100], 1e-6
    )
    assert (tmp_path / "bands.png").exists() and (tmp_path / "horizons.png").exists()

    record = json.loads(run(*command, *more, "--json")[1])
    assert record["overall"]["se"] == pytest.approx(effect.overall.se)
    assert record["parallel_trends_pvalue"] == effect.test("parallel_trends").pvalue
    assert "Overall effect" in run(*command, "--tabulate", "latex")[1]
    assert "less its value at amount = 2" in run(*command, "--reference", 2)[1]


def test_the_command_works_with_no_curve_and_names_a_bad_unit(run, tmp_path):
    in_steps(DATA, 1).to_csv(path := tmp_path / "panel.csv", index=False)
    status, printed, warned = run("dose", "y ~ amount", path, *FLAGS, "--json", "--out", tmp_path)
    record = json.loads(printed, parse_constant=pytest.fail)
    assert (status, record["bands"], record["horizons"][0]["slope"]) == (0, [], None)
    assert "too few distinct doses" in warned
    status, _, error = run("dose", "y ~ amount", path, *FLAGS, "--cluster", "y")
    assert status == 2 and "The unit with `id` = 100" in error
