"""Awkward variables give the right answer, or an error with the cause and the remedy."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.datasets import card
from linearmodels.iv import IV2SLS
from samples import allow_warnings, assert_close, assert_same_bands, is_finite, sample

import npivkit as nk

LINE = {"basis": nk.basis("bspline", degree=1), "dim": 2}


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.fixture(scope="module")
def plain(data):
    return fit(data)


def fit(data, formula="y ~ x | w", **options):
    return nk.fit(formula, data, rng=0, **options)


@allow_warnings
def test_a_binary_instrument_is_refused_and_the_remedy_works():
    schooling = card.load()
    with pytest.raises(nk.NpivError, match=r"`nearc4` takes 2 values.*method=.linear"):
        fit(schooling, "np.log(wage) ~ educ | nearc4")
    linear = IV2SLS.from_formula("np.log(wage) ~ 1 + [educ ~ nearc4]", schooling).fit(
        debiased=False
    )
    for instrument in (schooling.nearc4, schooling.nearc4.astype(bool)):
        result = fit(
            schooling.assign(nearc4=instrument), "np.log(wage) ~ educ | nearc4", method="linear"
        )
        slope = result.average_derivative()
        assert (slope.estimate, slope.se) == pytest.approx(
            (linear.params.educ, linear.std_errors.educ)
        )


@allow_warnings
def test_a_regressor_with_six_values(data):
    six = data.assign(x=np.floor(6 * data.x))
    assert max(fit(six).selection.candidates) <= 6
    cubic = np.polynomial.Polynomial.fit(six.x, six.y, 3)
    assert_close(fit(six, "y ~ x", dim=4).predict(np.arange(6)), cubic(np.arange(6)))


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_half_the_mass_at_one_end(data, side):
    x = data.x.clip(**{side: 0.5})
    result = fit(data.assign(x=x, y=x**2 + data.y - np.sin(4 * data.x)))
    band, level = result.band(), (data.y - np.sin(4 * data.x)).mean()
    assert np.all(np.diff(result.selection.candidates) > 0)
    assert np.all((band.lower < band.x**2 + level) & (band.x**2 + level < band.upper))


@pytest.mark.parametrize("factor", [100, -100, 10_000])
def test_one_value_far_from_the_rest(data, factor):
    outlier = data.assign(x=np.r_[factor, data.x[1:]])
    cubics = np.linalg.qr(np.vander(outlier.x, 4))[0]
    assert_close(fit(outlier, "y ~ x", dim=4).predict(outlier), cubics @ (outlier.y @ cubics))
    band = fit(outlier).band()
    assert band.x.max() < 1
    assert np.median(band.upper - band.lower) < 2


@pytest.mark.parametrize("column", ["x", "w"])
def test_a_constant_variable(data, column):
    with pytest.raises(nk.NpivError, match=f"`{column}` is constant"):
        fit(data.assign(**{column: 0.1}))


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-12)])
def test_y_offset_or_scaled(data, plain, offset, scale):
    moved = fit(data.assign(y=offset + scale * data.y))
    assert moved.dim == plain.dim
    assert_close((moved.band().upper - offset) / scale, plain.band().upper, 1e-6)
    assert_close(moved.band(deriv=1).upper / scale, plain.band(deriv=1).upper, 1e-6)


@pytest.mark.parametrize("formula", ["y ~ x | w", "y ~ x"])
@pytest.mark.parametrize("coef", [[2.1], [1, 2], [1, -2, 0, 3]])
def test_y_an_exact_polynomial(data, formula, coef):
    polynomial = np.polynomial.Polynomial(coef)
    result = fit(data.assign(y=polynomial(data.x)), formula)
    assert result.dim == 4
    for band, truth in zip(result.bands(), (polynomial, polynomial.deriv()), strict=True):
        np.testing.assert_allclose([band.lower, band.upper], [truth(band.x)] * 2, atol=1e-8)
    assert result.band(deriv=1).admits("constant") == (len(coef) <= 2)
    assert "nan" not in result.summary().replace("Kankanala", "")


def test_97_rows(data):
    result = fit(data[:97])
    assert is_finite(result)
    assert result.selection.to_frame().instrument_dim.max() < 97


@pytest.mark.parametrize("formula", ["y ~ x | w", "y ~ x"])
@pytest.mark.parametrize("rows", [3, 4])
def test_too_few_rows(data, formula, rows):
    with pytest.raises(nk.NpivError, match=f"there are {rows} rows"):
        fit(data[:rows], formula)


def test_duplicate_instruments(data, plain):
    with pytest.warns(nk.NpivWarning, match="`w` and `twin` are duplicates"):
        assert_same_bands(fit(data.assign(twin=2 * data.w), "y ~ x | w + twin"), plain)


@pytest.mark.parametrize("extra", ["3 * z - 1", "0 * z + 0.1", "x**2"])
def test_collinear_controls(data, extra):
    clean = fit(data, "y ~ s(x) + z | s(w) + z")
    right = "z" if "x" in extra else "z + extra"
    with pytest.warns(nk.NpivWarning, match="Left out `extra`"):
        result = fit(data.eval(f"extra = {extra}"), f"y ~ s(x) + z + extra | s(w) + {right}")
    assert_same_bands(result, clean)
    assert_close(result.linear, clean.linear)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-15), (0, 1e15)])
def test_a_controls_units_do_not_matter(data, offset, scale):
    formula = "y ~ s(x) + z | s(w) + z"
    assert_same_bands(fit(data.assign(z=offset + scale * data.z), formula), fit(data, formula))


def test_a_category_with_one_row(data):
    formula, fixed = "y ~ s(x) + C(region) | s(w) + C(region)", {"dim": 4, "instrument_dim": 5}
    lone = fit(data.assign(region=["zealand", *data.region[1:]]), formula, **fixed)
    without = fit(data[1:], formula, **fixed)
    assert_close(lone.band([0.4], deriv=1).se, without.band([0.4], deriv=1).se)
    assert_close(lone.linear[:2], without.linear)
    assert np.isfinite(lone.linear.to_numpy()).all()


FORMS = {
    "column": lambda s: s.to_numpy()[:, None],
    "frame": lambda s: s.to_frame(),
    "list": lambda s: s.tolist(),
    "float32": lambda s: s.to_numpy(np.float32),
    "int16": lambda s: s.to_numpy(np.int16),
    "nullable integer": lambda s: s.astype("Int64"),
    "nullable float": lambda s: s.astype("Float32"),
    "arrow-backed": lambda s: s.astype("int64[pyarrow]"),
    "repeated index": lambda s: s.set_axis(np.arange(len(s)) % 3),
    "polars": lambda s: pl.Series(s.to_numpy()),
    "pyarrow": lambda s: pa.array(s.to_numpy()),
    "text": lambda s: s.astype(str),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_array(data, form):
    whole = (1000 * data[["y", "x", "w"]]).round()
    arrays = [FORMS[form](whole[name]) for name in whole]
    assert_same_bands(nk.fit_arrays(*arrays, rng=0), fit(whole), 1e-12)
    assert_same_bands(fit(dict(zip(whole, arrays, strict=True))), fit(whole), 1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: pl.from_pandas(frame),
        lambda frame: pl.from_pandas(frame, nan_to_null=False),
        lambda frame: pa.Table.from_pandas(frame),
        lambda frame: {**frame, "x": np.ma.masked_invalid(frame.x.to_numpy())},
    ],
)
def test_missing_rows_are_dropped_counted_and_reported(data, convert):
    holes, formula = data.copy(), "y ~ s(x) + region | s(w) + region"
    holes.loc[[1, 2], "x"], holes.loc[[2, 5], "region"], holes.loc[9, "x2"] = np.nan, None, np.nan
    with pytest.warns(nk.NpivWarning, match="Dropped 3 rows.*2 in `x`"):
        result = fit(convert(holes), formula)
    assert (result.nobs, result.n_dropped) == (797, 3)
    assert_same_bands(result, fit(data.drop([1, 2, 5]), formula))


def test_inputs_are_neither_changed_nor_kept(data):
    arrays = {name: data[name].to_numpy(copy=True) for name in ("y", "x", "w", "weight", "firm")}
    result = fit(arrays, weights="weight", cluster="firm")
    points = np.array([-5.0, 0.5])
    result.predict(points, outside="clip")
    assert points[0] == -5
    assert all(np.array_equal(arrays[name], data[name]) for name in arrays)
    before = result.average_derivative()
    arrays["x"][:] = 0
    assert result.average_derivative() == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit(d, "y ~ x | wieght"), "no column `wieght`. Did you mean `weight`"),
        (lambda d: nk.fit_arrays(d.y, d.x[1:].to_numpy()), "800 rows but `x` has 799"),
        (lambda d: nk.fit_arrays(d.y, d.x[::-1]), "indexes of `y` and `x` disagree"),
        (lambda d: fit(d, weights=d.weight[::-1]), "indexes"),
        (lambda d: fit(d.assign(x=d.x.mask(d.index == 7, np.inf))), "`x` holds infinity.*index 7"),
        (lambda d: fit(d.assign(y=np.nan)), "No rows.*800 in `y`"),
        (lambda d: fit(d.assign(y=1e200 * d.y)), "Rescale"),
        (lambda d: fit(d, dim=11, instrument_dim=8), "needs 11 independent.*give 8"),
        (lambda d: fit(d, instrument_dim=8), "needs `dim`"),
        (lambda d: fit(d, dim=3), "nearest are 4"),
        (lambda d: fit(d, dim=4.5), "whole number"),
        (lambda d: fit(d, dim=10**6), "limits"),
        (lambda d: fit(d, dim=2000), "past the limit of 5,000"),
        (lambda d: fit(d, dim=4, instrument_dim=10**6), "limits"),
        (lambda d: fit(d, draws=10**9), "limits"),
        (lambda d: fit(d, grid=np.full(200_000, 0.5)), "limits"),
        (lambda d: fit(d, grid=[0.5, np.nan]), "missing"),
        (lambda d: fit(d, grid=[0.5, 2]), "outside the support"),
        (lambda d: fit(d, basis=nk.basis("bspline", support=(0, 0.5))), "Widen `support`"),
        (lambda d: fit(d, selection=nk.Lepski(A=-1)), "`A` must"),
        (lambda d: fit(d, absorb_method="within"), "two_step"),
        (lambda d: nk.fit("y ~ x", d, rng="seed"), "`rng` must"),
        (lambda d: fit(d.to_numpy()), "Pass a pandas"),
        (lambda d: fit(pd.concat([d, d.x], axis=1)), "more than one column"),
        (lambda d: fit(d.assign(x=pd.Timestamp("2020"))), "real numbers"),
        (lambda d: fit(d.assign(x2=d.x), "y ~ x + x2"), "same information"),
        (lambda d: nk.fit_arrays(d.y, d.x, controls=np.ones((800, 1001))), "1,001 linear terms"),
        (lambda d: nk.fit_arrays(d[["y", "z"]], d.x), "`y` has 2 columns"),
        (lambda d: nk.fit_arrays(d.y, d.x, cluster="firm"), "no table"),
    ],
)
def test_bad_input_is_explained(data, call, message):
    with pytest.raises(nk.NpivError, match=message):
        call(data)


SHAPES = {
    "plain": lambda v: v,
    "tied": np.round,
    "binary": lambda v: v > 0,
    "censored": lambda v: np.maximum(v, 0.5),
    "skewed": lambda v: np.exp(3 * v),
    "heavy": lambda v: v**9,
    "nearly constant": lambda v: 1e6 + 1e-9 * v,
    "one odd row": lambda v: v == v.max(),
}
OPTIONS = [
    {},
    {"basis": "cdv"},
    {"basis": nk.basis("bspline", degree=1, knots="uniform")},
    {"solver": "gmm"},
    {"solver": "monotone"},
    {"bootstrap": "mammen", "cluster": "g"},
    {"absorb": "g", "weights": "weight"},
    {"absorb": "g", "absorb_method": "two_step"},
    {"dim": 5},
]


@settings(max_examples=250)
@given(
    seed=st.integers(0, 2**32 - 1),
    n=st.sampled_from([1, 3, 5, 8, 13, 30, 97, 250]),
    shapes=st.tuples(*[st.sampled_from(list(SHAPES))] * 3),
    formula=st.sampled_from(["y ~ x | w", "y ~ x", "y ~ s(x) + z | s(w) + z", "y ~ s(x) + s(z)"]),
    options=st.sampled_from(OPTIONS),
)
def test_every_fit_gives_finite_bands_or_an_error(seed, n, shapes, formula, options):
    rng = np.random.default_rng(seed)
    w, v, z, noise = rng.normal(size=(4, n))
    latent = {"y": w + v + noise, "x": w + v, "w": w}
    data = {name: SHAPES[shape](latent[name]) for name, shape in zip(latent, shapes, strict=True)}
    data |= {"z": z, "g": rng.integers(4, size=n), "weight": rng.exponential(size=n)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nk.NpivWarning)
        try:
            result = fit(data, formula, draws=20, **options)
        except nk.NpivError:
            return
        assert is_finite(result)
        assert " nan" not in result.summary()
