"""Formulas: names, transforms, and what they refuse."""

import numpy as np
import pytest
from samples import assert_close, assert_same_bands, sample

import npivkit as nk


@pytest.fixture(scope="module")
def data():
    return sample()


def fit(formula, data, **options):
    return nk.fit(formula, data, rng=0, **options)


@pytest.mark.parametrize(
    ("column", "written"),
    [
        ("total spend", "`total spend`"),
        ("total.spend", "total.spend"),
        ("dépense", "dépense"),
        ("de\u0301pense", "dépense"),
        (" Spend ", "spend"),
        ("class", "`class`"),
        ("s", "s"),
        ("C", "C"),
        ("log", "log"),
        ("__import__('os').abort()", "`__import__('os').abort()`"),
    ],
)
def test_awkward_names(data, column, written):
    renamed = data.rename(columns={"x": column})
    result = fit(f"y ~ s(np.sqrt({written})) + z | s(w) + z", renamed)
    assert_same_bands(result, fit("y ~ s(root) + z | s(w) + z", data.eval("root = x**0.5")))
    assert result.band().regressors == (f"np.sqrt({column})",)
    assert np.isfinite(result.predict(renamed[[column]])).all()


def test_letter_case_is_forgiven_only_when_one_column_fits(data):
    both = data.rename(columns={"x": "Spend", "x2": "SPEND"})
    assert fit("y ~ Spend", both).band().regressors == ("Spend",)
    with pytest.raises(nk.NpivError, match="`Spend` and `SPEND`"):
        fit("y ~ spend", both)


def test_a_log_log_slope_is_an_elasticity(data):
    prices = data.assign(p=1 + data.x, q=3 * (1 + data.x) ** -1.5)
    result = fit("np.log(q) ~ np.log(p) | w", prices)
    assert_close(result.predict({"p": [1.2, 1.7]}, deriv=1), [-1.5, -1.5])
    assert_close(result.predict({"p": 1.5}), result.predict(np.log(1.5)))
    curve, slope = result.plot()
    assert (curve.get_xlabel(), slope.get_ylabel()) == ("np.log(p)", "d(np.log(q)) / d(np.log(p))")


def test_clip_and_ecdf(data):
    by_hand = data.assign(x=data.x.clip(0.1, 0.9), w=data.w.rank(method="max") / len(data))
    assert_same_bands(fit("y ~ np.clip(x, 0.1, 0.9) | ecdf(w)", data), fit("y ~ x | w", by_hand))


def test_ecdf_remembers_the_fitted_sample(data):
    result = fit("y ~ ecdf(x) | w", data)
    assert_close(result.predict({"x": [0.3]}), result.predict((data.x <= 0.3).mean()))


def test_linear_terms_use_formulaics_language(data):
    result = fit("y ~ s(x) + z * C(region, Treatment('west')) + I(year > 2003) + {z**2}", data)
    assert len(result.linear) == 7
    assert "C(region, Treatment('west'))[T.east]" in result.linear.index
    assert "C(year)[T.2001]" in fit("y ~ s(x) + C(year)", data).linear.index


@pytest.mark.parametrize("slip", ["West", "west.", " west"])
def test_labels_that_look_alike_draw_a_warning(data, slip):
    with pytest.warns(nk.NpivWarning, match=r"`region` has both .*'west'"):
        fit("y ~ x", data.assign(region=[slip, *data.region[1:]]), absorb="region", dim=4)


def test_declared_categories_keep_their_order(data):
    ordered = data.region.astype("category").cat.set_categories(["west", "unused", "north", "east"])
    result = fit("y ~ s(x) + region", data.assign(region=ordered))
    assert list(result.linear.index) == ["region[T.north]", "region[T.east]"]


@pytest.mark.parametrize("formula", ["y ~ s(x) + z", "y ~ z", "z ~ x", "y ~ s(x) + np.log(z)"])
def test_stray_text_never_makes_categories(data, formula):
    stray = data.assign(z=data.z.astype(object).mask(data.index == 12, "unknown"))
    with pytest.raises(nk.NpivError, match="`z`, the row with index 12, holds 'unknown'"):
        fit(formula, stray)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x | w", "one outcome"),
        ("y + z ~ x", "one outcome"),
        ("y ~ x | w | firm", "absorb"),
        ("y ~ x | 1", "no instruments"),
        ("y ~ x + (w", "Cannot use"),
        ("y ~ 1", "no regressor is smooth"),
        ("y ~ x | s(w)", "no regressor is smooth"),
        ("y ~ x - 1", "constant"),
        ("y ~ x + C(region)", "cannot be smooth"),
        ("y ~ x + region", "not a number"),
        ("y ~ s(x):z", "interaction"),
        ("y ~ s(x, df=3)", "`basis` and `dim`"),
        ("y ~ s(x) + s(x, x2)", "two smooths"),
        ("y ~ lg(x)", "Did you mean `log`"),
        ("y ~ np.nothing(x)", "nothing"),
        ("y ~ poly(x, 2)", "2 columns"),
        ("y ~ np.log(x - 0.5)", r"`np.log\(x - 0.5\)` is nan in the row"),
        ("y ~ total spend", "backticks"),
        ("y ~ s(x) + C(id)", "absorb"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    data = sample(1200).assign(**{"total spend": 1.0, "id": range(1200)})
    with pytest.raises(nk.NpivError, match=message):
        fit(formula, data)
