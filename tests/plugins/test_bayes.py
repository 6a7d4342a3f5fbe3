"""The `bayes` rule. Its exact properties are with Lepski's, in procedures/test_properties.py."""

import dask.dataframe as dd
import dense_bayes
import numpy as np
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, is_finite, sample

import npivkit as nk
from npivkit.data.memory import MemoryRows
from npivkit.simulation import design, simulate

DATA = sample(1200)


def fit(formula="y ~ x | w", data=DATA, **options):
    return nk.fit(formula, data, **{"selection": "bayes", "rng": 0, **options})


@pytest.mark.parametrize(
    "name", ["iv/uniform-sine", "iv-weak/lognormal-hump", "regression/t3-arctan"]
)
@allow_warnings
def test_agrees_with_a_dense_transcription(name):
    known = design(name)
    data = known.sample(900, np.random.default_rng(0))
    result = fit(known.formula, data, selection=nk.rule("bayes", power=1), draws=40_000)
    band = result.band()
    expected = dense_bayes.recipe(data["y"], data["x"], data.get("w"), band.x, power=1)
    assert_close(band.estimate, expected.estimate, 1e-6)
    assert result.edf == pytest.approx(expected.edf, rel=1e-6)
    np.testing.assert_allclose(band.se, expected.se, rtol=0.04)  # each has its own draws
    assert band.critical_value == band.z == pytest.approx(expected.z, rel=0.025)


@pytest.mark.parametrize("name", ["iv/uniform-sine", "regression/t3-arctan"])
def test_the_response_gives_each_rows_part_in_the_estimate(name):
    known = design(name)
    data = known.sample(900, np.random.default_rng(0))
    result = fit(known.formula, data, draws=10)
    x, found = result.band().x, result._fit
    expected = dense_bayes.recipe(data["y"], data["x"], data.get("w"), x, power=1, draws=10).scores
    score = found.score().times(found.sample.unit * result.basis_at(x).T)
    (covariance,) = found.system.sandwich.covariances([[score]])
    assert_close(covariance, expected @ expected.T, 1e-5)


def test_it_covers_where_the_papers_rule_does_not():
    bayes, lepski = (
        simulate("iv/lognormal-log", 2000, 40, selection=rule, draws=300)
        for rule in ("bayes", "lepski")
    )
    for target in ("curve", "derivative"):
        assert bayes.value("95% coverage", target) >= 0.9 > lepski.value("95% coverage", target)


def test_derivatives_follow_the_coordinate():
    result = fit("y ~ np.exp(z)")
    assert "a cube root in the tails" in " ".join(result.selection.summary().split())
    x = np.linspace(5, 80, 7)
    for order in (1, 2, 3):
        above, below = (result.predict(x + step, deriv=order - 1) for step in (1e-5, -1e-5))
        assert_close(result.predict(x, deriv=order), (above - below) / 2e-5, 1e-5)


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [
        ("q ~ x | w", "x**2"),
        ("q ~ x + x2", "x * x2 + x2**2"),
        ("q ~ s(x) + s(x2) + z | s(w) + s(w2) + z", "x**2 - x2 + 3 * z"),
    ],
)
def test_a_quadratic_is_fitted_exactly(formula, outcome):
    data = DATA.eval(f"q = {outcome}")
    result = fit(formula, data)
    assert_close(result.predict(data), data.q, 1e-7)
    assert_close(result.basis_at(data) @ result.coef, data.q, 1e-7)


def test_each_additive_component_has_its_own_smoothness():
    data = DATA.eval("y = sin(25 * x) + x2 + (z - 3) / 5")
    result = fit("y ~ s(x) + s(x2)", data)
    wiggly, straight = (result.band(term=term, deriv=1) for term in ("x", "x2"))
    assert np.all(np.abs(wiggly.estimate - 25 * np.cos(25 * wiggly.x)) < wiggly.z * wiggly.se)
    assert np.median(straight.se) < np.median(wiggly.se) / 4


def test_a_wiggly_curve_doubles_the_sieve():
    x, noise = np.random.default_rng(0).uniform(size=(2, 20_000))
    result = nk.fit_arrays(np.sin(90 * x) + noise, x, selection="bayes", rng=0)
    assert result.dim > 67 and result.edf < result.dim / 2
    assert np.abs(result.predict(x) - np.sin(90 * x) - 0.5).mean() < 0.03


@allow_warnings
@pytest.mark.parametrize(
    "x", ["np.round(8 * x)", "np.maximum(x, 0.5)", "I(x + 5 * (x > 0.5))", "np.minimum(x, 0.1)"]
)
@pytest.mark.parametrize("instrument", ["", "| w"])
def test_discrete_tied_and_gapped_regressors(x, instrument):
    result = fit(f"y ~ {x} {instrument}")
    assert is_finite(result)
    assert_close(result.basis_at(result.band().x) @ result.coef, result.band().estimate)


@allow_warnings
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) + z + x2 + C(region) | s(w) + z + w2 + C(region)", {"weights": "weight"}),
        ("y ~ s(x) + s(x2) | s(w) + s(w2)", {"cluster": "firm", "absorb": ["firm", "year"]}),
        ("y ~ x + x2 | w + w2", {"vcov": "HC1"}),
        ("y ~ x + I(z > 3)", {"vcov": "HC2", "absorb": "firm"}),
        ("y ~ x | w", {"cluster": ["firm", "year"]}),
        ("y ~ x | w", {"vcov": nk.HAC("year", 1), "instrument_basis": "fourier"}),
        ("y ~ x | w", {"absorb": "firm", "absorb_method": "two_step", "bootstrap": "mammen"}),
    ],
)
def test_every_model_on_dask_and_every_member(formula, options):
    result = fit(formula, **options)
    assert_same_bands(fit(formula, dd.from_pandas(DATA, 3), **options), result, 1e-4)
    assert is_finite(result) and 3 <= result.edf < result.dim
    assert np.isfinite([result.average_derivative().se, *result.linear.se, *result.cov.flat]).all()
    assert "not the paper's method" in " ".join(result.summary().split())
    assert result.selection.to_frame().statistic.sum() == pytest.approx(1, abs=1e-3)
    assert result.selection.plot()[-1].get_xlabel() == "Effective parameters"
    assert_close(result.bands(kind="conservative")[0].upper, result.bands()[0].upper)


def test_linear_terms_are_recovered_and_a_repeat_is_left_out():
    with pytest.warns(nk.NpivWarning, match="Left out `I\\(2 \\* z\\)`"):
        result = fit("y ~ s(x) + z + I(2 * z) | s(w) + z")
    assert result.linear.lower.z < 0.5 < result.linear.upper.z < 0.55


def test_it_reads_the_rows_twice(monkeypatch):
    labels, total = [], MemoryRows.sum
    monkeypatch.setattr(MemoryRows, "sum", lambda *a: labels.append(a[-1]) or total(*a))
    fit(cluster="firm", absorb="year").bands()
    assert labels == ["means", "cross-products", "scores"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | w", {"basis": "cdv"}, "cubic B-splines"),
        ("y ~ x | w", {"basis": nk.basis("bspline", degree=2)}, "cubic B-splines"),
        ("y ~ x | w", {"solver": "monotone"}, "cannot use the solver"),
        ("y ~ x | w", {"dim": 5}, "segments"),
        ("y ~ x | np.round(3 * w)", {}, "takes 4 values.*paper's rule"),
        ("y ~ x | np.round(w)", {}, "method=.linear"),
        ("y ~ np.round(2 * x)", {}, "takes 3 values.*method=.linear"),
        ("y ~ np.round(4 * x)", {}, "at least 6 values.*takes 5 values"),
    ],
)
def test_what_it_cannot_use_is_refused(formula, options, message):
    with pytest.raises(nk.NpivError, match=message):
        fit(formula, **options)


def test_one_call_draws_both_rules(run, tmp_path):
    paper = nk.fit("y ~ x | w", DATA, rng=0)
    assert 'plot(compare="bayes")' in paper.summary()
    assert "compare" not in nk.fit("y ~ x", DATA, rng=0).summary()
    curve, slope = paper.plot(compare="bayes")
    assert len(curve.collections) == len(slope.collections) == 2
    x, drawn = curve.lines[1].get_data()
    assert_close(drawn, fit().predict(x))

    DATA.to_csv(tmp_path / "data.csv")
    command = ["fit", "y ~ x | w", tmp_path / "data.csv", "--out", tmp_path, "--selection", "bayes"]
    assert run(*command, "--overlay", "lepski", "data")[0] == 0
    assert "Did you mean `bayes`" in run(*command, "--overlay", "bays")[2]
