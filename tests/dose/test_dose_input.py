"""The ways to write a panel, the panels that are refused, and what is said to be left out."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from panels import DATA, fitted, notes, panel
from samples import allow_warnings, assert_close

import npivkit as nk

pytestmark = allow_warnings
NEVER = DATA["first"] == 0


def relabelled(label, never=None):
    """With each year, and each start, as `label` writes it."""
    starts = [label(first) if first else never for first in DATA["first"]]
    return DATA.assign(year=[label(year) for year in DATA["year"]], first=starts)


def changed(unit, year, **values):
    data = DATA.copy()
    for name, value in values.items():
        data[name] = np.where((data["id"] == unit) & (data["year"] >= year), value, data[name])
    return data


def quarter(year):
    return pd.Period("2019Q3") + (year - 2001)


SEASONS = ["sow", "grow", "reap", "mill", "bake", "sell", "eat"]
WAYS = {
    "missing for never": DATA.assign(first=DATA["first"].mask(NEVER)),
    "infinity for never": DATA.assign(first=np.where(NEVER, np.inf, DATA["first"])),
    "nullable integers": DATA.assign(first=DATA["first"].mask(NEVER).astype("Int64")),
    "a start long after the end": DATA.assign(
        first=DATA["first"].mask(NEVER, 2030), amount=DATA["amount"].mask(NEVER, 1.0)
    ),
    "no dose for the untreated": DATA.assign(amount=DATA["amount"].mask(NEVER)),
    "zero until the start": DATA.assign(amount=DATA["dose"]),
    "missing until the start": DATA.assign(amount=DATA["dose"].mask(DATA["dose"] == 0)),
    "a dose that was rounded": DATA.assign(amount=DATA["amount"] * (1 + 1e-15 * DATA["year"])),
    "year.month as text": relabelled(lambda year: f"2019.{year - 1995}"),
    "days within pandas periods": relabelled(quarter).assign(
        first=[quarter(g).end_time.floor("D") if g else None for g in DATA["first"]]
    ),
    "uneven periods": relabelled(lambda year: (year - 1990) ** 2, 0),
    "single precision": relabelled(lambda year: year / 12, 0).astype({"year": "float32"}),
    "digits as text": relabelled(lambda year: str(year - 1995), "0"),
    "waves": relabelled(lambda year: f"wave {year - 1995}", ""),
    "dates": relabelled(lambda year: pd.Timestamp(year, 6, 30)),
    "dates with a zone": relabelled(lambda year: pd.Timestamp(f"{year}-01-01", tz="Asia/Tokyo")),
    "dates as text": relabelled(lambda year: f"13/{year - 1995}/2020", "0"),
    "pandas periods": relabelled(quarter),
    "quarters as text": relabelled(lambda year: quarter(year).strftime("Q%q %Y")),
    "ordered categories": relabelled(lambda year: SEASONS[year - 2001]).astype(
        {"year": pd.CategoricalDtype(SEASONS, ordered=True)}
    ),
    "units as text, shuffled": DATA.assign(id=DATA["id"].map("unit {}".format)).sample(
        frac=1, random_state=0
    ),
    "an index": DATA.set_index(["id", "year"]),
    "a dict": {name: column.to_numpy() for name, column in DATA.items()},
    "polars": pl.from_pandas(DATA),
    "arrow": pa.Table.from_pandas(DATA),
    "dask": dd.from_pandas(DATA, 3),
}


@cache
def plain():
    return fitted(dim=4)


def assert_as_plain(effect):
    assert_close(effect.band().upper, plain().band().upper, 1e-6)
    assert_close(effect.by_horizon(), plain().by_horizon(), 1e-6)
    assert notes(effect).keys() == notes(plain()).keys()


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_write_a_panel_gives_the_same(way):
    assert_as_plain(fitted(WAYS[way], dim=4))


def test_other_ways_to_give_the_columns():
    assert_as_plain(fitted(formula="y ~ dose", start=None, dim=4))
    arrays = {"unit": DATA["id"].to_numpy(), "time": DATA["year"], "start": list(DATA["first"])}
    assert_as_plain(fitted(dim=4, cluster="id", weights=np.full(len(DATA), 2.0), **arrays))
    assert_as_plain(fitted(DATA.eval("tens = id // 10\nid = id % 10"), unit="tens^id", dim=4))


def test_periods_in_a_stata_file(tmp_path):
    data = WAYS["dates"]
    data.to_stata(tmp_path / "panel.dta", convert_dates={"year": "td", "first": "td"})
    effect = fitted(nk.read(tmp_path / "panel.dta"), dim=4)
    assert_as_plain(effect)
    assert "2001-06-30 to 2007-06-30" in effect.summary()


def test_text_with_no_order_is_sorted_and_said_to_be():
    effect = fitted(relabelled(lambda year: "abcdefg"[year - 2001]), dim=4)
    assert "order a, b, c, d, e, f, g." in notes(effect)["period-order"]
    for label in (lambda year: f"t-{2009 - year}", lambda year: f"FY{(year - 4) % 100:02}"):
        assert "period-order" in notes(fitted(relabelled(label), dim=4))


def test_a_start_between_periods_counts_from_the_next():
    effect = fitted(DATA.assign(first=DATA["first"].mask(~NEVER, DATA["first"] - 0.4)), dim=4)
    assert effect.overall == plain().overall
    assert "2002.6 counts as 2003" in notes(effect)["moved-starts"]


def test_units_that_start_after_the_end_are_not_called_never_treated():
    data = DATA.assign(first=DATA["first"].replace(2006, 2008))
    assert "44 units untreated throughout" in fitted(data, dim=4).summary()
    effect = fitted(data, dim=4, comparison="never", anticipation=1)
    assert "22 of 44 untreated units" in notes(effect)["units-left-out"]
    assert "within `anticipation`" in notes(effect)["units-left-out"]


BAD = {
    "`id` = 101 is in the data twice in 2003.*index 9 and.*index 630": (
        pd.concat([DATA, DATA[9:10]], ignore_index=True),
        {},
    ),
    "`id` = 101 has more than one `amount`.* but 9 in 2006.*stay the same": (
        changed(101, 2006, amount=9),
        {},
    ),
    "`id` = 101 has `amount` = 0 in 2006, after a positive dose": (
        changed(101, 2006, amount=0),
        {},
    ),
    "`id` = 102 has `amount` = -1 in 2001.*positive number": (changed(102, 0, amount=-1), {}),
    "`id` = 102 has `amount` = inf": (changed(102, 0, amount=np.inf), {}),
    "`id` = 100 has more than one `first`: 2003 in 2001, but 2005 in 2002": (
        changed(100, 2002, first=2005),
        {},
    ),
    "`id` = 103 has `amount` = 2 .* never treated": (changed(103, 0, amount=2), {}),
    "`id` = 100 has `amount` = 0 in 2003, though `first` says": (changed(100, 0, amount=0), {}),
    "`id` = 100 has `dose` = .* in 2003 and zero before.* starts later": (
        changed(100, 0, first=2005),
        {"formula": "y ~ dose"},
    ),
    "`id` = 104 has more than one `state`.*one cluster": (
        changed(104, 2004, state=99),
        {"cluster": "state"},
    ),
    "`id` = 100 has no `amount` of zero before.*`start`": (DATA, {"start": None}),
    "`first` holds 2003, which cannot be placed": (WAYS["dates"].assign(first=DATA["first"]), {}),
    "No unit has a positive `amount`": (DATA[NEVER], {}),
    "No treated unit is left. No base period": (DATA, {"anticipation": 9}),
    "No treated unit is left. The `horizons` reach outside": (DATA, {"horizons": [9]}),
    "No treated unit is left. No unit has its outcome": (
        DATA.assign(y=DATA["y"].mask(~NEVER & (DATA["year"] == 2007))),
        {},
    ),
    "for 1 unit of the cohort.*differ in `C.kind..T.c.` as no comparison units do": (
        changed(102, 0, kind="c"),
        {"controls": "z + C(kind)"},
    ),
    "This is no panel": (DATA[DATA["year"] == 2004], {}),
    "has one cluster": (DATA.assign(state=1), {"cluster": "state"}),
    "All the treated units are in one cluster": (
        DATA.assign(state=DATA["id"] * NEVER),
        {"cluster": "state"},
    ),
    "even where 0 is a period": (relabelled(lambda year: year - 2003), {}),
    "first period. No rows are left": (
        DATA.assign(z=DATA["z"].mask(DATA["year"] == 2001)),
        {"controls": "z"},
    ),
    "no finite value at a dose of 0": (DATA, {"formula": "y ~ np.log(amount - 1)"}),
    "depends on which units are in the sample": (
        DATA,
        {"formula": "y ~ I(amount - amount.mean())", "horizons": [3]},
    ),
    '"y ~ amount.z" has no such term': (DATA, {"formula": "y ~ amount*z"}),
    '"y ~ C.amount." has no such term': (DATA, {"formula": "y ~ C(amount)"}),
    "Keep `grid` inside": (
        DATA.assign(amount=DATA["amount"].round()),
        {"grid": [0, 1], "dim": 2, "basis": nk.basis("bspline", degree=1)},
    ),
    "each cohort has its own slope": (DATA, {"dim": 70}),
    "one grouping": (DATA, {"cluster": ["state", "year"]}),
    "Name one column for each of `unit` and `time`": (DATA, {"time": None}),
    "needs no fixed effects": (DATA, {"formula": "y ~ amount | id + year"}),
    "one term in one column.*`controls`": (DATA, {"formula": "y ~ amount + z"}),
    "A control holds the dose": (DATA, {"controls": "amount:z"}),
    "must all lie after the base, -2": (DATA, {"horizons": [-2, 0], "anticipation": 1}),
    "whole numbers of periods": (DATA, {"horizons": [0.5]}),
    "Did you mean `never`": (DATA, {"comparison": "nevertr"}),
    "no option `gname`. Use `start`": (DATA, {"gname": "first"}),
    "Did you mean `rng`": (DATA, {"random_state": 1}),
    "pass their groups as `cluster`": (DATA, {"vcov": nk.HAC("year")}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    data, options = BAD[message]
    with pytest.raises(nk.NpivError, match=message):
        fitted(data, **options)


def test_times_that_no_units_share_are_refused():
    data = {"id": np.arange(20_000) // 2, "year": np.arange(20_000), "y": np.ones(20_000)}
    with pytest.raises(nk.NpivError, match="Units must share their periods"):
        fitted(data | {"amount": data["y"]}, start=None)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ({"z": np.nan}, {"controls": "z"}, "1 with no `z` in the first period"),
        ({"weight": 0}, {"weights": "weight"}, "1 with a weight of zero"),
        ({"state": np.nan}, {"cluster": "state"}, "1 with no `state`"),
        ({"amount": np.nan}, {}, "1 with no known `amount`"),
    ],
)
def test_a_unit_that_lacks_a_value_is_left_out_and_counted(values, options, words):
    effect = fitted(changed(101, 0, **values), dim=4, **options)
    assert words in notes(effect)["units-left-out"]
    without = fitted(DATA[DATA["id"] != 101], dim=4, **options)
    assert_close(effect.band().se, without.band().se)


def test_whatever_else_is_left_out_is_counted():
    said = notes(fitted(changed(103, 2002, y=np.nan).drop(index=[6, 13]), dim=4))
    assert "6 rows with no `y`" in said["dropped-rows"]
    assert "2 of 68 treated units" in said["units-left-out"]
    assert "1 of 22 untreated units serve in no comparison" in said["units-left-out"]
    said = notes(fitted(panel(starts=(1, 3, 5)), dim=4))["cohorts-left-out"]
    assert "No base period before the start: 30 units starting in or before 2001" in said
    assert "outcomes needed: 30 units starting in 2005" in said
    assert "3 periods with no comparison units: 2005, 2006 and 2007" in said
    assert "22 units starting in 2006" in notes(fitted(horizons=range(3)))["cohorts-left-out"]
    assert "3 rows with no unit" in notes(fitted(changed(103, 2005, id=np.nan)))["dropped-rows"]
    assert "`I(2 * z)`" in notes(fitted(controls="z + I(2 * z)"))["collinear-terms"]


def test_a_unit_whose_start_is_not_seen_has_no_gap_and_serves_only_before_it():
    """Unit 102 starts in 2006, and for all that its dose shows it may have done so in 2005."""
    hidden = DATA.assign(dose=DATA["dose"].mask((DATA["id"] == 102) & (DATA["year"] == 2005)))
    effect = fitted(hidden, "y ~ dose", start=None, dim=4)
    assert "1 row in which a unit may or may not" in notes(effect)["dropped-rows"]
    assert_close(effect.band().se, fitted(hidden.dropna(), dim=4).band().se)


def test_a_horizon_whose_trend_cannot_be_predicted_is_left_out():
    """The untreated units of one kind leave after 2004."""
    data = panel(starts=(3, 0)).query("first > 0 or kind == 'a' or year <= 2004")
    effect = fitted(data, controls="kind", horizons=[0], dim=4)
    assert effect.by_horizon().index.tolist() == [-2, 0, 1]
    assert "horizons 2, 3 and 4" in notes(effect)["cohorts-left-out"]
