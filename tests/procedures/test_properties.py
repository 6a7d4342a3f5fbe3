"""Properties that hold exactly, in every sample."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk

pytestmark = allow_warnings

seeds = st.integers(0, 2**32 - 1)
scales = st.floats(1e-3, 1e3)
shifts = st.floats(-100, 100)
few = settings(max_examples=4)

# For each basis: its options, its smallest sizes, and the degree of polynomials that it holds.
SCALAR = {
    "bspline": (nk.basis("bspline"), [4, 5, 7, 11], 3),
    "uniform": (nk.basis("bspline", degree=2, knots="uniform"), [3, 4, 6, 10], 2),
    "cdv": (nk.basis("cdv"), [8, 16, 32], 3),
    "cdv6": (nk.basis("cdv", order=6), [16, 32, 64], 5),
    "fourier": (nk.basis("fourier"), [3, 5, 9, 17], 0),
}
LADDERS = {name: ("y ~ x | w", b, dims) for name, (b, dims, _) in SCALAR.items()} | {
    "tensor": ("y ~ x + x2 | w + w2", nk.basis("bspline", degree=1), [4, 9, 25]),
    "sparse": ("y ~ x + x2 | w + w2", nk.basis("sparse"), [10, 12, 19, 27]),
    "additive": ("y ~ s(x) + s(x2) | s(w) + s(w2)", nk.basis("bspline"), [4, 5, 7]),
    "partially_linear": ("y ~ s(x) + z | s(w) + z", nk.basis("bspline"), [4, 5, 7]),
}
ladders = pytest.mark.parametrize("name", LADDERS)
MODELS = {
    **{name: (formula, {"basis": basis}) for name, (formula, basis, _) in LADDERS.items()},
    "regression": ("y ~ x", {}),
    "grouped": ("y ~ x | w", {"weights": "weight", "cluster": "firm", "absorb": "year"}),
    "gmm": ("y ~ x | w", {"solver": "gmm"}),
    "bayes": ("y ~ x | w", {"selection": "bayes"}),
    "bayes, skewed": ("y ~ x | w", {"selection": "bayes", "cluster": "firm"}),
    "bayes, regression": ("y ~ x", {"selection": "bayes"}),
    "bayes, additive": ("y ~ s(x) + s(x2) | s(w) + s(w2)", {"selection": "bayes"}),
    "bayes, tensor": ("y ~ x + x2 | w + w2", {"selection": "bayes"}),
}
models = pytest.mark.parametrize("name", MODELS)


def columns(name, data, dim, names=("x", "x2")):
    """The sieve's values at the rows, when it is built on the variables `names`."""
    formula, basis, _ = LADDERS[name]
    renamed = data.assign(x=data[names[0]], x2=data[names[1]])
    result = nk.fit(formula.partition("|")[0], renamed, basis=basis, dim=dim, draws=2)
    return result.basis_at(renamed)


def homoskedastic_variance(psi, b):
    q = np.linalg.qr(b)[0]
    return np.sum(psi * np.linalg.solve(psi.T @ q @ q.T @ psi, psi.T).T, axis=1)


def rows(name, seed):
    data = sample(500, seed)
    return data.assign(x=-np.log(data.x), w=1 / (data.w + 0.05)) if "skewed" in name else data


def fit(name, data):
    formula, options = MODELS[name]
    return nk.fit(formula, data, rng=0, draws=200, **options)


@ladders
@few
@given(seed=seeds)
def test_spans_are_nested(name, seed):
    data = sample(500, seed)
    matrices = [columns(name, data, dim) for dim in LADDERS[name][2]]
    for coarse, fine in pairwise(matrices):
        assert_close(fine @ np.linalg.lstsq(fine, coarse, rcond=None)[0], coarse, 1e-9)


@pytest.mark.parametrize("name", SCALAR)
@given(seed=seeds, level=st.integers(0, 2))
def test_polynomials_are_reproduced_with_their_derivatives(name, seed, level):
    basis, dims, degree = SCALAR[name]
    rng = np.random.default_rng(seed)
    x, polynomial = rng.uniform(-2, 3, 600), np.polynomial.Polynomial(rng.normal(size=degree + 1))
    result = nk.fit_arrays(polynomial(x), x, basis=basis, dim=dims[level], draws=2)
    for deriv in (0, 1):
        expected = polynomial.deriv(deriv)(x)
        np.testing.assert_allclose(result.predict(x, deriv=deriv), expected, atol=1e-8)


@few
@given(seed=seeds)
def test_wrappers_reproduce_polynomials_with_their_derivatives(seed):
    data = sample(400, seed).eval("product = x**2 * x2**3\ntotal = x**3 - x2**2 + 2 * z")
    tensor = nk.fit("product ~ x + x2 | w + w2", data, dim=16, draws=2)
    assert_close(tensor.predict(data, deriv=(1, 2)), 12 * data.x * data.x2, 1e-7)
    additive = nk.fit("total ~ s(x) + s(x2) + z | s(w) + s(w2) + z", data, dim=5, draws=2)
    assert_close(additive.predict(data), data.total)
    assert_close(additive.predict(data, deriv=(0, 1)), -2 * data.x2)


@ladders
@few
@given(seed=seeds)
def test_variance_rises_with_j_and_falls_with_k(name, seed):
    data, dims = sample(700, seed), LADDERS[name][2]
    psis = [columns(name, data, dim) for dim in dims]
    instruments = [columns(name, data, dim, ("w", "w2")) for dim in dims]
    rising = [
        [homoskedastic_variance(psi, instruments[-1]) for psi in psis[:-1]],
        [homoskedastic_variance(psi, psi) for psi in psis],
        [homoskedastic_variance(psis[0], b) for b in reversed(instruments[1:])],
    ]
    for variances in rising:
        assert np.all(np.diff(variances, axis=0) >= -1e-8 * np.array(variances[1:]))


@ladders
@few
@given(seed=seeds)
def test_strength_is_a_correlation_that_falls_with_j(name, seed):
    formula, basis, dims = LADDERS[name]
    data, fixed = sample(700, seed), {"instrument_basis": basis, "instrument_dim": dims[-1]}
    fits = [nk.fit(formula, data, basis=basis, dim=dim, draws=2, **fixed) for dim in dims[:-1]]
    strengths = [result._fit.level.strength for result in fits]
    assert 0 <= strengths[-1] <= strengths[0] <= 1
    assert np.all(np.diff(strengths) <= 1e-9)


@models
@few
@given(seed=seeds, scale=scales, shift=shifts, sign=st.sampled_from([-1, 1]))
def test_affine_changes_of_y_carry_along(name, seed, scale, shift, sign):
    data = rows(name, seed)
    before, after = fit(name, data), fit(name, data.assign(y=sign * scale * data.y + shift))
    assert after.dim == before.dim
    for old, new in zip(before.bands(), after.bands(), strict=True):
        moved = shift if old.term is None and not np.any(old.deriv) else 0
        assert_close((new.estimate - moved) / scale, sign * old.estimate, 1e-7)
        assert_close((new.upper - new.lower) / scale, old.upper - old.lower, 1e-5)


@models
@few
@given(seed=seeds, x_scale=scales, w_scale=scales, shift=shifts)
def test_increasing_affine_changes_of_x_and_w_carry_along(name, seed, x_scale, w_scale, shift):
    data = rows(name, seed)
    changed = data.assign(x=x_scale * (data.x + shift), w=w_scale * (data.w - shift))
    before, after = fit(name, data), fit(name, changed)
    assert after.dim == before.dim
    for deriv in (0, 1):
        old, new = before.band(deriv=deriv), after.band(deriv=deriv)
        assert_close(new.lower * x_scale**deriv, old.lower, 1e-5)
        assert_close(new.upper * x_scale**deriv, old.upper, 1e-5)


@models
@few
@given(seed=seeds)
def test_row_order_does_not_matter(name, seed):
    data = rows(name, seed)
    assert_same_bands(fit(name, data), fit(name, data.sample(frac=1, random_state=seed)), 1e-5)


@models
@few
@given(seed=seeds, alphas=st.lists(st.floats(0.01, 0.5), min_size=2, max_size=2).map(sorted))
def test_bands_are_nested_in_alpha(name, seed, alphas):
    result = fit(name, rows(name, seed))
    wide, narrow = (result.band(alpha=alpha) for alpha in alphas)
    assert np.all((wide.lower <= narrow.lower) & (narrow.upper <= wide.upper))


@given(seed=seeds)
def test_degree_one_is_linear_two_stage_least_squares(seed):
    data, line = sample(200, seed), nk.basis("bspline", degree=1)
    result = nk.fit("y ~ x | w", data, basis=line, instrument_basis=line, dim=2, instrument_dim=2)
    w = data.w - data.w.mean()
    slope = w @ data.y / (w @ data.x)
    residuals = data.y - data.y.mean() - slope * (data.x - data.x.mean())
    band = result.band(deriv=1)
    assert_close(band.estimate, np.full(100, slope))
    assert_close(band.se, np.full(100, np.linalg.norm(w * residuals) / abs(w @ data.x)))
