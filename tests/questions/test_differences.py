"""A curve for each group, and their differences."""

import json
import pickle
import warnings

import attrs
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


@pytest.mark.parametrize("vcov", [None, "HC0"])
def test_under_bayes_the_size_of_a_shared_shock_plays_no_part(vcov):
    """Each cluster has the same x in both groups, so the shock drops out of the difference."""
    rng = np.random.default_rng(0)
    x, cluster = np.tile(rng.uniform(size=1200), 2), np.arange(2400) % 60
    y, shock = x + rng.normal(size=2400), rng.normal(size=60)[cluster]
    group = np.arange(2400) // 1200

    def se(size):
        options = {"selection": nk.rule("bayes", power=0), "vcov": vcov, "rng": 0}
        data = {"y": y + size * shock, "x": x}
        groups = nk.fit_groups("y ~ x", data, group, cluster=cluster, **options)
        return groups.difference(0, 1, [0.5]).se[0], groups[0].band([0.5]).se[0]

    (calm, _), (shaken, alone) = se(0), se(3)
    assert alone > 5 * calm and 0.7 * calm < shaken < 1.5 * calm


def test_one_lag_length_serves_both_groups():
    data = DATA.assign(t=np.arange(1500) // 15, y=DATA.y + np.sin(np.arange(1500) // 15))
    data = data.query("g == 0 or t < 90")
    default, named = (
        nk.fit_groups("y ~ x", data, "g", vcov=nk.HAC("t", lags), dim=4, rng=0)
        for lags in (None, 4)
    )
    assert "4 lags" in default[0].summary() and "3 lags" in default[1].summary()
    assert_close(default.difference(0, 1).se, named.difference(0, 1).se)


def composed():
    """One curve for both groups. z adds about 2 to the second, and its regions about 1."""
    rng = np.random.default_rng(0)
    g, x = np.arange(4000) % 2, rng.uniform(size=4000)
    z = rng.uniform(0, 6, 4000) * (1 + g * 2 / 3)
    region = np.where(g, rng.choice(list("BC"), 4000), rng.choice(list("ABC"), 4000))
    noise, effects = rng.normal(size=4000) / 20, pd.Series(region).map({"A": 0, "B": 2, "C": 4})
    data = {"g": g, "x": x, "z": z, "region": region, "weight": rng.uniform(1, 2, 4000)}
    return pd.DataFrame(data | {"by_z": x**2 + z + noise, "by_region": x**2 + effects + noise})


def figure(groups, *arguments, **keywords):
    """The gap that the warning names, and the band."""
    with pytest.warns(nk.NpivWarning, match="About") as caught:
        band = groups.difference(0, 1, *arguments, **keywords)
    (warning,) = caught
    return float(str(warning.message).split()[1]), band


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        *(
            ("by_z", {"controls": code})
            for code in ("z", "scale(z)", "poly(z, 2)", "bs(z, df=4)", "I(z - z.mean())")
        ),
        ("by_region", {"controls": "region"}),
        ("by_region", {"controls": "region + region:center(z)"}),
        ("by_region", {"absorb": "region"}),
        ("by_region", {"absorb": ["region", np.arange(4000) // 400]}),
        ("by_region", {"absorb": "region", "absorb_method": "two_step"}),
    ],
)
def test_the_warning_names_the_whole_gap_between_equal_curves(outcome, options):
    groups = nk.fit_groups(f"{outcome} ~ x", composed(), "g", weights="weight", dim=4, **options)
    gap, band = figure(groups)
    assert gap == pytest.approx(band.estimate.mean(), abs=0.02) and gap > 0.9
    assert groups.difference(0, 1, deriv=1).x.size  # a slope draws no warning


@pytest.mark.parametrize("options", [{"controls": "region"}, {"absorb": "region"}])
def test_and_does_so_on_dask_and_after_pickling(options):
    fits = [
        nk.fit_groups("by_region ~ x", data, "g", dim=4, **options)
        for data in (composed(), dd.from_pandas(composed(), 3))
    ]
    assert len({figure(one)[0] for one in [*fits, pickle.loads(pickle.dumps(fits[0]))]}) == 1


def test_controls_in_at_leave_the_effects_to_warn_of():
    data = composed().eval("y = by_region + z")
    groups = nk.fit_groups("y ~ x", data, "g", controls="z", absorb="region", dim=4)
    gap, band = figure(groups, {"x": [0.5], "z": 3})
    assert gap == pytest.approx(band.estimate[0], abs=0.02)


@allow_warnings
@pytest.mark.parametrize("options", [{"absorb": np.arange(4000) % 20}, {"controls": "I(2 * g)"}])
def test_a_gap_that_cannot_be_measured_is_named(options):
    groups = nk.fit_groups("by_z ~ x", composed(), "g", dim=4, **options)
    with pytest.warns(nk.NpivWarning, match="too few values in common.*deriv=1"):
        groups.difference(0, 1)


@pytest.mark.parametrize("center", ["sample", "integral"])
def test_the_centring_of_a_component(center):
    data = composed().eval("y = x + z / 2").assign(x2=lambda d: d.z)
    basis = nk.basis("additive", center=center)
    data["y"] += np.random.default_rng(1).normal(size=4000) / 20
    groups = nk.fit_groups("y ~ s(x) + s(x2)", data, "g", basis=basis, dim=5)
    gap, band = figure(groups, term="x2")
    assert gap == pytest.approx(band.estimate.mean(), abs=0.03) and gap < -0.9


def test_components_centred_alike_draw_no_warning_though_they_differ():
    data = composed()
    inner = nk.basis("bspline", support=(0, 10))
    basis = nk.basis("additive", basis=inner, center="integral")
    data = data.assign(x=10 * data.x ** (1 + data.g), z=10 * data.weight - 10)
    data["y"] = data.g * data.x + data.z + np.random.default_rng(1).normal(size=4000)
    groups = nk.fit_groups("y ~ s(x) + s(z)", data, "g", basis=basis, dim=4)
    assert not groups.difference(0, 1, term="x").admits("zero")


def test_no_warning_is_lost():
    @attrs.frozen
    class Talkative(nk.Solver):
        def solve(self, levels, variances):
            warnings.warn("a word from the solver", nk.NpivWarning, stacklevel=1)
            return nk.solver("tsls").solve(levels, variances)

    data = DATA.assign(x=DATA.x.mask(DATA.index == 0))
    with pytest.warns(nk.NpivWarning) as caught:
        nk.fit_groups("y ~ x", data, "g", solver=Talkative(), instrument_basis="fourier", dim=4)
    said = " ".join(str(warning.message) for warning in caught)
    assert said.count("a word from the solver") == said.count("has no instruments") == 2
    assert f"Group g = {DATA.g[0]}: Dropped 1 row" in said


def test_a_fixed_joint_smooth_on_few_rows_draws_a_warning():
    with pytest.warns(nk.NpivWarning, match="16 functions for the equivalent of 750"):
        nk.fit_groups("y ~ x + x2", DATA, DATA.index % 2, dim=16).difference(0, 1)
    assert nk.fit_groups("y ~ x + x2", DATA, DATA.index % 2, rng=0).difference(0, 1).admits("zero")


def test_slopes_are_held_at_different_things_by_a_centred_interaction():
    data = composed().eval("y = by_z + x * z")
    plain, centred = (
        nk.fit_groups(f"y ~ s(x) + z + x:{code}", data, "g", dim=4, rng=0)
        for code in ("z", "center(z)")
    )
    with pytest.warns(nk.NpivWarning, match="slopes are held at different values"):
        assert centred.difference(0, 1, [0.5], deriv=1).estimate == pytest.approx(2, abs=0.1)
    like_with_like = centred.difference(0, 1, {"x": [0.5], "z": 3}, deriv=1)
    for band in (like_with_like, plain.difference(0, 1, [0.5], deriv=1)):
        assert band.estimate == pytest.approx(0, abs=0.1)


def test_a_short_spell_beside_a_long_one_keeps_its_own_lags():
    data = DATA.assign(t=np.arange(1500) // 3 + 100 * (np.arange(1500) >= 60))
    groups = nk.fit_groups("y ~ x", data, data.t >= 20, vcov=nk.HAC("t"), dim=4)
    apart = np.hypot(*(result.band([0.5]).se for result in groups.values()))
    assert_close(groups.difference(False, True, [0.5]).se, apart)


def test_groups_put_together_by_hand():
    data = composed()
    fits = {g: nk.fit("by_z ~ x", data[data.g == g], controls="z", dim=4) for g in (0, 1)}
    gap, band = figure(nk.Groups("g", fits, {}))
    assert gap == pytest.approx(band.estimate.mean(), abs=0.02)


def test_a_small_gap_is_named_only_if_it_decides_whether_the_band_holds_zero():
    """The groups have the same rows, but for a shift in Y, and a gap of half an error from z."""
    rows = composed().query("g == 0")

    def groups(shift, gap):
        second = rows.assign(g=1, z=rows.z + gap, by_z=rows.by_z + gap + shift)
        return nk.fit_groups("by_z ~ x", pd.concat([rows, second]), "g", controls="z", dim=4, rng=0)

    alike = groups(0, 0).difference(0, 1)
    gap, room = alike.se.min() / 2, alike.upper.min()
    assert groups(0, gap).difference(0, 1).admits("zero")
    named, band = figure(groups(room - gap / 2, gap))
    assert named == pytest.approx(gap, rel=0.01) and not band.admits("zero")


def test_a_fixed_sum_of_smooths_on_two_way_clusters_draws_a_warning():
    ways = [DATA.index % 100, DATA.index // 15]
    groups = nk.fit_groups("y ~ s(x) + s(z)", DATA, "g", cluster=ways, dim=5)
    with pytest.warns(nk.NpivWarning, match="9 functions for the equivalent of 5"):
        groups.difference(0, 1)
