"""The numbers of `dose_response`, against the dense recipe and against ordinary fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense_dose import Dense, estimate_and_se, powers
from hypothesis import given
from hypothesis import strategies as st
from panels import DATA, fitted, panel, with_holes
from samples import allow_warnings, assert_close
from scipy import linalg

import npivkit as nk

pytestmark = allow_warnings
AT = np.array([1.3, 1.8, 2.4])
ALL = {"controls": ["z", "z2"], "weights": "weight", "cluster": "state"}
SETTINGS = {
    "plain": (DATA, {}),
    "never": (DATA, {"comparison": "never"}),
    "controls": (DATA, {"controls": ["z", "z2"]}),
    "weights": (DATA, {"weights": "weight"}),
    "clusters": (DATA, {"cluster": "state"}),
    "anticipation": (DATA, {"anticipation": 1}),
    "a window": (DATA, {"horizons": [0, 2]}),
    "a placebo": (DATA, {"horizons": [-3, -2]}),
    "unbalanced": (with_holes(DATA), {}),
    "nobody is never treated": (panel(starts=(2, 3, 5)), {}),
    "a cohort with no base": (panel(starts=(1, 3, 5, 0)), {}),
    "a cohort of one": (panel(starts=(5, *[3, 0] * 45)), {"controls": ["z"]}),
    "a control that one cohort lacks": (
        DATA.assign(z2=DATA["z2"].where(DATA["first"] != 2004, 1.0)),
        {"controls": ["z", "z2"]},
    ),
    "controls that change": (
        DATA.assign(z=DATA["z"] * (DATA["year"] - 1999) ** DATA["weight"]),
        ALL,
    ),
    "all at once": (with_holes(panel(160)), ALL | {"anticipation": 1, "horizons": [-1, 0, 1]}),
    "all, and never": (with_holes(panel(160)), ALL | {"comparison": "never"}),
}


def assert_same(found, dense):
    estimate, se = estimate_and_se(dense)
    assert_close(found[0], estimate)
    assert_close(found[1], se)


@pytest.mark.parametrize("name", SETTINGS)
def test_estimates_and_errors_are_those_of_the_dense_recipe(name):
    data, options = SETTINGS[name]
    effect = fitted(data, dim=4, **options)
    dense = Dense(data, **{k: v for k, v in options.items() if k != "horizons"})
    gaps = dense.gaps(options.get("horizons"))
    assert effect.nobs == np.isfinite(gaps[0]).sum()
    assert_same((effect.overall.estimate, effect.overall.se), dense.mean(gaps, gaps))
    for band, expected in (
        (effect.band(AT), dense.curve(gaps, AT)),
        (effect.band(AT, deriv=1), dense.slope(gaps, AT)),
    ):
        assert_same((band.estimate, band.se), expected)
    assert_close(effect.predict(AT), effect.band(AT).estimate)
    average, step = effect.average_derivative(population=True), effect.contrast(AT[0], AT[2])
    assert_same((average.estimate, average.se), dense.mean(dense.slope(gaps, dense.dose), gaps))
    assert_same((step.estimate, step.se), dense.curve(gaps, AT) @ [-1, 0, 1])

    table, base = effect.by_horizon(), -1 - options.get("anticipation", 0)
    for horizon in set(range(-7, 7)) - {base}:
        gaps = dense.gaps([horizon])
        assert (horizon in table.index) == np.isfinite(gaps[0]).any()
        if horizon in table.index and table.loc[horizon, "units"] > 1:
            row = table.loc[horizon]
            assert_same((row["level"], row["level_se"]), dense.mean(gaps, gaps))
            assert_same((row["slope"], row["slope_se"]), dense.shape(gaps, 1)[:, 0])


@pytest.mark.parametrize(
    ("starts", "options"), [((4,), ALL), ((3, 5), {"comparison": "never", "horizons": [0, 1]})]
)
def test_with_no_untreated_unit_the_curve_is_against_the_lowest_dose(starts, options):
    data = panel(starts=starts)
    effect = fitted(data, dim=4, **options)
    dense = Dense(data, **{k: v for k, v in options.items() if k != "horizons"})
    changes, lowest = dense.gaps(options.get("horizons"), False), data["amount"].min()
    expected = dense.shape(changes, 3) @ (powers(AT, 3) - powers(np.array([lowest]), 3)).T
    band, table = effect.band(AT), effect.by_horizon()
    assert_same((band.estimate, band.se), expected)
    assert_close(effect.predict(AT), band.estimate)
    assert band.reference == (lowest,) and effect.overall is None
    assert "no-comparison-units" in [note.code for note in effect.notes]
    assert table["level"].isna().all()
    slope = dense.shape(dense.gaps([-2], False), 1)[:, 0]
    assert_same(table.loc[-2, ["slope", "slope_se"]].to_numpy(), slope)
    assert "slopes are zero" in effect.test("parallel_trends").description


def changes(data, base, year):
    first = data[data["year"] == base].set_index("id")
    return first.assign(y=data[data["year"] == year].set_index("id")["y"] - first["y"])


@pytest.mark.parametrize(
    "options",
    [{}, {"selection": "bayes"}, {"dim": 5}, {"basis": "cdv"}, {"solver": "monotone"}],
    ids=str,
)
def test_two_periods_give_an_ordinary_fit_of_the_change_less_the_untreated_mean(options):
    data = panel(500, (2, 2, 0), 2)
    own = changes(data, 2001, 2002)
    own["y"] -= own.loc[own["first"] == 0, "y"].mean()
    plain = nk.fit("y ~ amount", own[own["first"] > 0], rng=0, draws=200, **options)
    effect = fitted(data, **options)
    assert effect.dim == plain.dim
    assert_close(effect.band().estimate, plain.band().estimate)
    assert_close(effect.band(deriv=1).upper, plain.band(deriv=1).upper, 1e-6)
    assert effect.test("linear").pvalue == pytest.approx(plain.test("linear").pvalue)
    assert np.mean(effect.band().se / plain.band().se) > 1


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize("vcov", ["HC2", "HC3"])
def test_corrected_errors_are_those_of_ordinary_regressions(vcov, cluster):
    options = {"weights": "weight", "cluster": cluster, "vcov": vcov}
    data = panel(120, (2, 2, 0), 2)
    own = changes(data, 2001, 2002).eval("on = 1 * (first > 0)")
    plain = nk.fit("y ~ on", own, method="linear", **options).average_derivative()
    assert fitted(data, dim=4, **options).overall.se == pytest.approx(plain.se)

    own = pd.concat(changes(DATA[DATA["first"] == g], g - 1, g + 1) for g in (2003, 2004, 2006))
    line = nk.fit("y ~ amount", own, method="linear", controls="C(first) * z", **options)
    row = fitted(dim=4, controls="z", **options).by_horizon().loc[1]
    expected = line.average_derivative()
    assert_close(row[["slope", "slope_se"]], [expected.estimate, expected.se])


def test_hc3_leaves_out_each_comparison_cluster_in_turn():
    data = panel(120, (2, 0), 2)
    data["state"] += 100 * (data["first"] > 0)
    own = changes(data, 2001, 2002)
    treated, others = own[own["first"] > 0], own[own["first"] == 0]

    def trend(rows):
        x = np.column_stack([np.ones(len(rows)), rows["z"]])
        return linalg.lstsq(x, rows["y"])[0] @ [1, treated["z"].mean()]

    slope = np.polyfit(others["z"], others["y"], 1)[0]
    gaps = treated["y"] - slope * treated["z"]
    moves = [trend(others[others["state"] != s]) - trend(others) for s in set(others["state"])]
    moves += [gaps[treated["state"] != s].mean() - gaps.mean() for s in set(treated["state"])]
    effect = fitted(data, controls="z", cluster="state")
    assert effect.overall.se == pytest.approx(np.linalg.norm(moves))


@pytest.mark.parametrize("options", [{"dim": 4}, {"vcov": "HC0"}, ALL | {"vcov": "HC0"}], ids=str)
def test_the_draws_of_the_level_have_the_stated_covariance(options):
    curves = fitted(panel(300), draws=20_000, **options)._study.levelled.curves
    sd = np.sqrt(curves.covariance.diagonal())
    assert np.abs((np.cov(curves.draws) - curves.covariance) / sd / sd[:, None]).max() < 0.04


@pytest.mark.parametrize("selection", ["lepski", "bayes"])
def test_noise_in_the_comparison_units_moves_the_level_alone(selection):
    data = panel(300, (3, 3, 0))
    noise = 3 * np.random.default_rng(5).normal(size=len(data)) * (data["first"] == 0)
    quiet, noisy = (
        fitted(d, selection=selection) for d in (data, data.assign(y=data["y"] + noise))
    )
    assert_close(noisy.band(deriv=1).upper, quiet.band(deriv=1).upper, 1e-6)
    added = noisy.overall.se**2 - quiet.overall.se**2
    assert_close(
        noisy.band().se ** 2 - quiet.band().se ** 2, np.full(len(noisy.band().x), added), 1e-6
    )
    assert np.all(noisy.band().upper - noisy.band().estimate > 2 * noisy.overall.se)


@given(st.integers(0, 10**6), st.floats(-3, 3), st.sampled_from([-1e4, 0.01, 7.0]))
def test_effects_trends_units_and_the_order_of_rows_change_nothing(seed, drift, scale):
    rng, data = np.random.default_rng(seed), with_holes(DATA)
    effects = rng.normal(size=200)[data["id"]] + rng.normal(size=7)[data["year"] - 2001]
    trend = drift * (data["year"] - 2004) ** 2 * data["z"]
    changed = data.assign(y=scale * (data["y"] + effects + trend), z=100 + 5 * data["z"])
    changed = changed.assign(weight=9 * data["weight"]).sample(frac=1, random_state=seed)
    one, other = fitted(data, dim=5, **ALL), fitted(changed, dim=5, **ALL)
    assert_close(other.band().estimate, scale * one.band().estimate, 1e-7)
    assert_close(other.band().critical_value, one.band().critical_value, 1e-4)
    columns = ["level", "slope"]
    assert_close(other.by_horizon()[columns], scale * one.by_horizon()[columns], 1e-7)
    assert other.test("parallel_trends").pvalue == one.test("parallel_trends").pvalue


def test_powers_of_a_calendar_year_are_all_kept():
    data = DATA.assign(born=1950 + DATA["id"] * 7 % 31).eval("age = born - 1965")
    raw = fitted(data, dim=4, controls="born + I(born**2) + I(born**3)")
    centred = fitted(data, dim=4, controls="age + I(age**2) + I(age**3)")
    assert_close(raw.band().estimate, centred.band().estimate, 1e-6)
    assert_close(raw.band().se, centred.band().se, 1e-6)


def test_transforms_equal_columns_that_were_computed_first():
    data = DATA.assign(level=np.exp(DATA["y"]), more=np.expm1(DATA["dose"]))
    typed = fitted(data, "np.log(level) ~ np.log1p(more)", start=None, controls="C(kind)")
    plain = fitted(data.eval("b = 1 * (kind == 'b')"), controls="b")
    assert_close(typed.band().upper, plain.band().upper, 1e-6)
    assert_close(typed.predict({"more": np.expm1(AT)}), plain.predict(AT))
    assert_close(typed.by_horizon(), plain.by_horizon(), 1e-6)


def test_a_transform_that_learns_has_one_scale_for_the_curve_and_the_horizons():
    line = {"basis": nk.basis("bspline", degree=1), "dim": 2, "horizons": [3]}
    effect = fitted(formula="y ~ scale(amount)", **line)
    assert effect.by_horizon().loc[3, "slope"] == pytest.approx(
        effect.average_derivative().estimate
    )


def test_a_contrast_with_no_dose_is_the_curve():
    effect = fitted(dim=4)
    step, band = effect.contrast(0, 2), effect.band([2], kind="pointwise")
    assert_close([step.estimate, step.upper], [band.estimate[0], band.upper[0]])
    assert_close(effect.band(reference=0).upper, effect.band().upper)


def test_the_lowest_dose_is_that_before_any_transform():
    data = panel(starts=(4,))
    assert fitted(data, "y ~ I(-amount)").band().reference == (-data["amount"].min(),)


def test_a_horizon_with_three_units_has_few_degrees_of_freedom_whatever_the_variance():
    data = panel(103, [7] * 3 + [3, 0] * 50)
    default, fixed = fitted(data), fitted(data, dim=4)
    row = default.by_horizon().loc[-6]
    assert (row["slope_upper"] - row["slope"]) / row["slope_se"] == pytest.approx(12.706, abs=1e-3)
    assert default.test("parallel_trends") == fixed.test("parallel_trends")
    assert fixed.by_horizon().loc[-6, "slope_band_upper"] == row["slope_band_upper"]


def test_a_slope_has_an_error_unless_one_unit_alone_gives_it():
    far = DATA["amount"].mask(DATA["id"] == 100, 30)
    assert fitted(DATA.assign(amount=far), dim=4).by_horizon()["slope_se"].notna().all()
    alone = (DATA["first"] > 0) * 1 + (DATA["id"] == 100)
    row = fitted(DATA.assign(amount=alone)).by_horizon().loc[0]
    assert np.isfinite(row["slope"]) and np.isnan(row["slope_se"])


def test_the_band_over_horizons_lies_between_the_pointwise_one_and_bonferroni():
    effect = fitted(panel(400), draws=4000)
    table = effect.by_horizon()
    widest = effect.by_horizon(alpha=0.05 / len(table))
    for name in ("level", "slope"):
        assert np.all(table[f"{name}_upper"] < table[f"{name}_band_upper"])
        assert np.all(table[f"{name}_band_upper"] < widest[f"{name}_upper"])


@pytest.mark.parametrize(("lead", "found"), [("1", "level"), ("(amount - 1.9)", "slope")])
def test_a_trend_before_treatment_is_found(lead, found):
    data = panel(300).eval(f"y = y + 0.2 * (year - 2000) * (first > 0) * {lead}")
    effect = fitted(data, controls="z")
    test = effect.test("parallel_trends")
    assert test.pvalue < 0.01 and f"The {found} at" in test.description
    assert "pre-trends" in [note.code for note in effect.band().notes]


def test_an_exact_panel_has_no_pre_trend_and_gives_its_curve():
    data = DATA.eval("y = id / 7 + year / 3 + dose ** 2")
    effect = fitted(data, dim=4)
    assert_close(effect.predict(AT), AT**2)
    assert effect.test("parallel_trends").pvalue == 1


def test_a_seed_repeats_it_and_a_pickle_keeps_it():
    effect = fitted(rng=None)
    for again in (fitted(rng=effect.seed), pickle.loads(pickle.dumps(effect))):
        assert again.summary() == effect.summary()
        assert again.by_horizon().equals(effect.by_horizon())


def test_the_fracking_figures():
    data = pytest.importorskip("moderndid").load_fracking()
    effect = nk.dose_response("y ~ d", data, unit="i", time="t", start="G", dim=4, rng=0)
    slope = effect.average_derivative(population=True)
    assert round(effect.overall.estimate, 6) == 0.042445 and round(effect.overall.se, 4) == 0.0094
    curve = effect.predict([2.68, 3.57, 3.95, 4.3, 5.0]).round(4)
    assert curve.tolist() == [0.0319, 0.0335, 0.0337, 0.0345, 0.039]
    assert (round(slope.estimate, 4), round(slope.se, 4)) == (0.0092, 0.0065)


@pytest.mark.parametrize(("comparison", "anticipation"), [("not_yet", 0), ("never", 1)])
def test_the_levels_are_those_of_moderndid(comparison, anticipation):
    moderndid = pytest.importorskip("moderndid")
    data, group = moderndid.load_fracking(), comparison.replace("_", "") + "treated"
    theirs = {"control_group": group, "anticipation": anticipation, "base_period": "universal"}
    study = moderndid.cont_did(data, "y", "t", "i", "G", "d", aggregation="eventstudy", **theirs)
    expected = pd.Series(study.event_study.att_by_event, study.event_study.event_times)
    ours = {"comparison": comparison, "anticipation": anticipation}
    levels = fitted(data, "y ~ d", unit="i", time="t", start="G", **ours).by_horizon()["level"]
    assert_close(levels, expected[levels.index])
