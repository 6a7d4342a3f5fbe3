"""Functionals, averages over the population, and a size for each variable."""

import dask.dataframe as dd
import numpy as np
import pytest
from dense import splines
from samples import allow_warnings, assert_close, sample

import npivkit as nk

DATA = sample()
GROUPED = {"controls": "z", "weights": "weight", "cluster": "firm", "absorb": "year"}


@pytest.mark.parametrize("rule", ["lepski", "bayes"])
def test_a_linear_functional_is_a_contrast(rule):
    result = nk.fit("y ~ x | w", DATA, selection=rule, rng=0, **GROUPED)
    band = result.functional(lambda h: h([0.8]) - h([0.2]), kind="pointwise")
    effect = result.contrast(0.2, 0.8)
    for name in ("estimate", "se", "lower", "upper"):
        assert getattr(band, name)[0] == pytest.approx(getattr(effect, name), rel=1e-10)


def test_an_elasticity_by_the_delta_method():
    result, x = nk.fit("I(y + 5) ~ x | w", DATA, rng=0), np.linspace(0.1, 0.9, 9)
    band = result.functional(lambda h: x * h(x, deriv=1) / h(x), x=x)
    level, slope = result.predict(x), result.predict(x, deriv=1)
    rows = (x / level) * result.basis_at(x, deriv=1).T - (x * slope / level**2) * result.basis_at(
        x
    ).T
    assert_close(band.estimate, x * slope / level)
    assert_close(band.se, np.sqrt(np.diag(rows.T @ result.cov @ rows)), 1e-7)
    curve = result.band()
    assert band.critical_value - band.z == pytest.approx(curve.critical_value - curve.z)
    assert list(band.x) == list(x)


def test_an_entry_with_no_variance_stays_out_of_the_supremum():
    result = nk.fit("y ~ x | w", DATA, dim=5, rng=0)
    both, one = (result.functional(lambda h, x=x: h(x) / h([0.5])) for x in ([0.5, 0.7], [0.7]))
    assert both.z == pytest.approx(one.z)
    assert (both.lower[0], both.upper[0]) == (1, 1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h: np.log(-1 - h([0.5]) ** 2), "Entry 0 .* is nan.*leave those points out"),
        (lambda h: None, "Return a number"),
        (lambda h: h([7.0]), "outside the support"),
        (3, "a function of the curve"),
    ],
)
def test_a_bad_functional(function, message):
    with pytest.raises(nk.NpivError, match=message):
        nk.fit("y ~ x | w", DATA, dim=4).functional(function)


@pytest.mark.parametrize("on_dask", [False, True])
def test_the_population_average_adds_the_sampling_of_x(on_dask):
    data = dd.from_pandas(DATA, 3) if on_dask else DATA
    result = nk.fit("y ~ x | w", data, dim=5, instrument_dim=8, cluster="firm", weights="weight")
    psi, root = splines(DATA.x, 3, 2), np.sqrt(DATA.weight.to_numpy())
    q = np.linalg.qr(root[:, None] * splines(DATA.w, 4, 4)(DATA.w))[0]
    influence = np.linalg.pinv(q.T @ (root[:, None] * psi(DATA.x))) @ q.T * root
    coef, share = influence @ DATA.y, DATA.weight / DATA.weight.sum()
    slopes, mean_basis = psi(DATA.x, 1) @ coef, share @ psi(DATA.x, 1)
    parts = mean_basis @ influence * (DATA.y - psi(DATA.x) @ coef) + share * (
        slopes - share @ slopes
    )
    found = result.average_derivative(population=True)
    assert found.se == pytest.approx(np.linalg.norm(parts.groupby(DATA.firm).sum()))
    assert found.estimate == result.average_derivative().estimate


def test_under_bayes_too():
    result = nk.fit("I(5 * x**2) ~ x | w", DATA, selection="bayes", rng=0)
    assert result.average_derivative().se < 1e-5
    expected = 10 * DATA.x.std(ddof=0) / np.sqrt(len(DATA))
    assert result.average_derivative(population=True).se == pytest.approx(expected, rel=1e-4)


@allow_warnings
def test_a_size_for_each_variable():
    result = nk.fit("y ~ x + x2", DATA, dim=(7, 4))
    products = splines(DATA.x, 3, 4)(DATA.x)[:, :, None] * splines(DATA.x2, 3, 1)(DATA.x2)[:, None]
    assert_close(result.basis_at(DATA), products.reshape(len(DATA), 28))
    assert nk.fit("y ~ x + x2 | x2 + w", DATA, dim=(7, 4)).instrument_dim == 8 * 20
    assert (
        nk.fit("y ~ x + x2 | w + w2", DATA, dim=(5, 4), instrument_dim=(9, 6)).instrument_dim == 54
    )
    assert len(nk.fit("y ~ s(x) + s(x2) + z", DATA, dim=(7, 4)).coef) == 7 + 4 - 1 + 1
    with pytest.raises(nk.NpivError, match="one size for each smooth variable: `x`"):
        nk.fit("y ~ x | w", DATA, dim=(7, 4))
    with pytest.raises(nk.NpivError, match="not a size"):
        nk.fit("y ~ x + x2", DATA, dim=(7, 2))


def many_instruments(seed, copies=1, **options):
    """The true slope is zero."""
    w, v, e = np.tile(np.random.default_rng(seed).uniform(-1, 1, size=(3, 2000)), copies)
    options = {"dim": 4, "instrument_dim": 132, "draws": 2} | options
    return nk.fit_arrays(v + e / 2, w + v / 2, w, **options)


def named_drift(result):
    with pytest.warns(nk.NpivWarning, match="131 instrument functions") as caught:
        estimate = result.average_derivative().estimate
    return estimate, float(str(caught[0].message).split("about ")[1].split(",")[0])


def test_an_average_names_its_drift_towards_regression():
    bias, named = np.mean([named_drift(many_instruments(seed)) for seed in range(40)], axis=0)
    assert named == pytest.approx(bias, rel=0.3)
    repeated = many_instruments(0, copies=3, cluster=np.arange(6000) % 2000)
    assert named_drift(repeated) == pytest.approx(named_drift(many_instruments(0)), rel=0.05)
    assert many_instruments(0, instrument_dim=8).average_derivative().se > 0  # with no warning
