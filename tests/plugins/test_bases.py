"""B-splines, wavelets and the wrappers."""

import json

import numpy as np
import pytest
from dense import splines
from samples import allow_warnings, assert_close, assert_same_bands, is_finite, sample, shared

import npivkit as nk
from npivkit_plugins.cdv import scaling
from npivkit_plugins.cdv.filters import filters

ORDERS = range(2, 9)
POINTS = np.r_[0, 1, 0.5, np.random.default_rng(0).uniform(size=3000)]


def wavelets(order, dim, deriv=0, points=POINTS):
    return scaling.evaluate(points, order, dim, deriv).toarray()


def smallest(order):
    return 1 << (2 * order - 1).bit_length()


@pytest.mark.parametrize("degree", range(6))
def test_splines_equal_scipys(degree):
    x = np.random.default_rng(0).lognormal(size=6000)
    result = nk.fit_arrays(np.sin(x), x, basis=nk.basis("bspline", degree=degree), dim=degree + 7)
    for deriv in range(degree + 1):
        assert_close(result.basis_at(x, deriv=deriv), splines(x, degree, 7)(x, deriv), 1e-12)


@pytest.mark.parametrize("order", ORDERS)
def test_edge_filters_equal_the_published_ones(order):
    table = json.loads(shared("reference/cdv_edge_filters.json").read_text())["tables"][str(order)]
    for side in ("left", "right"):
        for ours, published in zip(getattr(filters(order), side).filter, table[side], strict=True):
            padded = np.pad(published, (0, len(ours) - len(published)))
            np.testing.assert_allclose(ours, padded, rtol=0, atol=1e-9)


@pytest.mark.parametrize("order", [*ORDERS, 9])
def test_wavelets_are_orthonormal_and_nested(order):
    for dim in (smallest(order), 4 * smallest(order)):
        matrix = scaling.refinement(order, dim).toarray()
        assert np.abs(matrix.T @ matrix - np.eye(dim)).max() < 1e-13
        assert np.abs(wavelets(order, 2 * dim) @ matrix - wavelets(order, dim)).max() < 1e-10
    values = wavelets(order, smallest(order), points=(np.arange(2**14) + 0.5) / 2**14)
    assert np.abs(values.T @ values / 2**14 - np.eye(smallest(order))).max() < 1e-3


@pytest.mark.parametrize("order", ORDERS)
def test_wavelets_hold_polynomials_up_to_both_ends(order):
    dim, powers = 2 * smallest(order), np.arange(order)
    monomials = POINTS[:, None] ** powers
    coef = np.linalg.lstsq(wavelets(order, dim), monomials, rcond=None)[0]
    assert np.abs(wavelets(order, dim) @ coef - monomials).max() < 1e-11
    if order >= 3:
        slopes = powers * POINTS[:, None] ** np.maximum(powers - 1, 0)
        assert np.abs(wavelets(order, dim, 1) @ coef - slopes).max() < 1e-9
        refined = wavelets(order, 2 * dim, 1) @ scaling.refinement(order, dim)
        assert_close(refined, wavelets(order, dim, 1), 1e-10)


@pytest.mark.parametrize(("order", "deriv"), [(2, 1), (5, 2), (8, 3)])
def test_derivatives_that_a_wavelet_lacks_are_refused(order, deriv):
    result = nk.fit("y ~ x", sample(), basis=nk.basis("cdv", order=order), dim=16)
    with pytest.raises(nk.NpivError, match=f"up to order {deriv - 1}"):
        result.band(deriv=deriv)


def test_wavelet_ladder_and_sizes():
    result = nk.fit("y ~ x | w", sample(2000), basis="cdv", rng=0)
    assert result.selection.candidates[:2] == [8, 16]
    assert list(result.selection.to_frame().instrument_dim[:2]) == [32, 64]
    with pytest.raises(nk.NpivError, match="nearest are 8, 16"):
        nk.fit("y ~ x | w", sample(), basis="cdv", dim=12)


@allow_warnings
def test_wavelets_cope_with_a_skewed_regressor():
    z, v, noise = np.random.default_rng(0).normal(size=(3, 3000))
    x = np.exp(0.9 * z + 0.44 * v)
    result = nk.fit_arrays(np.log1p(x) + 0.2 * (v + noise), x, np.exp(z), basis="cdv", rng=0)
    assert "asinh spacing" in result.summary()
    curve, slope = result.bands()
    assert np.all((curve.lower < np.log1p(curve.x)) & (np.log1p(curve.x) < curve.upper))
    assert np.all((slope.lower < 1 / (1 + slope.x)) & (1 / (1 + slope.x) < slope.upper))


@pytest.mark.parametrize("weights", [None, "weight"])
def test_components_average_zero_and_add_up(weights):
    data = sample()
    result = nk.fit("y ~ s(x) + s(x2) | s(w) + s(w2)", data, weights=weights, rng=0)
    parts = np.array([result.predict(data, term=term) for term in result.terms])
    mass = data[weights] if weights else None
    assert result.terms == ("x", "x2")
    np.testing.assert_allclose(np.average(parts, axis=1, weights=mass), 0, atol=1e-10)
    assert_close(parts.sum(axis=0) + np.average(data.y, weights=mass), result.predict(data))
    assert_close(result.band(term=1, deriv=1).upper, result.band(term="s(x2)", deriv=1).upper)
    assert not result.predict(data, deriv=(1, 1)).any()


def test_components_can_integrate_to_zero():
    data = sample().assign(x=lambda frame: frame.x**3)
    basis = nk.basis("additive", center="integral")
    result = nk.fit_arrays(data.y, data[["x", "x2"]], basis=basis, dim=7)
    middles = data.x.min() + np.ptp(data.x) * (np.arange(50_000) + 0.5) / 50_000
    assert abs(result.predict(middles, term="x").mean()) < 1e-6


def test_a_component_may_be_a_tensor_product():
    data = sample(2000)
    result = nk.fit("y ~ s(x, x2) + s(z)", data, dim=16, rng=0)
    assert result.terms == ("x, x2", "z")
    assert result.band(term=0, deriv=(0, 1)).x.shape[1] == 2
    assert result.average_derivative(term="z").estimate == pytest.approx(0.5, abs=0.05)
    assert result.plot().shape == (3, 2)


def test_arrays_and_formulas_give_the_same_models():
    data = sample()
    arrays = nk.fit_arrays(
        data.y, data[["x", "x2"]], data[["w", "w2"]],
        controls=data[["z", "region"]], basis="additive", rng=0,
    )  # fmt: skip
    formula = nk.fit("y ~ s(x) + s(x2) + z + region | s(w) + s(w2) + z + region", data, rng=0)
    assert_same_bands(arrays, formula)
    assert arrays.linear.equals(formula.linear)


@allow_warnings
def test_instruments_may_all_be_linear():
    data = sample()
    linear = nk.fit("y ~ s(x) | w + I(w**2) + I(w**3)", data, rng=0)
    cubic = nk.fit("y ~ x | w", data, instrument_basis="bspline", dim=4, instrument_dim=4, rng=0)
    assert is_finite(linear)
    assert_close(linear.band().se, cubic.band().se)


def test_a_tensor_product_too_large_is_refused():
    x, w = np.random.default_rng(0).uniform(size=(2, 500, 12))
    with pytest.raises(nk.NpivError, match=r"past the limit.*additive"):
        nk.fit_arrays(x[:, 0], x, w)
