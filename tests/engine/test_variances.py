"""HC0 to HC3, two-way clusters and HAC."""

import itertools
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import splines
from linearmodels.iv import IV2SLS
from linearmodels.panel import PooledOLS
from samples import ROOT, allow_warnings, assert_close, assert_same_bands, is_finite, sample
from scipy import stats
from scipy.linalg import orth

import npivkit as nk
from npivkit.engine import effects
from npivkit.engine.sandwich import passes

pytestmark = allow_warnings

REFERENCE = json.loads((ROOT / "tests/reference/variances.json").read_text())
KINDS = ["HC0", "HC1", "HC2", "HC3"]
GRID = np.linspace(0.1, 0.9, 5)
FIXED = {"dim": 5, "instrument_dim": 8, "rng": 0}
DATA = sample(500).assign(t=np.arange(500))


def errors(result):
    return np.concatenate([result.band(GRID, deriv=deriv).se for deriv in (0, 1)])


def from_covariance(covariance):
    rows = np.vstack([splines(DATA.x, 3, 2)(GRID, deriv) for deriv in (0, 1)])
    return np.sqrt(np.diag(rows @ np.asarray(covariance)[:5, :5] @ rows.T))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("case", "cluster"), [("rows", None), ("clustered on g", "g")])
def test_agrees_with_estimatr_and_clubsandwich(kind, case, cluster):
    data = pd.read_csv(ROOT / "tests/reference/clustered.csv")
    result = nk.fit("y ~ x | w", data, dim=4, instrument_dim=5, vcov=kind, cluster=cluster)
    found = [result.band([0.5], deriv=deriv).se[0] for deriv in (0, 1)]
    assert found == pytest.approx(REFERENCE[case][kind], rel=1e-7)


def by_the_definition(kind, weights, cluster, absorb):
    """With dummies, and each cluster's block of the hat matrix in full."""
    mass = DATA[weights].to_numpy() if weights else np.ones(len(DATA))
    dummies = pd.get_dummies(DATA[absorb].astype(str), drop_first=True) if absorb else DATA[[]]
    linear = np.column_stack([DATA.z, dummies]).astype(float)
    linear -= np.average(linear, axis=0, weights=mass)
    root = np.sqrt(mass)[:, None]
    psi = root * np.hstack([splines(DATA.x, 3, 2)(DATA.x), linear])
    q = orth(root * np.hstack([splines(DATA.w, 4, 4)(DATA.w), linear]))
    fitted = q @ q.T @ psi
    influence = np.linalg.pinv(fitted)
    y, hat = root[:, 0] * DATA.y.to_numpy(), fitted @ influence
    u, sums = y - psi @ influence @ y, []
    groups = DATA.groupby(cluster or "t").indices.values()
    for rows in groups:
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
        gains = np.where(values > 1e-9, values, np.inf) ** -{"HC2": 0.5, "HC3": 1}.get(kind, 0)
        sums.append(influence[:, rows] @ (vectors * gains) @ vectors.T @ u[rows])
    n, count = len(DATA), len(groups)
    factor = count / (count - 1) * (n - 1) / (n - psi.shape[1]) if kind == "HC1" else 1
    return from_covariance(factor * np.transpose(sums) @ sums)


@pytest.mark.parametrize(
    ("kind", "cluster", "absorb"),
    list(itertools.product(KINDS[1:], [None, "firm", "region"], [[], ["year"], ["year", "firm"]])),
)
@pytest.mark.parametrize("rows_in_a_block", [10_000, 37])
def test_weights_and_effects(kind, cluster, absorb, rows_in_a_block, monkeypatch):
    monkeypatch.setattr(passes, "block_size", lambda *_: rows_in_a_block)
    options = {"weights": "weight", "cluster": cluster, "absorb": absorb}
    result = nk.fit("y ~ s(x) + z | s(w) + z", DATA, vcov=kind, **options, **FIXED)
    assert_close(errors(result), by_the_definition(kind, **options), 1e-6)


def test_a_singleton_category_has_leverage_one_and_does_no_harm():
    data = DATA.assign(alone=DATA.t == 0)
    options = {"vcov": "HC3", "basis": nk.basis("bspline", support=(0, 1)), "dim": 4}
    slopes = [
        nk.fit(formula, rows, **options).band(GRID, deriv=1).se
        for formula, rows in (("y ~ s(x) + alone", data), ("y ~ x", data[1:]))
    ]
    assert_close(*slopes)


def linear_iv(weights=None, **errors):
    psi, b = splines(DATA.x, 3, 2)(DATA.x), splines(DATA.w, 4, 4)(DATA.w)
    return IV2SLS(DATA.y, None, psi, b, weights=weights).fit(debiased=False, **errors).cov


@pytest.mark.parametrize("weights", [None, "weight"])
def test_two_way_clusters_agree_with_linearmodels(weights):
    ways = np.column_stack([pd.factorize(DATA.firm)[0], DATA.t // 12])
    expected = linear_iv(DATA[weights] if weights else None, cov_type="clustered", clusters=ways)
    assert np.linalg.eigvalsh(expected).min() > 0
    result = nk.fit("y ~ x | w", DATA, cluster=ways, weights=weights, **FIXED)
    assert_close(errors(result), from_covariance(expected), 1e-6)


def test_negative_eigenvalues_are_removed():
    result = nk.fit("y ~ x | w", DATA, cluster=["region", "year"], dim=11)
    values = np.linalg.eigvalsh(result.cov)
    assert abs(values[0]) < 1e-10 * values[-1]


def test_newey_west_agrees_with_linearmodels():
    expected = linear_iv(cov_type="kernel", kernel="bartlett", bandwidth=4)
    result = nk.fit("y ~ x | w", DATA.sample(frac=1, random_state=0), vcov=nk.HAC("t", 4), **FIXED)
    assert_close(errors(result), from_covariance(expected), 1e-6)
    assert "HAC, 4 lags of t (500 periods)" in result.summary()


def test_driscoll_kraay_agrees_with_linearmodels():
    data = DATA.assign(unit=DATA.t % 10, period=DATA.t // 10)
    index = pd.MultiIndex.from_frame(data[["unit", "period"]])
    psi = pd.DataFrame(splines(DATA.x, 3, 2)(DATA.x), index=index)
    model = PooledOLS(data.y.set_axis(index), psi)
    expected = model.fit(cov_type="kernel", kernel="bartlett", bandwidth=3, debiased=False).cov
    result = nk.fit("y ~ x", data, vcov=nk.HAC(time="period", lags=3), dim=5)
    assert_close(errors(result), from_covariance(expected), 1e-6)


def test_a_gap_in_time_is_a_gap():
    def fit(**options):
        return errors(nk.fit("y ~ x | w", DATA, **FIXED, **options))

    spells = DATA.t + 100 * (DATA.t // 2)  # pairs of periods, far apart
    expected = np.sqrt((fit() ** 2 + 4 * fit(cluster=DATA.t // 2) ** 2) / 5)
    assert_close(fit(vcov=nk.HAC(spells, 4)), expected)
    for frequency in ("D", "W", "ME", "QS"):
        dates = pd.date_range("1900-01-01", periods=len(DATA), freq=frequency)
        assert_close(fit(vcov=nk.HAC(dates.to_numpy(), 4)), fit(vcov=nk.HAC("t", 4)))
    with pytest.warns(nk.NpivWarning, match="No two periods|usually 10 steps apart"):
        fit(vcov=nk.HAC(10 * DATA.t, 4))


def test_student_scaling():
    groups = DATA.t % 10
    result = nk.fit(
        "y ~ x | w", DATA, vcov="HC3", cluster=groups, grid=[0.5], draws=40_000, **FIXED
    )
    quantile = stats.t.ppf(0.975, 9)
    assert result.band(kind="pointwise").z == pytest.approx(quantile)
    assert result.band().z == pytest.approx(quantile, rel=0.03)
    slope = result.average_derivative()
    assert slope.pvalue == pytest.approx(2 * stats.t.sf(abs(slope.estimate) / slope.se, 9))


def test_multipliers_use_the_corrected_scores():
    options = {"vcov": "HC3", "cluster": "firm", "draws": 20_000, "dim": 11, "rng": 0}
    gaussian, signs = (
        nk.fit("y ~ x", DATA, bootstrap=name, **options)._fit.curves
        for name in ("gaussian", "rademacher")
    )
    np.testing.assert_allclose(signs.draws.std(axis=1), gaussian.draws.std(axis=1), rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "HC2", "absorb": ["firm", "year"]},
        {"vcov": "HC3", "cluster": "firm", "absorb": "year", "weights": "weight"},
        {"cluster": ["firm", "year"], "vcov": "HC1"},
        {"vcov": nk.HAC("t"), "absorb": "firm"},
    ],
)
@pytest.mark.parametrize("formula", ["y ~ s(x) + s(x2) + z | s(w) + s(w2) + z", "y ~ x + x2"])
def test_dask_and_other_sieves(formula, options):
    result = nk.fit(formula, DATA, rng=0, **options)
    assert is_finite(result)
    assert_same_bands(nk.fit(formula, dd.from_pandas(DATA, 3), rng=0, **options), result, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "robust"}, "HC0"),
        ({"vcov": "HC3", "cluster": ["firm", "year"]}, "two-way clusters overlap"),
        ({"cluster": ["firm", "year", "region"]}, "one-way or two-way"),
        ({"vcov": nk.HAC("t"), "cluster": "firm"}, "cannot also use `cluster`"),
        ({"vcov": nk.HAC("firm")}, "whole numbers or dates"),
        ({"vcov": nk.HAC("z")}, "whole numbers or dates"),
        ({"vcov": nk.HAC("t"), "bootstrap": "mammen"}, "gaussian"),
        ({"cluster": ["firm", "year"], "bootstrap": "rademacher"}, "gaussian"),
        ({"vcov": "HC3", "cluster": "region", "absorb": "firm"}, "too many levels"),
    ],
)
def test_what_cannot_work_is_refused(options, message, monkeypatch):
    monkeypatch.setattr(effects, "LEVERAGE_LEVELS", 10)
    with pytest.raises(nk.NpivError, match=message):
        nk.fit("y ~ x | w", DATA, **options)


def test_the_command_line(run, tmp_path):
    DATA.to_csv(file := tmp_path / "data.csv")
    assert "HAC, 2 lags" in run("fit", "y ~ x | w", file, "--vcov", "HAC:time=t,lags=2")[1]
    assert "firm (60), year (7)" in run("fit", "y ~ x | w", file, "--cluster", "firm", "year")[1]
    assert "HC2" in run("fit", "--vcov", "hc2", "--cluster", "firm", "y ~ x | w", file)[1]
    assert "needs `time`" in run("fit", "y ~ x | w", file, "--vcov", "HAC")[2]
