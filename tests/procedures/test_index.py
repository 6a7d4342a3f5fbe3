"""Several instruments, combined into one."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import allow_warnings, assert_close, assert_same_bands

import npivkit as nk
from npivkit.procedures.first_stage.features import NormalScores
from npivkit.simulation import design

THREE = "y ~ x | w1 + w2 + w3"
each_rule = pytest.mark.parametrize("rule", ["lepski", "bayes"])


def several(n=1500, seed=0, signal=lambda w: w.sum(axis=0) / 2):
    rng = np.random.default_rng(seed)
    w, (v, e, z) = rng.normal(size=(2, 3, n))
    firm = rng.integers(100, size=n)
    z += w[0] / 2
    x = signal(w) + 0.6 * v + z / 3 + np.sin(firm) / 2
    y = np.tanh(x) + z + np.cos(firm) + 0.3 * v + 0.4 * e
    columns = {"y": y, "x": x, "z": z, "firm": firm, "mass": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | {f"w{j + 1}": w[j] for j in range(3)})


DATA = several()
CURVED = several(signal=lambda w: w[0] * w[1] / 2 + np.sin(2 * w[2]))


def fit(formula=THREE, data=DATA, **options):
    return nk.fit(formula, data, rng=0, **options)


def said(result):
    return " ".join(result.summary().split())


@each_rule
@pytest.mark.parametrize("is_panel", [False, True])
def test_it_is_the_fit_on_the_first_stages_fitted_part(rule, is_panel):
    options = {"selection": rule, "controls": "z"}
    instruments, root = DATA[["w1", "w2", "w3"]].to_numpy(), np.ones(len(DATA))
    held = np.column_stack([root, DATA.z])
    if is_panel:
        options |= {"absorb": "firm", "cluster": "firm", "weights": "mass"}
        held, root = (
            np.column_stack([pd.get_dummies(DATA.firm), DATA.z]),
            DATA.mass.to_numpy() ** 0.5,
        )
    both = np.hstack([instruments, held]) * root[:, None]
    coef = np.linalg.lstsq(both.astype(float), DATA.x * root, rcond=None)[0]
    by_hand = fit("y ~ x | own", DATA.assign(own=instruments @ coef[:3]), **options)
    result = fit(**options)
    assert_same_bands(result, by_hand)
    assert "combined into one" in said(result) and "combined" not in said(by_hand)
    assert result.test("linear").pvalue == pytest.approx(by_hand.test("linear").pvalue, rel=1e-5)


@pytest.mark.parametrize(
    "formula",
    ["y ~ s(x) | s(w1) + s(w2) + s(w3)", "y ~ s(x) | w3 + s(w1) + w2", "y ~ 1 | x ~ w2 + w1 + w3"],
)
def test_every_list_of_instruments_gives_it(formula):
    assert_same_bands(fit(formula), fit())


def test_arrays_give_it():
    assert_same_bands(nk.fit_arrays(DATA.y, DATA.x, DATA[["w1", "w2", "w3"]], rng=0), fit())


@allow_warnings
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) | s(w1, w2)", {}),
        ("y ~ x | w1 + w2", {"instrument_basis": nk.basis("bspline", degree=4)}),
        ("y ~ x | w1 + w2", {"dim": 4}),
        ("y ~ x | w1 + w2", {"selection": nk.Lepski(safeguards=False)}),
    ],
)
def test_the_tensor_product_can_still_be_had(formula, options):
    result = fit(formula, **options)
    assert result.instrument_dim >= 36 and "combined into one," not in said(result)


@each_rule
@pytest.mark.parametrize("data", [DATA, CURVED], ids=["straight", "curved"])
def test_order_units_dask_and_pickling_change_nothing(rule, data):
    options = {"selection": rule, "controls": "z", "absorb": "firm", "weights": "mass"}
    expected = fit(data=data, **options)
    changed = data.assign(w1=1e6 + 1e3 * data.w1, w3=data.w3 / 1e4).sample(frac=1, random_state=0)
    assert_same_bands(fit(data=changed, **options), expected)
    on_dask = fit(data=dd.from_pandas(data, npartitions=3), **options)
    assert_same_bands(on_dask, expected)
    for other in (on_dask, pickle.loads(pickle.dumps(expected))):
        assert_close(other.first_stage, expected.first_stage)
        assert other.average_derivative().se == pytest.approx(expected.average_derivative().se)


@each_rule
def test_instruments_that_act_only_together(rule):
    known = design("instruments/product")
    result = fit(known.formula, known.sample(2000, np.random.default_rng(0)), selection=rule)
    band, stage = result.band(), result.first_stage.loc["x"]
    assert np.all((band.lower < known.truth(band.x)) & (known.truth(band.x) < band.upper))
    assert np.median(band.upper - band.lower) < 0.8
    assert stage.F < 10 and stage.sieve_F > 50 and "pairwise products" in said(result)


def test_a_curved_first_stage_gets_splines():
    assert "cubics in their normal scores" in said(fit(data=CURVED))


def test_clusters_do_not_pass_for_a_curved_first_stage():
    rng, group = np.random.default_rng(0), np.arange(2000) % 100
    for _ in range(5):
        w, (v, shared) = rng.normal(size=(3, 100))[:, group], rng.normal(size=(2, 2000))
        x = w.sum(axis=0) + v / 2 + shared[group]
        result = nk.fit_arrays(x + v, x, w.T, cluster=group, rng=0)
        assert "The index has 3 columns" in said(result)


@allow_warnings
@pytest.mark.parametrize(
    "formula", ["y ~ s(x) + s(z) | s(w1) + s(w2) + s(z)", "y ~ x + z | w1 + w2 + z"]
)
def test_an_exogenous_smooth_regressor_keeps_its_place(formula):
    result = fit(formula, several(4000))
    one = fit(formula.replace(" + s(w2)", "").replace(" + w2", ""), several(4000))
    assert result.instrument_dim == one.instrument_dim and result.terms == one.terms
    slope = result.average_derivative(deriv=(0, 1))
    assert slope.lower < 1 < slope.upper


def judges(strength, n=8000):
    rng = np.random.default_rng(0)
    judge, (v, e) = rng.integers(200, size=n), rng.normal(size=(2, n))
    x = strength * rng.normal(size=200)[judge] + v + judge // 20 % 2
    return pd.DataFrame({"y": x + v + e, "x": x, "judge": judge, "court": judge // 20})


def test_two_hundred_dummies_however_they_are_typed():
    data = judges(1.5)
    expected = fit("y ~ x | C(judge)", data, absorb="court")
    assert expected.average_derivative().estimate == pytest.approx(1, abs=0.06)
    assert "The index has 190 columns" in said(expected)
    dummies = pd.get_dummies(data.judge, dtype=float)
    for other in (
        fit("y ~ s(x) | C(judge)", data.assign(judge=-data.judge), absorb="court"),
        nk.fit_arrays(data.y, data.x, dummies.to_numpy(), absorb=data.court, rng=0),
    ):
        assert_same_bands(other, expected)
    with_dummies = fit("y ~ x | C(judge)", data, controls="C(court)")
    assert_close(with_dummies.band().estimate, expected.band().estimate, 1e-6)


def test_the_warning_counts_the_first_stages_columns():
    with pytest.warns(nk.NpivWarning) as caught:
        result = fit("y ~ x | C(judge)", judges(0.2), absorb="court")
    assert any("too many instruments" in str(w.message) for w in caught)
    assert result.first_stage.sieve_F["x"] == pytest.approx(result.first_stage.F["x"], rel=0.2)


@each_rule
def test_overidentification_still_sees_instruments_that_disagree(rule):
    data = several(4000)
    direct = data.assign(y=data.y + (data.w2 - data.w3) / 4)
    valid, invalid = (
        fit(data=d, controls="z", absorb="firm", selection=rule) for d in (data, direct)
    )
    assert valid.test("overidentification").pvalue > 0.01
    assert invalid.test("overidentification").pvalue < 1e-6


@allow_warnings
def test_a_rule_drawn_beside_a_tensor_product_has_the_index():
    (curve, _), expected = (
        fit("y ~ x | w1 + w2", dim=4).plot(compare="bayes"),
        fit("y ~ x | w1 + w2", selection="bayes"),
    )
    x, values = next(v for v in curve.lines if v.get_label().startswith("Bayes")).get_data()
    assert_close(values, expected.predict(x), 1e-6)


def test_instruments_that_the_controls_repeat_are_refused():
    with pytest.raises(nk.NpivError, match="do not vary once the controls"):
        fit(
            "y ~ x | w1 + w2",
            controls="I(2 * w1) + I(w1 + w2)",
            data=DATA.assign(w1=DATA.w1 > 0, w2=DATA.w2 > 0, x=DATA.z).astype(float),
        )


@pytest.mark.parametrize("change", [np.asarray, np.exp, np.round, np.sign])
def test_normal_scores_of_many_rows_are_interpolated(change):
    x = change(np.random.default_rng(0).normal(size=40_000))
    variable = nk.fit_arrays(x, x, method="linear")._fit.sample.smooth[0]
    scores = NormalScores.of(variable, len(x))
    assert_close(scores(x), np.interp(x, scores.values, scores.scores), 1e-14)
