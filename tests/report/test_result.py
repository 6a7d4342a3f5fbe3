"""Predictions, functionals, shapes and summaries."""

import attrs
import numpy as np
import pytest
from samples import assert_close, sample

import npivkit as nk

FORMULA = "y ~ s(x) + z + C(region) | s(w) + z + C(region)"


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.fixture(scope="module")
def result(data):
    return nk.fit(FORMULA, data, weights="weight", rng=0)


def test_predict_on_a_scalar_and_on_the_regressors_alone(data, result):
    assert result.predict(0.4).shape == (1,)
    assert_close(result.predict(data[["x"]]), result.predict(data.x.to_numpy()))
    full = result.predict(data[["x", "z", "region"]])
    assert np.average(data.y - full, weights=data.weight) == pytest.approx(0, abs=1e-10)
    assert np.average(full - result.predict(data.x), weights=data.weight) == pytest.approx(
        0, abs=1e-10
    )


def test_predict_outside_the_support_and_at_missing_points(data, result):
    with pytest.raises(nk.NpivError, match=r"`x` = 2 is outside the support.*clip"):
        result.predict([0.5, 2])
    assert list(np.isnan(result.predict([0.5, 2, np.nan], outside="nan"))) == [False, True, True]
    assert result.predict(np.inf, outside="clip") == result.predict(data.x.max())
    assert list(np.isnan(result.predict({"x": [0.5, None]}))) == [False, True]
    assert result.predict([]).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.predict({"x": 0.5, "z": 1, "region": "south"}), "category 'south'.*'east'"),
        (lambda r: r.predict({"x": 0.5, "z": 1}), "no column `region`"),
        (lambda r: r.predict(np.ones((3, 2))), "shape"),
        (lambda r: r.predict(0.5, outside="zero"), "`outside`"),
        (lambda r: r.band([2]), "outside the support"),
        (lambda r: r.band(alpha=95), "`alpha`"),
        (lambda r: r.band(kind="unifrom"), "Did you mean `uniform`"),
        (lambda r: r.band(deriv=-1), "not a derivative"),
        (lambda r: r.band(deriv=4), "up to order 3"),
        (lambda r: r.band(term="x"), "additive"),
        (lambda r: r.band().admits("convex"), "no shape"),
        (lambda r: r.contrast([0.1, 0.2], 0.3), "one point"),
    ],
)
def test_bad_requests_are_explained(result, call, message):
    with pytest.raises(nk.NpivError, match=message):
        call(result)


def test_coefficients_rebuild_the_band(result):
    for band in result.bands():
        rows = result.basis_at(band.x, deriv=band.deriv)
        assert_close(rows @ result.coef, band.estimate)
        assert_close(np.sqrt(np.diag(rows @ result.cov @ rows.T)), band.se)


def test_average_derivative_and_contrast_are_delta_method(data, result):
    vectors = (
        np.average(result.basis_at(data, deriv=1), axis=0, weights=data.weight),
        np.diff(result.basis_at([0.2, 0.7]), axis=0)[0],
    )
    effects = (result.average_derivative(), result.contrast(0.2, 0.7))
    for effect, vector in zip(effects, vectors, strict=True):
        estimate, se = vector @ result.coef, np.sqrt(vector @ result.cov @ vector)
        expected = [estimate, se, estimate - 1.959963985 * se, estimate + 1.959963985 * se]
        assert_close([effect.estimate, effect.se, effect.lower, effect.upper], expected)


def band_between(result, lower, upper):
    """A band whose points are given out of order."""
    order = [2, 0, 1]
    bounds = {"lower": np.array(lower, float)[order], "upper": np.array(upper, float)[order]}
    return attrs.evolve(result.band(), x=np.array(order, float), **bounds)


@pytest.mark.parametrize(
    ("lower", "upper", "admitted"),
    [
        ([-1, -1, -1], [1, 1, 1], "zero constant positive negative increasing decreasing"),
        ([1, 2, 1], [3, 3, 3], "constant positive increasing decreasing"),
        ([-3, -1, 1], [-2, 0.5, 2], "increasing"),
        ([-2, -4, -6], [-1, -3, -5], "negative decreasing"),
        ([2, 0, 0], [3, 3, 1], "positive decreasing"),
        ([0, 2, 0], [1, 3, 1], "positive"),
    ],
)
def test_admits(result, lower, upper, admitted):
    band = band_between(result, lower, upper)
    shapes = ["zero", "constant", "positive", "negative", "increasing", "decreasing"]
    assert [shape for shape in shapes if band.admits(shape)] == admitted.split()


def test_ranges_that_exclude_zero(result):
    assert band_between(result, [1, 1, -2], [2, 2, -1]).excludes_zero() == [(0, 1), (2, 2)]
    assert band_between(result, [-1, 1, -1], [2, 2, 2]).excludes_zero() == [(1, 1)]
    assert band_between(result, [-1] * 3, [1] * 3).excludes_zero() == []


def test_the_summary_holds_what_a_referee_would_ask(result):
    text = " ".join(f"{result.summary()} {result.selection.summary()}".split())
    table = result.selection.to_frame()
    wanted = ["800 used", "B-splines of degree 3", "degree 4", "seed 0", "smallest candidate"]
    wanted += [f"{value:.4f}" for value in table.s_hat] + [f"{v:.3f}" for v in table.statistic[:-1]]
    wanted += [f"{band.critical_value:.3f}" for band in result.bands()]
    assert [part for part in wanted if part not in text] == []
    assert len(repr(result)) < 100
    assert list(result.band().to_frame()) == ["x", "estimate", "se", "lower", "upper"]


def test_names_stay_text_in_html(data):
    hostile = data.rename(columns={"x": "<b>x"}).replace("west", "z<script>alert(1)</script>")
    html = nk.fit("y ~ s(`<b>x`) + region", hostile, rng=0)._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script" not in html
    assert "<b>" not in html


def test_a_band_at_a_table_says_if_it_ignores_the_controls_and_can_use_them():
    result = nk.fit("y ~ x | w", sample(), controls="z + region", dim=5, rng=0)
    at = {"x": [0.3, 0.6], "z": 5.0, "region": "west"}
    with pytest.warns(nk.NpivWarning, match='`at` gives `region`.*controls="given"'):
        default = result.band(at)
    for same in (result.band(at, controls="means"), result.band(at["x"])):
        assert_close(same.upper, default.upper, 0)
    given, rows = result.band(at, controls="given"), result.basis_at(at)
    assert_close(given.estimate, result.predict(at))
    assert_close(given.se, np.sqrt(np.diag(rows @ result.cov @ rows.T)))
    assert_close(result.band(at, deriv=1).upper, result.band(at["x"], deriv=1).upper, 0)
    with pytest.raises(nk.NpivError, match="needs the linear terms' columns"):
        result.band([0.3], controls="given")
    with pytest.raises(nk.NpivError, match='"given" or "means"'):
        result.band(at, controls=True)
