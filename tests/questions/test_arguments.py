"""Points, values and names, in the forms that people give them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import assert_close, sample
from scipy.optimize import brentq

import npivkit as nk
from npivkit.engine import limits

DATA = sample().eval("y = y + 5")
DATA["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(DATA)), "D")
RESULT = nk.fit("y ~ x | w", DATA, controls="z + region + days(day)", dim=5, rng=0)


@pytest.mark.parametrize(
    "row",
    [DATA.iloc[3], DATA.iloc[[3]], pl.from_pandas(DATA)[3], DATA.iloc[3][["z", "region", "day"]]],
)
def test_welfare_at_a_row(row):
    held = {name: DATA[name][3] for name in ("z", "region", "day")}
    expected = RESULT.welfare("x", [0.3, 0.4], 0.6, income="z", at=held)
    found = RESULT.welfare("x", pd.Series([0.3, 0.4]), pd.Series([0.6]), income="z", at=row)
    assert_close(found.surplus.upper, expected.surplus.upper)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"income": 40}, 'at={"income": 40}'),
        ({"at": DATA.head(2)}, "one row"),
        ({"at": 3}, "one value for each column"),
        ({"at": {"zz": 3}}, "no column `zz`"),
        ({"prices": np.ones(100_001)}, "at most 100,000"),
    ],
)
def test_welfare_says_what_it_wants(change, message):
    with pytest.raises(nk.NpivError, match=message):
        RESULT.welfare(**{"price": "x", "prices": [0.3], "new_price": 0.6} | change)


def test_a_contrast_of_two_rows():
    before, after = RESULT.predict(DATA.iloc[[1, 2]])
    for rows in ([DATA.iloc[1], DATA.iloc[2]], [DATA.iloc[[1]], DATA.iloc[[2]]]):
        assert RESULT.contrast(*rows).estimate == pytest.approx(after - before)


@pytest.mark.parametrize(
    "spell",
    [
        str,
        pd.Timestamp,
        np.datetime64,
        datetime.date.fromisoformat,
        lambda t: pd.Timestamp(t, tz="UTC"),
    ],
)
def test_dates_as_points(spell):
    result = nk.fit("y ~ days(day)", DATA, dim=4, rng=0)
    dates = [spell("2020-03-01"), spell("2021-01-01")]
    assert result.contrast(*dates) == result.contrast(18322, 18628)
    assert list(result.band(dates).x) == [18322, 18628]


def test_a_functional_takes_the_arguments_of_predict():
    band = RESULT.functional(lambda h: h([0.5, 7.0], outside="clip"))
    assert_close(band.estimate, RESULT.predict([0.5, 7.0], outside="clip"))


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda h: h([0.2, 0.8]), ["low", "high"]),
        (lambda h: {"low": h([0.2]), "high": h(0.8)[0]}, None),
        (lambda h: pd.Series(h([0.2, 0.8]), ["low", "high"]), None),
    ],
)
def test_a_functional_with_names(function, x):
    band = RESULT.functional(function, x=x)
    assert band.to_frame().estimate["high"] == pytest.approx(RESULT.predict([0.8])[0])
    assert [tick.get_text() for tick in band.plot().get_xticklabels()] == ["low", "high"]


def test_a_functional_with_dates():
    band = RESULT.functional(lambda h: h([0.2, 0.8]), x=DATA.day[:2])
    assert band.names == ("2020-01-01", "2020-01-02")


@pytest.mark.parametrize("points", [21, 2001])
def test_a_search_over_a_grid_warns(points):
    grid = np.linspace(0.1, 0.9, points)
    with pytest.warns(nk.NpivWarning, match="gradient is all zero, or it jumps"):
        RESULT.functional(lambda h: grid[np.argmax(h(grid))])
    peak = RESULT.functional(lambda h: brentq(lambda x: h([x], deriv=1)[0], 0.2, 0.7))
    assert 0 < peak.se[0] < 0.1


def test_an_entry_that_is_only_rounding_does_not_warn():
    at = np.linspace(0.2, 0.8, 9)
    assert RESULT.functional(lambda h: np.cumsum(h(at) - h(at).mean())).se[-1] < 1e-9


def test_sizes_are_checked_first(monkeypatch):
    fine = nk.rule("bayes", segments=2048)
    with pytest.raises(nk.NpivError, match="past the limit of 2,100"):
        nk.fit("y ~ x + x2 | w + w2", DATA, selection=fine)
    monkeypatch.setattr(limits, "ARRAY_ENTRIES", 1000)
    at = np.linspace(0.2, 0.8, 20)
    with pytest.raises(nk.NpivError, match="400 entries times 9 coefficients"):
        RESULT.functional(lambda h: np.subtract.outer(h(at), h(at)))
    with pytest.raises(nk.NpivError, match="200 points"):
        RESULT.basis_at(np.tile(at, 10))
