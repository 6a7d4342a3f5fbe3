"""The forms of `by`, and the one rule by which an array meets the rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import assert_same_bands, sample

import npivkit as nk

DATA = sample(1200).assign(g=np.arange(1200) % 2, t=np.arange(1200))
FIXED = {"dim": 4, "rng": 0}


@pytest.mark.parametrize("keyword", ["by", "weights", "cluster", "absorb", "time"])
def test_a_series_in_another_order_is_refused(keyword):
    options = {"by": "g", keyword: DATA.t if keyword != "by" else DATA.g}
    if keyword == "time":
        options["vcov"] = nk.HAC(options.pop("time"))
    with pytest.raises(nk.NpivError, match=r"indexes of .* disagree"):
        nk.fit_groups("y ~ x | w", DATA.sort_values("x"), **options, **FIXED)


@pytest.mark.parametrize(
    ("data", "by"),
    [
        (DATA, ["region", "g"]),
        (DATA, "region^g"),
        (DATA, [DATA.region, "g"]),
        (DATA, DATA[["region", "g"]]),
        (pl.from_pandas(DATA), ["region", "g"]),
        (dd.from_pandas(DATA, 3), "region^g"),
    ],
)
def test_several_columns(data, by):
    groups = nk.fit_groups("y ~ x | w", data, by, **FIXED)
    assert groups.by == "region^g"
    assert list(groups) == [(region, g) for region in ("east", "north", "west") for g in (0, 1)]
    alone = nk.fit("y ~ x | w", DATA.query("region == 'north' and g == 1"), **FIXED)
    assert_same_bands(groups["north", 1], alone)


def test_declared_orders_and_missing_labels():
    region = pd.Categorical(DATA.region, ["west", "north", "east"])
    data = DATA.assign(region=region, g=DATA.g.mask(DATA.index < 3))
    with pytest.warns(nk.NpivWarning, match=r"Dropped 3 rows with no value of `region\^g`"):
        groups = nk.fit_groups("y ~ x | w", data, ["region", "g"], **FIXED)
    assert list(groups)[:3] == [("west", 0), ("west", 1), ("north", 0)]


def test_integers_of_128_bits():
    ids = pl.Series("firm", np.arange(1200) % 60)
    wide = pl.from_pandas(DATA).with_columns(ids.cast(getattr(pl, "Int128", pl.Int64)))
    expected = nk.fit("y ~ x | w", DATA, cluster=ids.to_numpy(), **FIXED)
    assert_same_bands(nk.fit("y ~ x | w", wide, cluster="firm", **FIXED), expected)
