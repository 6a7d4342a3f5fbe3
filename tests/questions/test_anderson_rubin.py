"""The reduced form, the conditional F and the Anderson-Rubin set, against dense matrices."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import allow_warnings, assert_close
from scipy import stats

import npivkit as nk

pytestmark = allow_warnings

SLOPES = np.tan(np.linspace(-1.57, 1.57, 801))


def made(seed, strengths, direct=0.0, n=600):
    rng = np.random.default_rng(seed)
    w, (z, v, e) = rng.normal(size=(len(strengths), n)), rng.normal(size=(3, n))
    spread = np.sqrt(0.3 + 0.7 * w[0] ** 2)
    x = np.dot(strengths, w) + z + v * spread
    data = {"y": x + z + direct * w[0] + 0.8 * v + 0.6 * e * spread, "x": x, "z": z}
    data |= {f"w{j}": own + z / 2 for j, own in enumerate(w)}
    data |= {"firm": np.arange(n) % 40, "year": rng.integers(12, size=n), "t": np.arange(n)}
    return pd.DataFrame(data | {"weight": rng.uniform(0.5, 2, n)})


def line(data, **options):
    instruments = " + ".join(data.filter(regex=r"w\d"))
    return nk.fit(f"y ~ x | {instruments}", data, controls="z", method="linear", **options)


class Dense:
    """Regressions on the instruments, the control and any effects, with a sandwich."""

    def __init__(self, data, weights=None, absorb=None, cluster=None, vcov="HC0"):
        self.root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
        effects = pd.get_dummies(data[absorb]) if absorb else np.ones(len(data))
        w = data.filter(regex=r"w\d").to_numpy()
        self.all, self.k = np.column_stack([w, data.z, effects]) * self.root[:, None], w.shape[1]
        self.inverse, self.data, self.vcov = np.linalg.pinv(self.all), data, vcov
        self.members = pd.get_dummies(data[cluster]).to_numpy(float).T if cluster else None

    def fit(self, y):
        y, (n, p) = np.asarray(y) * self.root, self.all.shape
        left = y - self.all @ (self.inverse @ y)
        leverage = np.sum(self.all * self.inverse.T, axis=1)
        left *= {"HC0": 1, "HC1": np.sqrt(n / (n - p)), "HC3": 1 / (1 - leverage)}[self.vcov]
        scores = self.inverse[: self.k].T * left[:, None]
        scores = scores if self.members is None else self.members @ scores
        return self.inverse[: self.k] @ y, scores.T @ scores

    def statistic(self, slope):
        gap, variance = self.fit(self.data.y - slope * self.data.x)
        return gap @ np.linalg.solve(variance, gap)

    def critical_value(self, alpha):
        if self.members is None:
            return stats.chi2.isf(alpha, self.k)
        q = np.linalg.qr(self.inverse[: self.k].T)[0]
        squares = np.sum((self.members @ np.sum(q**2, axis=1)) ** 2)
        sizes, k = self.members @ self.root**2, self.k
        freedom, kept = (
            k * (k + 1) / (2 * squares),
            1 - squares / k - sizes @ sizes / sizes.sum() ** 2,
        )
        return stats.f.isf(alpha, k, freedom - k + 1) * freedom * k / (freedom - k + 1) / kept


def assert_is_dense(found, dense, alpha=0.05):
    critical = dense.critical_value(alpha)
    for end in filter(math.isfinite, np.ravel(found.intervals)):
        assert dense.statistic(end) == pytest.approx(critical, rel=1e-7)
    assert [b in found for b in SLOPES[::8]] == [
        dense.statistic(b) <= critical for b in SLOPES[::8]
    ]


OPTIONS = [
    {},
    {"vcov": "HC1", "weights": "weight"},
    {"vcov": "HC3", "absorb": "year"},
    {"cluster": "firm", "weights": "weight", "absorb": "year"},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("strengths", [[0.3], [0.2, 0.1, 0.1]])
def test_under_each_variance(options, strengths):
    data = made(0, strengths)
    result, dense = line(data, **options), Dense(data, **options)
    assert_is_dense(result.anderson_rubin(alpha=0.1), dense, 0.1)
    coef, variance = dense.fit(data.y)
    assert_close(result.reduced_form.estimate, coef)
    assert_close(result.reduced_form.se, np.sqrt(variance.diagonal()))
    pvalue = result.anderson_rubin().pvalue
    assert 0 in result.anderson_rubin(pvalue * 0.99) and 0 not in result.anderson_rubin(
        pvalue * 1.01
    )


def shape(found):
    if found.intervals == ((-math.inf, math.inf),):
        return "every slope"
    return {0: "rejects the model", 1: "interval"}.get(len(found.intervals)) or (
        "in pieces" if found.is_bounded else "no bounds"
    )


def test_every_shape_occurs_and_is_named():
    """Sets in bounded pieces are rare, so the instruments' errors differ as much as can be."""
    seen = {}
    for seed in range(400):
        data = made(seed, [0.1, 0.1] if seed % 2 else [0.05], direct=0.1 * (seed % 4 == 1), n=400)
        if seed % 4 == 3:
            half, (v, e) = data.t % 2 == 0, np.random.default_rng(seed).normal(size=(2, 400))
            data = data.assign(w0=data.w0 * half, w1=data.w1 * ~half, z=data.weight)
            data["x"] = 0.2 * (data.w0 + data.w1) + v
            data["y"] = np.where(half, v, -v) + 0.1 * e
        found = line(data, bend_controls=False, draws=2).anderson_rubin()
        if seen.setdefault(shape(found), found) is found:
            assert_is_dense(found, Dense(data))
            assert shape(found) in str(found)
        if len(seen) == 5:
            break
    assert len(seen) == 5


@given(st.integers(0, 99), st.floats(-3, 3), st.sampled_from([1e-6, 1.0, 1e8]))
def test_it_moves_with_the_slope_and_the_units(seed, shift, unit):
    data = made(seed, [0.3, 0.2], n=300)
    options = {"cluster": "firm", "bend_controls": False}
    moved = data.assign(y=unit * (data.y + shift * data.x), w0=5 * data.w0 + data.w1)
    expected = unit * (np.array(line(data, **options).anderson_rubin().intervals) + shift)
    np.testing.assert_allclose(
        line(moved, **options).anderson_rubin().intervals, expected, 1e-6, 1e-8 * unit
    )


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "HC2"},
        {"cluster": "firm", "vcov": "CRV1"},
        {"cluster": "firm", "vcov": "HC3"},
        {"cluster": ["firm", "year"]},
        {"vcov": nk.HAC(time="t", lags=3)},
        {"vcov": nk.Conley("firm", "year", 150)},
    ],
)
def test_with_a_strong_instrument_it_is_near_the_usual_interval(options):
    result = line(made(0, [20.0]), **options)
    slope, ((low, high),) = result.average_derivative(), result.anderson_rubin().intervals
    assert low < slope.estimate < high and 0.98 < (high - low) / (slope.upper - slope.lower) < 1.3


def test_the_summary_and_the_table_show_it():
    result = line(made(0, [0.3]))
    ((low, high),) = result.anderson_rubin().intervals
    for text in (result.summary(), nk.table([result])):
        assert "Anderson-Rubin" in text and f"[{low:.4g}, {high:.4g}]" in text
    assert "uniform bands" not in nk.table([result])


def test_a_curve_has_the_lines_reduced_form_and_a_repeat_has_no_row():
    data = made(0, [0.5, 0.5])
    curve = nk.fit("y ~ x | w0 + w1", data, controls="z", vcov="HC0", method="control_function")
    assert_close(curve.reduced_form, line(data).reduced_form)
    assert_close(line(data.assign(w2=data.w0 - data.w1)).reduced_form, line(data).reduced_form)
    assert nk.fit("y ~ x", data, dim=4).reduced_form.empty


def test_instruments_that_are_powers_of_a_year():
    data = made(0, [0.5]).eval("w0 = 2000 + w0")
    found = nk.fit("y ~ s(x) | w0 + I(w0**2) + I(w0**3)", data, dim=4).reduced_form
    expected = np.polynomial.Polynomial.fit(data.w0, data.y, 3).convert().coef[1:]
    np.testing.assert_allclose(found.estimate, expected, 1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | w0", {"method": "npiv"}, 'this is a curve.*method="linear"'),
        ("y ~ x", {}, "no instruments"),
        ("y ~ x + z | w0 + w1", {}, "`x` and `z` are endogenous"),
        ("y ~ x | C(firm)", {"cluster": "firm"}, "39 instruments.*too few of these 40 clusters"),
    ],
)
def test_refusals(formula, options, message):
    result = nk.fit(formula, made(0, [0.5, 0.5]), **{"method": "linear", **options})
    with pytest.raises(nk.NpivError, match=message):
        result.anderson_rubin()
    assert "Anderson-Rubin" not in result.summary()


def test_the_conditional_f():
    data = made(0, [0.3, 0.3, 0.3]).eval("x2 = x + 0.2 * w1 - weight")
    options = {"controls": "z", "method": "linear", "cluster": "firm"}
    found = nk.fit("y ~ x + x2 | w0 + w1 + w2", data, **options).first_stage
    for own, other in (("x", "x2"), ("x2", "x")):
        slope = nk.fit(f"{own} ~ {other} | w0 + w1 + w2", data, **options).average_derivative()
        left = data.assign(x=data[own] - slope.estimate * data[other])
        expected = line(left, cluster="firm").first_stage
        assert found.conditional_F[own] == pytest.approx(expected.F.item() * 3 / 2)
        assert expected.conditional_F.item() == expected.F.item()
