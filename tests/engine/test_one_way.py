"""Whatever needs a variance gets the fit's `vcov`, and nothing that was not asked for moves it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import splines
from samples import allow_warnings, assert_close, sample
from scipy import stats
from scipy.linalg import null_space, orth

import npivkit as nk
from npivkit.engine.sandwich import passes
from npivkit.engine.sandwich.terms import RowValues, Score

pytestmark = allow_warnings

DATA = sample(400).assign(t=np.arange(400), pair=np.arange(400) // 2, state=np.arange(400) // 8)
FIXED = {"dim": 5, "instrument_dim": 8, "rng": 0}
Y, ONES = DATA.y.to_numpy(), np.ones((400, 1))
YEARS = pd.get_dummies(DATA.year, drop_first=True).to_numpy(float)
each_vcov = pytest.mark.parametrize("vcov", ["HC0", "HC1", "HC2", "HC3"])
each_grouping = pytest.mark.parametrize("cluster", [None, "firm"])


def corrected(residuals, fitted, vcov, cluster):
    """The residuals of a fit on the columns `fitted`, by the definition of each `vcov`."""
    hat, result = orth(fitted) @ orth(fitted).T, residuals.copy()
    groups = DATA.groupby(cluster or "t").indices.values()
    for rows in groups:
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
        gains = values ** -{"HC2": 0.5, "HC3": 1}.get(vcov, 0)
        result[rows] = (vectors * gains) @ vectors.T @ residuals[rows]
    factor = len(groups) / (len(groups) - 1) * 399 / (400 - np.trace(hat))
    return result * np.sqrt(factor) if vcov == "HC1" else result


def variance(rows, cluster):
    sums = pd.DataFrame(rows).groupby(DATA[cluster or "t"]).sum().to_numpy()
    return sums.T @ sums


def two_stage():
    """With the years as dummies: Psi, Q, the influence on Q'Y, and the residuals."""
    psi = np.hstack([splines(DATA.x, 3, 2)(DATA.x), YEARS - YEARS.mean(axis=0)])
    q = orth(np.hstack([splines(DATA.w, 4, 4)(DATA.w), YEARS]))
    influence = np.linalg.pinv(q.T @ psi)
    return psi, q, influence, Y - psi @ influence @ q.T @ Y


def fit(**options):
    return nk.fit("y ~ x | w", DATA, absorb="year", **FIXED, **options)


@each_vcov
@each_grouping
def test_overidentification(vcov, cluster):
    psi, q, _, u = two_stage()
    spare = q @ null_space(psi.T @ q)
    omega = variance(spare * corrected(u, q @ q.T @ psi, vcov, cluster)[:, None], cluster)
    expected = Y @ spare @ np.linalg.solve(omega, spare.T @ Y)
    found = fit(vcov=vcov, cluster=cluster).test("overidentification")
    assert found.statistic == pytest.approx(expected)


@each_vcov
@each_grouping
def test_exogeneity(vcov, cluster):
    psi = orth(np.hstack([splines(DATA.x, 3, 4)(DATA.x), YEARS]))
    q = orth(np.hstack([splines(DATA.w, 4, 16)(DATA.w), YEARS]))
    predicted, y = q @ q.T @ psi, DATA.x2.to_numpy()
    predicted -= psi @ psi.T @ predicted
    u = y - psi @ psi.T @ y
    omega = variance(predicted * corrected(u, psi, vcov, cluster)[:, None], cluster)
    result = nk.fit("x2 ~ x | w", DATA, absorb="year", vcov=vcov, cluster=cluster, **FIXED)
    found = result.test("exogeneity")
    assert "J = 7" in found.description
    assert found.statistic == pytest.approx(np.sum((u @ predicted) ** 2) / np.trace(omega))


@each_vcov
@each_grouping
def test_the_gmm_weight(vcov, cluster):
    psi, q, _, u = two_stage()
    omega = variance(q * corrected(u, q @ q.T @ psi, vcov, cluster)[:, None], cluster)
    weighted = np.linalg.solve(omega, q.T @ psi).T
    expected = np.linalg.solve(weighted @ q.T @ psi, weighted @ q.T @ Y)
    assert_close(fit(solver="gmm", vcov=vcov, cluster=cluster).coef, expected[:5], 1e-7)


@each_vcov
@each_grouping
def test_the_first_stage(vcov, cluster):
    """With one instrument, F is its squared t-ratio."""
    controls = np.hstack([ONES, YEARS])
    x, w = (v - controls @ np.linalg.lstsq(controls, v, rcond=None)[0] for v in (DATA.x, DATA.w2))
    x, w, both = x.to_numpy(), w.to_numpy(), np.column_stack([controls, DATA.w2])
    omega = variance(w * corrected(x - w * (w @ x) / (w @ w), both, vcov, cluster), cluster).item()
    result = nk.fit("y ~ x | w2", DATA, absorb="year", vcov=vcov, cluster=cluster, dim=4)
    found, expected = result.first_stage.loc["x"], (w @ x) ** 2 / omega
    assert (found.F, found.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 1)))


@each_vcov
@each_grouping
@pytest.mark.parametrize("rows_in_a_block", [10_000, 37])
def test_a_score_is_the_sum_of_its_terms(vcov, cluster, rows_in_a_block, monkeypatch):
    monkeypatch.setattr(passes, "block_size", lambda *_: rows_in_a_block)
    found = fit(vcov=vcov, cluster=cluster)._fit
    column, loading = found.sample.smooth[0].column, np.arange(5.0)[None] / 400
    mean = DATA.x.mean()
    extra = Score((RowValues(lambda block: block.column(column)[:, None] - mean, loading),))
    own, mixing = found.score(), np.tri(5)
    together = [own + extra + own.times(mixing), own]
    (covariance,) = found.system.sandwich.covariances([together])

    psi, q, influence, u = two_stage()
    rows = q @ influence[:5].T * corrected(u, q @ q.T @ psi, vcov, cluster)[:, None] / Y.std()
    units = DATA[cluster or "t"].nunique()
    deviations = (DATA.x.to_numpy() - mean)[:, None] * loading
    deviations *= np.sqrt(units / (units - 1)) if vcov == "HC1" else 1
    assert_close(
        covariance, variance(np.hstack([rows + deviations + rows @ mixing, rows]), cluster)
    )


def two_way_sample():
    rng = np.random.default_rng(3)
    (firm, year), (x, z) = rng.integers(40, size=(2, 3000)), rng.uniform(size=(2, 3000))
    y = x + z + rng.normal(size=40)[firm] + rng.normal(size=40)[year] + rng.normal(size=3000)
    return pd.DataFrame({"y": y, "x": x, "z": z, "firm": firm, "year": year})


@pytest.mark.parametrize("controls", ["z", "z + C(year)"])
def test_two_way_errors_are_v1_plus_v2_less_v12_beside_any_candidates_and_controls(controls):
    data = two_way_sample()

    def variances(cluster, **options):
        result = nk.fit("y ~ x", data, controls=controls, cluster=cluster, vcov="HC0", **options)
        assert result.dim == 4
        return np.append(result.band([0.1, 0.5, 0.9], deriv=1).se, result.linear.se.z) ** 2

    first, second, both = (variances(way, dim=4) for way in ("firm", "year", "firm^year"))
    if controls == "z":  # dummies for one way leave the curve's level a negative variance
        assert_close(variances(["firm", "year"], rng=0), first + second - both)
    assert variances(["firm", "year"], rng=0)[-1] == pytest.approx((first + second - both)[-1])
    assert_close(variances(["firm", "year"], rng=0), variances(["firm", "year"], dim=4))


def test_the_t_quantile_is_the_chosen_candidates():
    result = nk.fit("y ~ x", DATA[:60], rng=0)
    assert result.dim < result.selection.candidates[-1]
    assert result.band(kind="pointwise").z == pytest.approx(stats.t.ppf(0.975, 60 - result.dim))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"absorb": "pair"}, 1 / 2),
        ({"controls": "C(pair)"}, 1 / 2),
        ({"absorb": ["pair", "pair"]}, 1 / 2),
        ({"absorb": "pair", "controls": "C(state)"}, 1 / 2),
        ({"absorb": "pair", "controls": "C(pair)"}, 1 / 2),
        ({"absorb": DATA.t // 5}, 1 / 5),
        ({"absorb": "pair", "cluster": DATA.t % 50}, 1 / 2),
        ({"absorb": DATA.t // 4, "cluster": "pair"}, 1 / 6),
        ({"absorb": "pair", "cluster": DATA.t // 8}, 0),
        ({"absorb": "pair", "cluster": ["year", DATA.t // 8]}, 0),
        ({"absorb": np.maximum(DATA.t, 200)}, 1 / 201),
        ({"absorb": "pair", "vcov": "HC1"}, 0),
    ],
)
def test_what_hc0_misses_with_small_groups(options, expected):
    result = nk.fit("y ~ x | w", DATA, **FIXED, **options)
    assert result._fit.shortfall(1e-9) == pytest.approx(expected)
    assert any("50% too small" in note for note in result.notes) == (expected == 1 / 2)


def test_and_on_dask():
    result = nk.fit("y ~ x | w", dd.from_pandas(DATA, 3), absorb="pair", cluster="year", **FIXED)
    assert result.notes == nk.fit("y ~ x | w", DATA, absorb="pair", cluster="year", **FIXED).notes
    assert any("too small, and bands then" in note for note in result.notes)


def test_two_steps_with_small_groups_draw_a_warning():
    result = nk.fit("y ~ x | w", DATA, absorb="pair", absorb_method="two_step", **FIXED)
    assert any('Use `absorb_method="joint"`' in note for note in result.notes)


def test_controls_that_the_effects_absorb_leave_the_first_stage_as_it_is():
    plain, absorbed = (
        nk.fit("y ~ x | w", DATA, absorb="pair", controls=controls, **FIXED).first_stage
        for controls in (None, "C(state)")
    )
    assert_close(absorbed, plain)


@each_vcov
def test_effects_that_others_repeat_change_nothing(vcov):
    options = {"vcov": vcov, "weights": 1 + DATA.w, **FIXED}
    alone, both = (
        nk.fit("y ~ x | w", DATA, absorb=a, **options) for a in ("pair", ["pair", "state"])
    )
    assert_close(both.cov, alone.cov)
