"""IV never becomes least squares, and no interval rests on a few rows, without a word."""

import numpy as np
import pandas as pd
import pytest
from formulas import table
from samples import allow_warnings, assert_same_bands

import npivkit as nk

pytestmark = allow_warnings

DATA = table(1, 1000).eval("cents = 100 * x\nrest = age - x\nsquare = x**2 / 100\nlogged = log(x)")
DATA = DATA.assign(
    square=DATA.square.astype("float32"), level=np.exp(DATA.y / 5), product=DATA.x * DATA.b
)
each_method = pytest.mark.parametrize("method", ["linear", "npiv", "control_function"])


def said(formula, data=DATA, **options):
    """Each note's text by its code, or a refusal's under "error"."""
    try:
        return {note.code: note for note in nk.fit(formula, data, rng=0, **options).notes}
    except nk.NpivError as error:
        return {"error": str(error)}


@each_method
@pytest.mark.parametrize("controls", ["cents", "age + rest"])
def test_a_control_that_repeats_the_regressor_is_refused(method, controls):
    message = said("y ~ x | w", controls=controls, method=method)["error"]
    assert f"`{controls.split()[-1]}` repeats" in message or "determine `x` exactly" in message


@each_method
@pytest.mark.parametrize("term", ["x:b", "I(x > 2)", "square", "logged", "product"])
def test_a_term_that_holds_the_regressor_is_named(method, term):
    for found in (
        said("y ~ x | w", controls=f"b + {term}", method=method),
        said(f"y ~ b | x ~ w + {term}", method=method),
    ):
        assert f"`{term}`" in found.get("endogenous-control", "") or "error" in found


@each_method
@pytest.mark.parametrize("term", ["y", "I(y > 1)", "level"])
def test_so_is_one_that_holds_the_outcome(method, term):
    assert f"`{term}`" in said("y ~ x | w", controls=term, method=method)["outcome-as-control"]


@pytest.mark.parametrize("method", ["linear", "npiv"])
def test_instruments_that_reproduce_the_regressor(method):
    assert "`cents`" in said("y ~ x | w + cents", method=method)["reproduced-regressor"]


@each_method
def test_instruments_that_vanish(method):
    assert "`C(one)` is constant" in said("y ~ x | C(one)", method=method)["error"]
    assert "`C(one)` is constant" in said("y ~ z | x ~ C(one)", method=method)["error"]


def test_a_term_that_is_named_endogenous_and_is_a_control():
    assert "`x`" in said("y ~ z + x | x + x2 ~ w + w2", method="linear")["not-instrumented"]
    assert not said("y ~ b | x*b ~ w*b", method="linear")


@each_method
def test_a_declared_category_is_dummies_among_the_instruments(method):
    fits = [nk.fit(f"y ~ x | w + {g}", DATA, method=method, rng=0) for g in ("judge", "C(judge)")]
    assert_same_bands(*fits)


def test_in_arrays_too():
    arrays = nk.fit_arrays(DATA.y, DATA.x, DATA.judge, method="linear", rng=0)
    assert_same_bands(arrays, nk.fit("y ~ x | C(judge)", DATA, method="linear", rng=0))


def test_labels_that_must_be_numbers_draw_a_note(tmp_path):
    assert "`judge`" in said("y ~ judge")["labels-as-numbers"]
    assert not said(
        "y ~ z | b ~ b2",
        DATA.assign(b=DATA.b.astype("category"), b2=DATA.b + DATA.w / 9),
        method="linear",
    )
    labels = {"years": {0: "none", 1: "one"}}
    DATA[["y"]].assign(years=DATA.firm).to_stata(tmp_path / "a.dta", value_labels=labels)
    frame = nk.read(tmp_path / "a.dta")
    assert list(nk.fit("y ~ years", frame, method="linear").linear.index) == []


def test_codes_that_are_not_declared_draw_a_note(tmp_path):
    labels = {"firm": {code: f"Firm {code}" for code in range(30)}}
    DATA[["y", "x", "firm"]].to_stata(tmp_path / "a.dta", value_labels=labels)
    assert "`C(firm)`" in said("y ~ x | firm", nk.read(tmp_path / "a.dta"))["labels-as-numbers"]
    found = said("y ~ firm | x ~ w", DATA.astype({"firm": str}), method="linear")
    assert "digits as text" in found["labels-as-numbers"]


@pytest.mark.parametrize("formula", ["y ~ x | rare", "y ~ rare"])
def test_variation_that_lies_in_one_row(formula):
    assert (
        "4 rows or fewer"
        in said(formula, DATA.assign(rare=DATA.index == 3), method="linear")["rare-treatment"]
    )
    assert "rare-treatment" not in said(formula, DATA.assign(rare=DATA.index < 30), method="linear")
    assert not said(
        "y ~ x | w", DATA.assign(rare=DATA.index == 3), controls="rare", method="linear"
    )


@pytest.mark.parametrize("dose", [1.0, np.linspace(1, 2, 40).repeat(20)])
def test_few_switchers_among_many_that_never_switch(dose):
    state, year = np.divmod(np.arange(800), 20)
    v, e = np.random.default_rng(0).normal(size=(2, 800))
    law = dose * np.where(state < 3, year > 9, state % 2)
    data = pd.DataFrame({"y": v + e, "x": 3 * law + v, "law": law, "state": state, "year": year})
    found = said("y ~ 1 | state + year | x ~ law", data, cluster="state", method="linear")
    assert "`law` lies in 4 clusters or fewer" in found["rare-treatment"]


def test_nobody_is_told_to_cluster_on_an_endogenous_regressor():
    rng = np.random.default_rng(0)
    w, v, e = rng.normal(size=(3, 9000))
    x = np.round(12 + w + 4 * v).clip(0, 24)
    data = {"y": x / 10 + (x % 4 == 0) / 2 + v / 5 + e, "x": x, "w": w}
    assert (
        "do not cluster on its values" in said("y ~ x | w", data, method="linear")["shared-errors"]
    )


def test_too_many_dummies_among_the_instruments_are_not_sent_to_absorb():
    data = table(0, 2500).assign(judge=np.arange(2500) % 1100)
    assert "absorb" not in said("y ~ x | C(judge)", data)["error"]
    assert "`absorb`" in said("y ~ x | w", data, controls="C(judge)")["error"]
