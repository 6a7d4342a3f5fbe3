"""`bend_controls`: against splines made by hand, and the check that asks for them."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import allow_warnings, assert_close, assert_same_bands
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline

import npivkit as nk
from npivkit.data.memory import MemoryRows
from npivkit.engine.bends import Hinges
from npivkit.procedures.bends import controls, screen
from npivkit.procedures.bends.trial import Trial

FORMULA = "y ~ x | w"
FITS = [{}, {"selection": "bayes"}, {"method": "control_function"}, {"method": "linear"}]


def made(in_y=0.0, in_x=0.0, in_w=0.0, link=1.0, n=2000, seed=0):
    """The effect is a line. The numbers say how much `z` bends each variable."""
    rng = np.random.default_rng(seed)
    z, other, s, v, e = rng.normal(size=(5, n))
    w = link * z + in_w * z**2 + s
    x = w + in_x * z**2 + v / 2
    data = {"y": x + z + in_y * z**2 + v / 2 + e, "x": x, "w": w, "z": z}
    data |= {"income": np.exp((other + z) / 2), "few": rng.integers(9, size=n)}
    data |= {"firm": rng.integers(80, size=n), "weight": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(data)


DATA = made(in_y=0.3)


def natural(z, knots):
    """With a line, these three span the natural splines. Beyond the knots they are lines."""
    spline, inside = (
        CubicSpline(knots, np.eye(5)[:, 1:4], bc_type="natural"),
        np.clip(z, *knots[[0, -1]]),
    )
    return spline(inside) + spline(inside, 1) * (z - inside)[:, None]


def by_hand(data, fitted=DATA):
    columns = {}
    for name in ("z", "income"):
        knots = np.quantile(fitted[name], [0.005, 0.05, 0.5, 0.95, 0.995])
        columns |= {
            f"{name}{j}": own for j, own in enumerate(natural(data[name].to_numpy(), knots).T)
        }
    return data.assign(**columns), ["z", "income", "few", *columns]


def codes(result):
    return [note.code for note in result.notes]


@given(st.lists(st.floats(0.01, 100), min_size=5, max_size=5), st.booleans())
def test_hinges_span_the_natural_splines(gaps, rise_leftwards):
    knots = np.cumsum(gaps)
    z = np.interp(np.linspace(0, 6, 200), range(7), [knots[0] - 5, *knots, knots[-1] + 5])
    ours, theirs = (
        np.column_stack([np.ones(200), z, *Hinges(knots, rise_leftwards)(z)]),
        natural(z, knots),
    )
    ours /= np.linalg.norm(ours, axis=0)
    assert_close(ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs, 1e-7)


@allow_warnings
@pytest.mark.parametrize("own", FITS)
@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight", "cluster": "firm", "absorb": "firm"}]
)
def test_it_is_the_fit_with_those_splines(own, options):
    data, terms = by_hand(DATA)
    options = {**own, **options, "rng": 0}
    ours = nk.fit(FORMULA, DATA, controls="z + income + few", bend_controls=True, **options)
    theirs = nk.fit(FORMULA, data, controls=terms, bend_controls=False, **options)
    assert list(ours.linear.index) == ["z", "income", "few"] and ours.dim == theirs.dim
    band = ours.band()
    assert_close(band.estimate, theirs.band().estimate, 1e-7)
    # Under `bayes` the errors come from draws, which differ between two bases of one span.
    assert_close(band.se, theirs.band().se, 0.15 if ours.edf != ours.dim else 1e-7)
    assert_close(ours.first_stage.F, theirs.first_stage.F)


@allow_warnings
def test_predictions_make_the_bends_even_beyond_the_data():
    data, terms = by_hand(DATA)
    ours = nk.fit(FORMULA, DATA, controls="z + income + few", bend_controls=True, dim=5)
    theirs = nk.fit(FORMULA, data, controls=terms, bend_controls=False, dim=5)
    at = DATA[:20].assign(z=np.linspace(-9, 9, 20))
    for deriv in (0, 1):
        assert_close(ours.predict(at, deriv=deriv), theirs.predict(by_hand(at)[0], deriv=deriv))
    assert_close(ours.basis_at(at) @ ours.coef, ours.predict(at))
    assert_close(
        ours.contrast(at[:1], at[5:6]).se,
        theirs.contrast(*(by_hand(at)[0][j : j + 1] for j in (0, 5))).se,
    )
    assert_close(ours.predict(DATA).mean(), ours.predict(DATA.x).mean())
    assert np.isnan(ours.predict(at.assign(z=np.nan))).all()
    assert_close(pickle.loads(pickle.dumps(ours)).predict(at), ours.predict(at))


def test_a_control_keeps_the_coefficient_of_its_best_line():
    options = {"controls": "z + income", "weights": "weight", "method": "linear"}
    data = DATA.assign(x=np.random.default_rng(1).normal(size=len(DATA)))
    data["y"] = DATA.y - DATA.x
    straight, bent = (nk.fit("y ~ x", data, bend_controls=b, **options) for b in (False, True))
    assert_close(bent.linear.estimate, straight.linear.estimate, 0.002)


@allow_warnings
def test_a_cubic_in_the_year_and_a_stored_square():
    data = DATA.assign(year=1990 + np.round(4 * DATA.z), square=DATA.income**2)
    typed = "year + I(year**2) + I(year**3) + income + square"
    result = nk.fit("y ~ x", data, controls=typed, bend_controls=True, dim=4)
    residuals = data.y - result.predict(data)
    assert not result.notes and abs(residuals.mean()) < 1e-8
    assert abs(residuals @ data.x) < 1e-5 and len(result.linear) == 5


def test_welfare_holds_an_unstated_control_at_its_average():
    data = DATA.assign(x=DATA.x + 10, y=30 - DATA.y)
    result = nk.fit(FORMULA, data, controls="z", bend_controls=True, dim=4)
    prices = np.linspace(9, 10, 201)
    area = trapezoid(result.predict(prices), prices)
    assert result.welfare("x", [9], 10).surplus.estimate == pytest.approx(area, rel=1e-5)


@allow_warnings
def test_groups_dask_arrays_and_the_order_of_rows(monkeypatch):
    monkeypatch.setattr(controls, "SOME_ROWS", 500)
    options = {"bend_controls": True, "rng": 0}
    whole = nk.fit(FORMULA, DATA, controls="z", **options)
    assert_same_bands(
        nk.fit(FORMULA, dd.from_pandas(DATA, npartitions=3), controls="z", **options), whole
    )
    assert_same_bands(nk.fit(FORMULA, DATA[::-1], controls="z", **options), whole)
    assert_same_bands(nk.fit_arrays(DATA.y, DATA.x, DATA.w, controls=DATA.z, **options), whole)
    groups = nk.fit_groups(FORMULA, DATA, DATA.firm % 2, controls="z", **options)
    assert_same_bands(groups[0], nk.fit(FORMULA, DATA[DATA.firm % 2 == 0], controls="z", **options))
    assert groups.difference(0, 1).admits("zero")


@allow_warnings
@pytest.mark.parametrize("own", FITS[:2])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight", "cluster": "firm", "absorb": "firm"}]
)
@pytest.mark.parametrize("screened", [False, True])
def test_the_check_names_the_control_and_its_remedy_works(own, options, screened, monkeypatch):
    monkeypatch.setattr(screen, "WORTH_SCREENING", 0 if screened else 10**9)
    options = {"controls": "income + z + few", "rng": 0, **own, **options}
    fooled = nk.fit(FORMULA, DATA, **options)
    assert codes(fooled) == ["unbent-control"] and "`z`" in fooled.notes[0].headline
    assert fooled.test("linear").pvalue < 0.001
    cured = nk.fit(FORMULA, DATA, bend_controls=True, **options)
    assert not cured.notes and cured.test("linear").pvalue > 0.05
    unchecked = nk.fit(FORMULA, DATA, bend_controls=False, **options)
    assert not unchecked.notes
    assert_same_bands(unchecked, fooled, 0)


@allow_warnings
def test_the_step_is_near_the_refit():
    fit, bent = (nk.fit(FORMULA, DATA, controls="z", dim=5, bend_controls=b) for b in (False, True))
    move = Trial.of(fit._fit, controls.may_bend(fit._fit.sample)).move()
    assert_close(move.size, np.abs(bent.band().estimate - fit.band().estimate) / fit.band().se, 0.1)


@pytest.mark.parametrize("own", FITS)
def test_straight_controls_keep_their_numbers(own):
    options = {"controls": "z + income", "rng": 0, **own}
    assert_same_bands(
        nk.fit(FORMULA, made(), **options),
        nk.fit(FORMULA, made(), bend_controls=False, **options),
        0,
    )


def test_a_bend_that_does_no_harm_draws_no_note():
    assert not nk.fit(FORMULA, made(in_y=1, link=0), controls="z", rng=0).notes
    assert not nk.fit(FORMULA, DATA, controls="z", method="linear").notes


def test_a_line_is_checked_where_the_instrument_bends_too():
    with pytest.warns(nk.NpivWarning, match="distorts the line"):
        nk.fit(FORMULA, made(in_y=0.3, in_w=0.5), controls="z", method="linear")


def test_no_controls_cost_no_pass(monkeypatch):
    labels, total = [], MemoryRows.sum
    monkeypatch.setattr(MemoryRows, "sum", lambda *a: labels.append(a[-1]) or total(*a))
    nk.fit(FORMULA, made(), controls="C(few)", dim=4, bend_controls=True)
    assert "controls" not in labels


@pytest.mark.parametrize("screened", [False, True])
def test_a_control_function_bends_the_control_that_bends_x(screened, monkeypatch):
    monkeypatch.setattr(screen, "WORTH_SCREENING", 0 if screened else 10**9)
    data, options = made(in_x=0.5), {"method": "control_function", "rng": 0}
    with pytest.warns(nk.NpivWarning, match="Let `z` bend"):
        result = nk.fit(FORMULA, data.assign(a=data.weight), controls="z + a", **options)
    assert codes(result) == ["bent-controls"] and "z may bend" in result.summary()
    line = nk.fit(FORMULA, data.assign(a=data.weight), controls="z + a", method="linear")
    assert f"Linear IV slope {line.average_derivative().estimate:.4g}" in " ".join(
        result.summary().split()
    )
    with pytest.warns(nk.NpivWarning):
        alone = nk.fit(FORMULA, data, controls="z", **options)
    assert_same_bands(alone, nk.fit(FORMULA, data, controls="z", bend_controls=True, **options), 0)


def test_bad_input():
    with pytest.raises(nk.NpivError, match=r"True, False or None.*bs\(age"):
        nk.fit(FORMULA, DATA, controls="z", bend_controls=["z"])
    many = np.random.default_rng(0).normal(size=(len(DATA), 334))
    with pytest.raises(nk.NpivError, match="334 controls would add 1,002 terms"):
        nk.fit_arrays(DATA.y, DATA.x, controls=many, bend_controls=True)
    with pytest.warns(nk.NpivWarning, match="leaves `z` straight"):
        nk.fit("y ~ x + z | w + z", DATA, method="linear", bend_controls=True)


@allow_warnings
@pytest.mark.parametrize("bend_controls", [None, True])
def test_a_control_with_few_values_is_checked_and_its_remedy_works(bend_controls):
    data = made().eval("w = w + few / 2").eval("x = x + few / 2")
    data["y"] += data.few / 2 + data.few**2 / 10
    options = {"bend_controls": bend_controls, "rng": 0}
    (note,) = nk.fit(FORMULA, data, controls="z + few", **options).notes
    assert note.code == "unbent-control" and "`C(few)`" in note.remedy
    assert not nk.fit(FORMULA, data, controls="z + C(few)", **options).notes


@allow_warnings
def test_a_bend_that_the_curve_has_absorbed():
    """The instrument is nearly the control, so the residuals hardly show whose bend it is."""
    found = []
    for seed in range(10):
        z, s, v, e = np.random.default_rng(seed).normal(size=(4, 2000))
        data = {"w": z + s / 8, "x": z + s / 8 + v / 8, "z": z}
        data["y"] = data["x"] + 0.15 * z**2 + v / 2 + e
        found += codes(nk.fit(FORMULA, data, controls="z", rng=0))
    assert len(found) >= 8 and "ambiguous-bend" in found


@allow_warnings
def test_the_screen_allows_for_what_other_terms_span(monkeypatch):
    monkeypatch.setattr(screen, "WORTH_SCREENING", 0)
    rng = np.random.default_rng(0)
    z, (s, v, e) = rng.uniform(-1.7, 1.7, 20_000), rng.normal(size=(3, 20_000))
    data = {"w": z + s / 2, "x": z + s / 2 + v / 2, "z": z}
    data["y"] = data["x"] + 0.07 * z**3 + v / 2 + e
    assert codes(nk.fit(FORMULA, data, controls="z + I(z**2)", rng=0)) == ["unbent-control"]


@allow_warnings
def test_the_screen_sees_a_control_that_is_mostly_zero(monkeypatch):
    monkeypatch.setattr(screen, "WORTH_SCREENING", 0)
    rng = np.random.default_rng(0)
    z, (s, v, e) = (rng.random(8000) < 0.025) * rng.uniform(0, 4, 8000), rng.normal(size=(3, 8000))
    data = {"w": z + s, "x": z + s + v / 2, "z": z}
    data["y"] = data["x"] + z**2 + v / 2 + e
    assert "unbent-control" in codes(nk.fit(FORMULA, data, controls="z", rng=0))


@allow_warnings
@pytest.mark.parametrize("code", [9_999_999, -9_999_999])
def test_one_wild_value_does_not_hide_a_control(code):
    data = DATA.assign(z=np.r_[code, DATA.z[1:]])
    assert "unbent-control" in codes(nk.fit(FORMULA, data, controls="z", rng=0))
    assert (
        nk.fit(FORMULA, data, controls="z", bend_controls=True, rng=0)._fit.sample.bends.count == 3
    )
