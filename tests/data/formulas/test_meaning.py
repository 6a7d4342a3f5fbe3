"""Formulas mean what they say, or say that they do not."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk

DATA = sample(600).eval("b = z > 3\np = exp(x)\nt = year - 2000")
ROW_BY_ROW = ["z", "b", "C(region)", "x:b", "np.sqrt(p):z", "scale(z)", "bs(z, df=4)", "I(x > 0.5)"]
ROW_BY_ROW += [
    "ecdf(z)",
    "x:C(region)",
    "np.maximum(p - 1.7, 0):b",
    "I(~b & (z > 2))",
    "center(x):z",
]
ON_OTHER_ROWS = [
    "I(z - z.mean())",
    "I(z / z.max())",
    "z.rank()",
    "I(z > z.median())",
    "np.cumsum(z)",
]
ON_OTHER_ROWS += [
    "I(z.groupby(t).transform('mean'))",
    "np.clip(z, z.quantile(0.01), 9)",
    "I(z - z[0])",
]
SMOOTHS = ["x", "np.log(p)", "p", "scale(x)", "I(x - x.mean())", "I(p / p.max())"]

formulas = st.builds(
    lambda smooth, terms: f"y ~ s({smooth}) + {' + '.join(terms)}",
    st.sampled_from(SMOOTHS),
    st.lists(st.sampled_from(ROW_BY_ROW * 3 + ON_OTHER_ROWS), min_size=1, max_size=3, unique=True),
)


def fit(formula, data=DATA, **options):
    return nk.fit(formula, data, **{"dim": 4, "draws": 20, "rng": 0, **options})


@allow_warnings
@settings(max_examples=60, phases=[Phase.generate])
@given(formula=formulas, rows=st.lists(st.integers(0, 599), min_size=1, max_size=6))
def test_predictions_go_row_by_row_and_slopes_are_their_differences(formula, rows):
    result, some = fit(formula), DATA.iloc[rows]
    if any(term in formula for term in [*ON_OTHER_ROWS, *SMOOTHS[4:]]):
        with pytest.raises(nk.NpivError, match="depends on the other rows"):
            result.predict(some)
        return
    assert_close(result.predict(some), result.predict(DATA)[rows])

    smooth = formula.partition("s(")[2].partition(") + ")[0]
    column = "p" if "p" in smooth else "x"
    scale = {"np.log(p)": some.p, "scale(x)": DATA.x.std()}.get(smooth, 1)
    above, below = (some.assign(**{column: some[column] + step}) for step in (1e-6, -1e-6))
    slopes = (result.predict(above, outside="nan") - result.predict(below, outside="nan")) / 2e-6
    inside = np.isfinite(slopes)
    found = result.predict(some, deriv=1)
    np.testing.assert_allclose(found[inside], np.array(slopes * scale)[inside], atol=1e-4)
    assert_close(result.band(some, deriv=1).estimate, found)
    assert_close(result.average_derivative().estimate, result.predict(DATA, deriv=1).mean())


@allow_warnings
@pytest.mark.parametrize("term", ON_OTHER_ROWS)
def test_each_term_that_looks_at_other_rows_is_found(term):
    result = fit(f"y ~ s(x) + {term}")
    assert np.isfinite(result.predict({"x": [0.5]})).all()
    with pytest.raises(nk.NpivError, match=r"depends on the other rows.*as a column"):
        result.predict(DATA)


def test_dask_finds_them_by_behaviour_too():
    with pytest.raises(nk.NpivError, match="depends on the other rows"):
        fit("y ~ s(x) + I(z / (z).size)", dd.from_pandas(DATA, 3))


@pytest.mark.parametrize("on_dask", [False, True])
def test_the_average_slope_of_an_interaction(on_dask):
    data = DATA.assign(y=DATA.x + 2 * DATA.x * DATA.b)
    result = fit(
        "y ~ s(x) + b + x:b", dd.from_pandas(data, 3) if on_dask else data, weights="weight"
    )
    expected = 1 + 2 * np.average(DATA.b, weights=DATA.weight)
    assert result.average_derivative().estimate == pytest.approx(expected)
    assert "That holds x:b fixed too" in " ".join(result.summary().split())
    with pytest.raises(nk.NpivError, match="only its first derivative"):
        result.predict(DATA, deriv=2)


def test_a_named_series_is_its_column():
    result = fit("y ~ np.log(p) | w")
    assert_close(result.predict(DATA.p), result.predict(DATA))
    assert_close(result.predict(np.log(DATA.p).to_numpy()), result.predict(DATA))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ s(x) + z + z**2", "I(z**2)"),
        ("y ~ s(x) + z^2", "I(z**2)"),
        ("y ~ s(x) + z*z", "I(z**2)"),
        ("y**2 ~ x", "I(y**2)"),
        ("y - z ~ x", "I(y - z)"),
        ("y ~ x - z", "I(x - z)"),
        ("y ~ s(x) + z/t", "I(z / t)"),
    ],
)
def test_operators_that_build_terms_draw_a_warning(formula, remedy):
    with pytest.warns(nk.NpivWarning) as caught:
        fit(formula)
    assert remedy in str(caught[0].message)


@pytest.mark.parametrize("terms", ["(z + t)**2", "z*t - z:t", "z*t - z", "C(region)/z"])
def test_the_same_operators_as_r_means_them_do_not(terms):
    assert not fit(f"y ~ s(x) + {terms}").notes


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ s(x) + I(t^2)", r"t \*\* 2"),
        ("y ~ s(x) + 2.5:z", r"I\(2.5 \* z\)"),
        ("y ~ x | lag(w)", "as a column first"),
        ("y ~ s(x) + factor(t)", "use `C`"),
        ("y ~ s(x) + z | w + z", r"write `s\(w\)`"),
        ("y ~ x + b | w + b", r'"y ~ x \| w" and pass `controls="b"`'),
        ("y ~ s(x) + days(z)", "not a date"),
    ],
)
def test_refusals_show_what_to_type(formula, remedy):
    with pytest.raises(nk.NpivError, match=remedy):
        nk.fit(formula, DATA)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("exp10(x2)", 10**DATA.x2),
        ("I(~b)", 1.0 - DATA.b),
        ("I(b + c)", 1.0 * DATA.b + (DATA.x2 > 0.5)),
        ("I(small**3)", (20.0 * DATA.t) ** 3),
        ("I(single <= 0.1)", DATA.t <= 1),
        (
            "I(region.map({'north': 1, 'east': 2, 'west': 5}))",
            DATA.region.map({"north": 1, "east": 2, "west": 5}),
        ),
        ("I(long % 7)", (10**17 + DATA.t) % 7),
        ("I(text > 2)", DATA.t > 2),
        ("lambda", DATA.z),
        ("days(end - start)", 3 * DATA.t),
    ],
)
def test_code_sees_the_right_values(term, values):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.index, "D")
    data = DATA.assign(c=DATA.x2 > 0.5, small=(20 * DATA.t).astype("int8"), long=10**17 + DATA.t)
    data = data.assign(single=(DATA.t / 10).astype("float32"), text=DATA.t.astype(str), start=start)
    data = data.assign(end=start + pd.to_timedelta(3 * DATA.t, "D"), **{"lambda": DATA.z})
    expected = fit("y ~ s(x) + v", DATA.assign(v=values)).linear
    assert_close(fit(f"y ~ s(x) + {term}", data).linear, expected)


def test_a_bare_date():
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.t, "D")
    for labels in (day.dt.strftime("%Y-%m-%d"), day.dt.date):
        with pytest.warns(nk.NpivWarning, match=r"C\(d\).*days\(d\)"):
            assert len(fit("y ~ s(x) + d", DATA.assign(d=labels)).linear) == 6
    with pytest.raises(nk.NpivError, match=r"days\(d\).*C\(d\)"):
        fit("y ~ s(x) + d", DATA.assign(d=day))
    assert len(fit("y ~ s(x) + C(d)", DATA.assign(d=day)).linear) == 6


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_cubic_in_the_calendar_year(on_dask):
    source = dd.from_pandas(DATA, 3) if on_dask else DATA
    raw, centred = (
        fit("y ~ x | w", source, controls=f"{t} + I({t}**2) + I({t}**3) + z", weights="weight")
        for t in ("year", "t")
    )
    assert_close(raw.band().estimate, centred.band().estimate, 1e-6)
    assert_close(raw.band().se, centred.band().se, 1e-6)
    assert_close(raw.predict(DATA), centred.predict(DATA), 1e-6)
    assert_close(raw.basis_at(DATA) @ raw.coef, centred.predict(DATA), 1e-5)
    assert_close(raw.linear.loc["I(year ** 3)"], centred.linear.loc["I(t ** 3)"], 1e-5)
    assert_close(raw.coef[-4:], raw.linear.estimate)
    a, b, c = centred.linear.estimate[["t", "I(t ** 2)", "I(t ** 3)"]]
    assert raw.linear.estimate["year"] == pytest.approx(a - 4000 * b + 3 * 2000**2 * c, rel=1e-5)


def test_true_repeats_are_still_left_out():
    data = DATA.assign(rest=(10 - DATA.z).astype("float32"))
    with pytest.warns(nk.NpivWarning, match=r"Left out `rest`, `I\(3 \* year \+ z\)`"):
        fit("y ~ s(x) + z + rest + year + I(3 * year + z) + I(year**2)", data)


@pytest.mark.parametrize(
    "terms",
    [
        "C(id, contr.diff)",
        "C(id + 1, contr.diff)",
        "C(a):C(c)",
        "a:C(c + 1):C(a + 1)",
        "bs(z, df=20000)",
        "poly(z, 10**4)",
        "bs(z, df=900):bs(x, df=900)",
        "(a + c + z + id)**40",
        "*".join(f"I(z + {k})" for k in range(30)),
    ],
)
def test_oversized_formulas_are_refused_before_they_allocate(terms):
    rows = np.arange(5000)
    data = {"id": rows, "a": rows % 700, "c": rows // 7, **{k: np.sin(rows) + 2 for k in "xyz"}}
    tracemalloc.start()
    with pytest.raises(nk.NpivError, match=r"limit|too many terms"):
        fit(f"y ~ s(x) + {terms}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


def test_controls_are_written_once():
    both = fit("y ~ s(x) + z + C(region) | s(w) + z + C(region)")
    for controls in ("z + C(region)", ["z", "C(region)"]):
        assert_same_bands(fit("y ~ x | w", controls=controls), both, 1e-12)
    assert_same_bands(fit("y ~ x | w", controls="s(x2)"), fit("y ~ s(x) + s(x2) | s(w) + s(x2)"))
    joint = fit("y ~ x + x2 | w + x2", dim=16)
    assert "tensor product" in repr(joint) and "`controls=`" in joint.summary()
    with pytest.raises(nk.NpivError, match="fit_arrays"):
        fit("y ~ x | w", controls=DATA.z)


@pytest.mark.parametrize("on_dask", [False, True])
def test_combinations_and_index_levels(on_dask):
    pairs = DATA.region + DATA.year.astype(str)
    expected = fit("y ~ x | w", absorb=pairs, cluster=DATA.firm + DATA.region)
    source = (
        dd.from_pandas(DATA.set_index("year"), 3) if on_dask else DATA.set_index(["firm", "year"])
    )
    result = fit("y ~ x | w", source, absorb="region^year", cluster="firm ^ region")
    assert_same_bands(result, expected)
    assert "region^year (21)" in result.summary()


@pytest.mark.parametrize(
    ("typed", "meant"), [("clusters", "cluster"), ("seed", "rng"), ("fe", "absorb")]
)
def test_a_misspelt_keyword_is_answered(typed, meant):
    with pytest.raises(nk.NpivError, match=f"Did you mean `{meant}`"):
        nk.fit("y ~ x | w", DATA, **{typed: 1})
    with pytest.raises(TypeError, match=f"Did you mean `{meant}`"):
        nk.fit_arrays(DATA.y, DATA.x, **{typed: 1})
