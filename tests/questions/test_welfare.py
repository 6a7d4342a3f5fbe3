"""Consumer surplus and deadweight loss."""

import json

import numpy as np
import pandas as pd
import pytest
from samples import ROOT, allow_warnings, assert_close

import npivkit as nk

DATA = pd.read_csv(ROOT / "tests/reference/demand.csv")
CASES = json.loads((ROOT / "tests/reference/welfare.json").read_text())["cases"]
CHANGE = {"price": "p", "prices": [1.2, 1.5, 1.9], "new_price": 1.8}
WITH_INCOME = {**CHANGE, "income": "income", "at": {"income": 15}}


@pytest.mark.parametrize("case", CASES, ids=["iv", "regression"])
def test_agrees_with_the_reference(case):
    sizes = {"instrument_dim": 25, "instrument_basis": "bspline"} if "|" in case["formula"] else {}
    result = nk.fit(case["formula"], DATA, dim=16, draws=40_000, rng=0, **sizes)
    few, many = (
        result.welfare(**{**WITH_INCOME, "prices": prices})
        for prices in (case["prices"], np.linspace(1.2, 1.8, 100, endpoint=False))
    )
    for name in ("surplus", "deadweight_loss"):
        assert getattr(few, name).estimate == pytest.approx(case[name], rel=1e-6)
        assert getattr(few, name).se == pytest.approx(case[f"{name}_se"], rel=1e-6)
        assert getattr(many, name).z == pytest.approx(case[f"{name}_z"], rel=0.025)


@allow_warnings
@pytest.mark.parametrize(
    ("formula", "options", "logs"),
    [
        ("np.log(q) ~ np.log(p) + np.log(income) | w + np.log(income)", {"dim": 16}, []),
        ("log10(q) ~ s(log(p)) + log(income) + z", {"selection": "bayes"}, []),
        ("lq ~ s(lp) + s(np.log(income)) + C(z)", {}, ["lq", "lp"]),
    ],
)
def test_the_closed_form_of_a_model_in_logs(formula, options, logs):
    scale, a, d, y = 2.0, -0.7, 0.4, 15
    data = DATA.assign(q=scale * DATA.p**a * DATA.income**d, z=DATA.index % 3)
    result = nk.fit(formula, data.assign(lq=np.log(data.q), lp=np.log(data.p)), rng=0, **options)
    found = result.welfare(**{**WITH_INCOME, "price": "lp" if logs else "p"}, logs=logs)
    p0, p1 = np.array(CHANGE["prices"]), CHANGE["new_price"]
    spent = (1 - d) * scale * (p1 ** (1 + a) - p0 ** (1 + a)) / (1 + a)
    surplus = y - (y ** (1 - d) - spent) ** (1 / (1 - d))
    assert_close(found.surplus.estimate, surplus, 1e-6)
    assert_close(found.deadweight_loss.estimate, surplus - (p1 - p0) * scale * p1**a * y**d, 1e-5)


def test_without_income_it_is_the_integral_of_demand():
    result = nk.fit("np.log(q) ~ p | w", DATA, rng=0)
    nodes = np.linspace(1.2, 1.8, 601)
    weights = np.r_[1, [4, 2] * 299, 4, 1] / 3000  # Simpson's
    expected = result.functional(lambda h: np.exp(h(nodes)) @ weights)
    found = result.welfare("p", [1.2, 1.8], 1.8)
    assert_close(found.surplus.estimate, [*expected.estimate, 0], 1e-6)
    assert_close(found.surplus.se, [*expected.se, 0], 1e-6)
    assert found.surplus.critical_value == pytest.approx(expected.critical_value, rel=1e-5)
    assert found.surplus.critical_value > found.surplus.z
    assert list(found.to_frame().measure) == ["surplus"] * 2 + ["deadweight_loss"] * 2
    assert [ax.get_ylabel() for ax in found.plot()] == ["Consumer surplus lost", "Deadweight loss"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prices": [0.1]}, "`p` = 0.1 is outside the support.*Use prices"),
        ({"at": {"income": DATA.income.min() + 0.5}}, "Income less the surplus"),
        ({"price": "cost"}, "no column `cost`"),
        ({"prices": [np.nan]}, "finite numbers"),
        ({"at": {"income": [10, 15]}}, "one value"),
    ],
)
def test_bad_input(change, message):
    result = nk.fit("q ~ p + income", DATA, dim=16)
    with pytest.raises(nk.NpivError, match=message):
        result.welfare(**{**WITH_INCOME, **change})


def test_an_outcome_that_is_no_quantity():
    with pytest.raises(nk.NpivError, match="quantity or its log"):
        nk.fit("np.sqrt(q) ~ p", DATA, dim=4).welfare(**CHANGE)
