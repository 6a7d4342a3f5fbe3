"""Unusual types of column, and the ends of the range of scales."""

import numpy as np
import pandas as pd
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk

pytestmark = allow_warnings

DATA = sample(600)


def fit(data=DATA, formula="y ~ x | w", **options):
    return nk.fit(formula, data, rng=0, draws=100, **options)


@pytest.mark.parametrize(
    "options", [{}, {"selection": "bayes"}, {"method": "linear"}, {"method": "control_function"}]
)
@pytest.mark.parametrize(("of_x", "of_y"), [(1e29, 1e-29), (1e-29, 1e29), (1e29, 1e29)])
def test_the_whole_stated_range_of_scales_holds(of_x, of_y, options):
    scaled = DATA.assign(x=DATA.x * of_x, w=DATA.w / of_x, y=DATA.y * of_y, z=DATA.z * of_x**3)
    usual, far = (fit(data, controls="z", **options) for data in (DATA, scaled))
    for deriv in range(2 if options.get("method") == "linear" else 4):
        assert_close(
            far.band(deriv=deriv).se * of_x**deriv / of_y, usual.band(deriv=deriv).se, 1e-5
        )
    for null in ("linear", "convex", "exogeneity"):
        assert far.test(null).pvalue == pytest.approx(usual.test(null).pvalue, rel=1e-4)
    assert_close(far.linear.pvalue, usual.linear.pvalue, 1e-4)
    assert "nan" not in far.summary()


def test_a_scale_beyond_it_is_refused():
    with pytest.raises(nk.NpivError, match="between 1e-30 and 1e"):
        fit(DATA.assign(x=DATA.x * 1e40))


@pytest.mark.parametrize(
    "options",
    [{"cluster": "c"}, {"absorb": "c"}, {"controls": "C(c)"}, {"vcov": nk.HAC("c", 1)}],
)
def test_labels_in_half_precision(options):
    codes = np.arange(600) % 60
    assert_same_bands(*(fit(DATA.assign(c=c), **options) for c in (codes, codes.astype("f2"))))


def test_groups_keep_their_labels():
    days = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(DATA.index % 2, "D")
    data = DATA.assign(day=days, half=(np.arange(600) % 2).astype("f2"))
    assert list(nk.fit_groups("y ~ x", data, "day", dim=4)) == list(days[:2])
    assert nk.fit_groups("y ~ x", data, ["day", "half"], dim=4)[days[1], 1].nobs == 300


@pytest.mark.parametrize("kind", ["m8[ns]", object])
def test_hac_counts_durations_in_their_own_step(kind):
    data = DATA.assign(t=DATA.index, long=pd.to_timedelta(30 * DATA.index, "D").astype(kind))
    assert_same_bands(*(fit(data, vcov=nk.HAC(time, 4)) for time in ("long", "t")))


@pytest.mark.parametrize("formula", ["y ~ x | w", "y ~ np.log(x) | w"])
def test_the_ends_of_a_single_precision_column_are_inside(formula):
    result = fit(DATA.assign(x=DATA.x.clip(0.2, 0.9).astype("f4")), formula, dim=4)
    assert len(result.band({"x": [0.2, 0.9]}, reference={"x": 0.2}).x) == 2
    with pytest.raises(nk.NpivError, match="outside the support"):
        result.predict({"x": [0.19999]})


def test_a_folders_key_that_pandas_wrote_as_text(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2.0], "state": pd.array(["01", "2.50"], "string")})
    frame.to_parquet(tmp_path / "t", partition_cols=["state"])
    assert sorted(nk.read(tmp_path / "t").state.compute(scheduler="sync")) == ["01", "2.50"]
