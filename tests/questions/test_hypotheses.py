"""`Result.test`. Sizes and powers are measured in benchmarks/inference.py."""

import dask.dataframe as dd
import numpy as np
import pytest
from dense import splines
from linearmodels.iv import IV2SLS
from samples import allow_warnings, sample
from scipy import stats

import npivkit as nk

pytestmark = allow_warnings

DATA = sample(2000)
NOISE = np.random.default_rng(1).normal(size=2000)
GROUPED = {"controls": "z", "weights": "weight", "cluster": "firm", "absorb": "year"}
SHAPES = ["constant", "linear", "quadratic", "increasing", "decreasing", "convex", "concave"]


@pytest.mark.parametrize(
    ("curve", "true"),
    [
        ("0 * x", SHAPES),
        ("-2 * x", ["linear", "quadratic", "decreasing", "convex", "concave"]),
        ("4 * x**2", ["quadratic", "increasing", "convex"]),
        ("-30 * (x - 0.5) ** 4", ["concave"]),
        # The best quadratic turns down at the end, though the curve does not.
        ("-3 * exp(-8 * x)", ["increasing", "concave"]),
    ],
)
@pytest.mark.parametrize(("formula", "options"), [("y ~ x | w", GROUPED), ("y ~ x", {})])
def test_true_shapes_stand_and_false_ones_fall(curve, true, formula, options):
    result = nk.fit(formula, DATA.assign(y=DATA.eval(curve) + NOISE / 10), dim=4, **options)
    pvalues = {null: result.test(null).pvalue for null in SHAPES}
    assert [null for null, p in pvalues.items() if p > 0.001] == true


def test_the_statistic_by_its_definition():
    data = DATA[:26].assign(y=DATA.x[:26] ** 2 + NOISE[:26] / 3)
    found = nk.fit("y ~ x | w", data, dim=4).test("linear")
    psi, q = (np.linalg.qr(splines(v, 2, s)(v))[0] for v, s in ((data.x, 1), (data.w, 10)))
    a = np.linalg.pinv(q @ q.T @ psi).T
    line = np.column_stack([np.ones(26), data.x])
    y = data.y.to_numpy()
    r, u = y - line @ np.linalg.pinv(q.T @ line) @ q.T @ y, y - psi @ a.T @ y
    excess = np.sum((a.T @ r) ** 2) - np.sum(a.T**2 * r**2)
    statistic = 26 / 25 * excess / np.linalg.norm(a.T * u**2 @ a)
    assert "J = 3," in found.description
    assert found.statistic == pytest.approx(statistic)
    assert found.pvalue == pytest.approx(stats.chi2.sf(3 + np.sqrt(3) * statistic, 3))


@pytest.mark.parametrize("formula", ["y ~ s(x) + s(x2) | s(w) + s(w2)", "y ~ x + x2"])
def test_a_shape_in_one_of_several_regressors(formula):
    result = nk.fit(formula, DATA.assign(y=DATA.x + np.sin(5 * DATA.x2) + NOISE / 10), rng=0)
    assert result.test("linear").pvalue > 0.01 > result.test("linear", regressor="x2").pvalue
    assert result.test("increasing").pvalue > 0.01 > result.test("increasing", regressor=1).pvalue


@pytest.mark.parametrize("rule", ["lepski", "bayes"])
def test_exogeneity_and_overidentification(rule):
    def pvalue(null, y):
        return (
            nk.fit("y ~ x | w", DATA.assign(y=y), selection=rule, rng=0, **GROUPED)
            .test(null)
            .pvalue
        )

    sound = np.sin(3 * DATA.x) + NOISE / 3
    assert pvalue("exogeneity", sound) > 0.01 > pvalue("exogeneity", DATA.y)
    invalid = sound + np.cos(6 * np.pi * DATA.w) / 10
    assert pvalue("overidentification", sound) > 0.01 > pvalue("overidentification", invalid)


def test_overidentification_is_wooldridges_score_test():
    psi, b = splines(DATA.x, 3, 2)(DATA.x), splines(DATA.w, 4, 4)(DATA.w)
    expected = IV2SLS(DATA.y, None, psi, b).fit().wooldridge_overid
    found = nk.fit("y ~ x | w", DATA, dim=5, instrument_dim=8).test("overidentification")
    assert (found.statistic, found.pvalue) == pytest.approx((expected.stat, expected.pval))


def test_dask_gives_the_same():
    fits = [nk.fit("y ~ x | w", data, dim=4, **GROUPED) for data in (DATA, dd.from_pandas(DATA, 3))]
    for null in ("concave", "exogeneity", "overidentification"):
        assert fits[1].test(null).statistic == pytest.approx(fits[0].test(null).statistic, rel=1e-6)


def test_each_says_what_it_tested_and_bad_input_is_explained():
    result = nk.fit("y ~ x", DATA, dim=4)
    assert str(result.test("convex")).startswith("Tested that the curve of `y` is convex in `x`")
    with pytest.raises(nk.NpivError, match="Did you mean `decreasing`"):
        result.test("decreasin")
    with pytest.raises(nk.NpivError, match="regression has no instruments"):
        result.test("exogeneity")
    with pytest.raises(nk.NpivError, match="Raise `instrument_dim`"):
        nk.fit("y ~ x | w", DATA, dim=5, instrument_dim=5).test("overidentification")
    line = nk.basis("bspline", degree=1)
    with pytest.raises(nk.NpivError, match="splines of its own"):
        nk.fit("y ~ x | I(w > 0.5)", DATA, basis=line, dim=2).test("linear")
