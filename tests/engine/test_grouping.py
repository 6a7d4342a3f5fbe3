"""Weights, clusters and fixed effects."""

import numpy as np
import pandas as pd
import pytest
from dense import splines
from samples import allow_warnings, assert_close, assert_same_bands, is_finite, sample

import npivkit as nk
from npivkit.engine import effects

FORMULA = "y ~ x | w"


@pytest.fixture(scope="module")
def data():
    return sample()


def fit(data, **options):
    return nk.fit(FORMULA, data, rng=0, **options)


def test_rescaling_weights_changes_nothing(data):
    assert_same_bands(fit(data, weights="weight"), fit(data, weights=data.weight * 1e7))


def test_a_zero_weight_drops_the_row(data):
    weighted = fit(data, weights=data.weight * (data.x < 0.9))
    assert_same_bands(weighted, fit(data[data.x < 0.9], weights="weight"))
    assert (weighted.nobs, weighted.n_dropped) == ((data.x < 0.9).sum(), 0)


def test_a_negative_weight_is_an_error(data):
    with pytest.raises(nk.NpivError, match="negative"):
        fit(data, weights=data.weight - 1)


@allow_warnings
def test_knots_ignore_the_weights(data):
    plain, weighted = fit(data, dim=7), fit(data, dim=7, weights=data.x**3)
    assert_close(weighted.basis_at(data), plain.basis_at(data))


def test_one_row_in_each_cluster_is_no_clustering(data):
    assert_same_bands(fit(data, cluster=np.arange(len(data))), fit(data))


@pytest.mark.parametrize("bootstrap", ["gaussian", "rademacher"])
def test_copies_of_a_row_in_one_cluster_add_no_precision(data, bootstrap):
    options = {"basis": nk.basis("bspline", knots="uniform"), "grid": [0.2, 0.5, 0.8]}
    options |= {"selection": nk.Lepski(max_dim=7), "bootstrap": bootstrap}
    copies = pd.concat([data] * 30)  # enough rows that clusters straddle blocks
    assert_same_bands(fit(copies, cluster=copies.index, **options), fit(data, **options))


def test_few_clusters_draw_a_warning_and_one_is_an_error(data):
    with pytest.warns(nk.NpivWarning, match="only 7 clusters"):
        assert is_finite(fit(data, cluster="year"))
    with pytest.raises(nk.NpivError, match="one cluster"):
        fit(data, cluster=np.zeros(len(data)))


def test_joint_effects_equal_dummies_on_both_sides_with_a_chosen_j(data):
    absorbed = fit(data, absorb=["firm", "year"], weights="weight")
    terms = "C(firm) + C(year)"
    dummies = nk.fit(f"y ~ s(x) + {terms} | s(w) + {terms}", data, weights="weight", rng=0)
    assert absorbed.selection.candidates == dummies.selection.candidates
    assert_close(*(r.selection.to_frame().statistic for r in (absorbed, dummies)))
    assert_close(absorbed.band().estimate, dummies.band().estimate)
    assert_close(absorbed.band().se, dummies.band().se)


def test_redundant_sets_and_singletons(data):
    nested = data.assign(industry=data.firm.str[-1])
    assert_same_bands(fit(nested, absorb=["firm", "industry", "firm"]), fit(data, absorb="firm"))
    groups = data.firm.where(data.index >= 20, data.index.astype(str))
    options = {"basis": nk.basis("bspline", support=(0, 1)), "dim": 4, "instrument_dim": 5}
    slopes = [
        fit(rows, absorb=groups[rows.index], **options).band([0.3, 0.7], deriv=1)
        for rows in (data, data.iloc[20:])
    ]
    assert_close(slopes[0].estimate, slopes[1].estimate)
    assert_close(slopes[0].se, slopes[1].se)


def test_iterating_equals_factorising(data, monkeypatch):
    direct = fit(data, absorb=["firm", "year", "region"])
    monkeypatch.setattr(effects, "DIRECT_LEVELS", 0)
    assert_same_bands(fit(data, absorb=["firm", "year", "region"]), direct)


def test_thousands_of_levels_are_removed():
    data = sample(30_000)
    a, b = np.random.default_rng(1).integers([[5000], [1000]], size=(2, len(data)))
    shifts = 10 * np.sin(a) + 5 * np.cos(b)
    moved = data.assign(y=data.y + shifts - shifts.mean())
    assert_same_bands(fit(moved, absorb=[a, b], dim=5), fit(data, absorb=[a, b], dim=5))


def test_two_step_subtracts_the_reduced_forms_effects(data):
    result = fit(data, absorb=["firm", "year"], absorb_method="two_step")
    largest = result.selection.to_frame().instrument_dim.iloc[-1]
    dummies = pd.get_dummies(data[["firm", "year"]].astype(str), drop_first=True).to_numpy(float)
    dummies -= dummies.mean(axis=0)
    design = np.hstack([dummies, splines(data.w, 4, largest - 4)(data.w)])
    coef = np.linalg.lstsq(design, data.y, rcond=None)[0]
    assert_same_bands(result, fit(data.assign(y=data.y - dummies @ coef[: dummies.shape[1]])))


@pytest.mark.parametrize("method", ["joint", "two_step"])
def test_an_absorbed_instrument_is_an_error(data, method):
    by_firm = data.assign(w=data.groupby("firm").w.transform("mean"))
    with pytest.raises(nk.NpivError, match="fixed effects absorb `w`"):
        fit(by_firm, absorb="firm", absorb_method=method)


def test_an_absorbed_control_is_left_out(data):
    with pytest.warns(nk.NpivWarning, match="Left out `year`"):
        result = nk.fit("y ~ s(x) + year + z | s(w) + year + z", data, absorb="year", dim=4)
    assert list(result.linear.index) == ["z"]


@allow_warnings
@pytest.mark.parametrize("method", ["joint", "two_step"])
@pytest.mark.parametrize("basis", ["bspline", "cdv"])
@pytest.mark.parametrize(
    "formula",
    ["y ~ x + x2 | w + w2", "y ~ s(x) + s(x2) + z | s(w) + s(w2) + z", "y ~ s(x) + s(x2) + z"],
)
def test_everything_combines_with_every_sieve(formula, basis, method):
    data = sample(2500)
    options = {"weights": "weight", "cluster": "firm", "absorb": "year", "absorb_method": method}
    options |= {"basis": basis, "rng": 0, "draws": 100, "selection": nk.Lepski(q=1, max_dim=70)}
    shifts = np.sin(data.year) - np.average(np.sin(data.year), weights=data.weight)
    plain, moved = (
        nk.fit(formula, data.assign(y=data.y + k * shifts), **options) for k in (0, 0.01)
    )
    assert is_finite(plain)
    assert_close(moved.band().estimate, plain.band().estimate, 1e-6)
    assert_close(moved.band().se, plain.band().se, 1e-6)
