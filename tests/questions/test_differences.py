"""A curve for each group, and their differences."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import splines
from linearmodels.iv import IV2SLS
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk

DATA = sample(1500).eval("g = 1 * (x2 > 0.5)").assign(t=np.arange(1500) // 5)
AT = np.linspace(0.1, 0.9, 7)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda d: dd.from_pandas(d, 3)])
def test_each_group_is_the_fit_of_its_rows(convert):
    options = {"controls": "z", "weights": "weight", "absorb": "year", "rng": 0}
    groups = nk.fit_groups("y ~ x | w", convert(DATA), by="region", **options)
    assert list(groups) == ["east", "north", "west"]
    expected = nk.fit("y ~ x | w", DATA[DATA.region == "west"], **options)
    assert_same_bands(groups["west"], expected, 1e-5)
    assert "region = north: Nonparametric" in groups.summary()
    assert [len(ax.collections) for ax in groups.plot()] == [3, 3]


@pytest.mark.parametrize("rule", ["lepski", "bayes"])
def test_independent_groups(rule):
    groups = nk.fit_groups("y ~ x | w", DATA, DATA.g.to_numpy(), selection=rule, rng=0)
    band, (a, b) = (
        groups.difference(0, 1, AT, deriv=1),
        (r.band(AT, deriv=1) for r in groups.values()),
    )
    assert_close(band.estimate, b.estimate - a.estimate)
    assert_close(band.se, np.hypot(a.se, b.se))
    allowance = sum((one.critical_value - one.z) * one.se for one in (a, b))
    assert_close(band.upper - band.estimate, band.z * band.se + allowance)
    assert band.z == pytest.approx(max(a.z, b.z), rel=0.2)
    assert not groups.difference(0, 1).admits("zero")


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"cluster": "firm"}, {"cov_type": "clustered", "clusters": pd.factorize(DATA.firm)[0]}),
        ({"vcov": nk.HAC(np.arange(1500), 3)}, {"cov_type": "kernel", "bandwidth": 3}),
    ],
)
def test_clusters_or_periods_that_span_the_groups(options, errors):
    data = DATA.assign(y=DATA.y + np.sin(pd.factorize(DATA.firm)[0]))
    groups = nk.fit_groups(
        "y ~ x | w", data, "g", dim=4, instrument_dim=5, draws=20_000, rng=0, **options
    )
    psis = [splines(data.x[data.g == g], 3, 1) for g in (0, 1)]
    masks = [(data.g == g).to_numpy()[:, None] for g in (0, 1)]
    psi = np.hstack([basis(data.x) * mask for basis, mask in zip(psis, masks, strict=True)])
    b = np.hstack([np.vander(data.w, 5) * mask for mask in masks])
    covariance = IV2SLS(data.y, None, psi, b).fit(debiased=False, **errors).cov.to_numpy()

    band = groups.difference(0, 1)
    rows = np.hstack([-psis[0](band.x), psis[1](band.x)])
    assert_close(band.se, np.sqrt(np.diag(rows @ covariance @ rows.T)), 1e-6)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(8), covariance, 20_000)
    assert band.z == pytest.approx(
        np.quantile(np.abs(draws @ rows.T / band.se).max(1), 0.95), rel=0.025
    )


@pytest.mark.parametrize("options", [{"selection": "bayes"}, {"cluster": ["firm", "year"]}])
@allow_warnings
def test_a_shared_shock_cancels(options):
    data = DATA.assign(y=DATA.y + 5 * np.sin(pd.factorize(DATA.firm)[0]))
    groups = nk.fit_groups("y ~ x", data, "g", **{"cluster": "firm", "rng": 0, **options})
    apart = np.hypot(*(result.band(AT).se for result in groups.values()))
    assert np.median(groups.difference(0, 1, AT).se / apart) < 0.75


def test_controls_are_compared_like_with_like_when_given():
    groups = nk.fit_groups("y ~ x | w", DATA, DATA.z > 3, controls="z", rng=0)
    with pytest.warns(nk.NpivWarning, match="different means of the linear terms"):
        assert not groups.difference(False, True).admits("zero")
    assert groups.difference(False, True, {"x": AT, "z": 3}).admits("zero")


def test_a_small_group_is_named_and_the_others_fitted():
    with pytest.warns(nk.NpivWarning, match="group g = 2 was not fitted"):
        groups = nk.fit_groups(
            "y ~ x | w", DATA.assign(g=DATA.g.mask(DATA.index < 3, 2)), "g", rng=0
        )
    assert (list(groups), list(groups.failures), 2 in groups) == ([0, 1], [2], False)
    with pytest.raises(nk.NpivError, match="was not fitted"):
        groups.difference(0, 2)


def test_bad_input():
    with pytest.raises(nk.NpivError, match=r"do not overlap.*average slopes"):
        nk.fit_groups("y ~ x", DATA, DATA.x > 0.5, dim=4).difference(False, True)
    with pytest.raises(nk.NpivError, match="another scale"):
        nk.fit_groups("y ~ scale(x)", DATA, "g", dim=4).difference(0, 1)
    with pytest.raises(nk.NpivError, match="1,500 groups"):
        nk.fit_groups("y ~ x", DATA, "z")
    with pytest.raises(nk.NpivError, match="Did you mean `rng`"):
        nk.fit_groups("y ~ x", DATA, "g", seed=1)


def test_the_command_line(run, tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    command = ["fit", "y ~ x | w", tmp_path / "data.csv", "--test", "linear", "exogeneity"]
    welfare = ["--welfare", "price=x,prices=(0.2,0.4),new_price=0.6"]
    record = json.loads(run(*command, *welfare, "--by", "g", "--json")[1])
    assert [group["group"] for group in record["groups"]] == [0, 1]
    assert record["groups"][0].keys() >= {"tests", "surplus", "deadweight_loss", "bands"}
    assert record["differences"][0]["group"] == 1
    status, out, _ = run(*command, "--by", "g", "--out", tmp_path / "a", "--format", "pdf", "svg")
    assert status == 0 and "g = 1 less 0" in out and "Tested that" in out
    assert (tmp_path / "a/difference-1.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in (tmp_path / "a/bands.svg").read_text()
    assert run(*command[:3], "--tabulate", "latex")[1].startswith("\\begin{tabular}")
    assert "J = 28" in run("fit", "y ~ x + x2", command[2], "--dim", "7,4")[1]


@pytest.mark.parametrize("convert", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_rows_with_no_group_are_counted(convert):
    with pytest.warns(nk.NpivWarning, match="Dropped 5 rows with no value of `g`"):
        groups = nk.fit_groups(
            "y ~ x", convert(DATA.assign(g=DATA.g.mask(DATA.index < 5))), "g", dim=4
        )
    assert sum(result.nobs for result in groups.values()) == len(DATA) - 5
