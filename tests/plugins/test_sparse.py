"""The sparse product, on the three or more variables that the conformance checks do not reach."""

import itertools
import json
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, is_finite

import npivkit as nk

pytestmark = pytest.mark.filterwarnings("ignore:The bands of a sparse product")

THREE, FIVE = "y ~ x1 + x2 + x3", "y ~ x1 + x2 + x3 + x4 + x5"
THREE_IV, FIVE_IV = f"{THREE} | w1 + w2 + w3", f"{FIVE} | w1 + w2 + w3 + w4 + w5"


def rows(n=2000):
    """The curve `h` has two interactions, and is linear in all but x1. Only x1 is endogenous."""
    rng = np.random.default_rng(0)
    w, v = rng.uniform(size=(2, 5, n))
    x = 0.8 * w + 0.2 * v
    h = np.sin(4 * x[0]) + 2 * x[0] * x[1] + 2 * x[2] * x[3] + x[4]
    noise = 0.3 * rng.normal(size=n)
    return pd.DataFrame(
        {f"x{j + 1}": column for j, column in enumerate(x)}
        | {f"w{j + 1}": column for j, column in enumerate(w)}
        | {"h": h, "y": h + v[0] - 0.5 + noise, "exogenous": h + noise}
        | {"binary": rng.integers(2, size=n), "few": rng.integers(6, size=n)}
        | {"skewed": rng.lognormal(size=n), "firm": rng.integers(200, size=n)}
    )


DATA = rows()


def fit(formula, data=DATA, **options):
    return nk.fit(formula, data, **{"basis": "sparse", "rng": 0, "draws": 200, **options})


def sieves(names, resolutions):
    variables = fit(f"y ~ {' + '.join(names)}")._fit.sample.regressors
    return [nk.basis("sparse").sieve(variables, resolution) for resolution in resolutions]


def values(sieve, x):
    return sieve.evaluate(np.asarray(x, float), (0,) * x.shape[1])


@pytest.mark.parametrize(("d", "sizes"), [(3, [20, 23, 41, 53, 95]), (5, [56, 61, 136, 156, 317])])
def test_sizes(d, sizes):
    names = [f"x{j + 1}" for j in range(d)]
    found = sieves(names, [1, 2, 4, 8, 16])
    assert [sieve.dim for sieve in found] == sizes
    assert [values(sieve, DATA[names]).shape[1] for sieve in found] == sizes


def test_the_first_sieve_is_the_polynomials_of_total_degree_three():
    x = DATA[["x1", "x2", "x3"]].to_numpy()
    powers = [p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3]
    monomials = np.column_stack([np.prod(x**p, axis=1) for p in powers])
    expected = monomials @ np.linalg.lstsq(monomials, DATA.y, rcond=None)[0]
    assert_close(fit(THREE, dim=20).predict(DATA), expected)


@allow_warnings
@pytest.mark.parametrize("names", [["x1", "x2", "x3", "x4"], ["x1", "binary", "few", "skewed"]])
def test_refinement_is_exact_and_the_columns_are_well_conditioned(names):
    found = sieves(names, [1, 2, 4, 8, 16])
    for coarse, fine in pairwise(found):
        refined = values(fine, DATA[names]) @ fine.refinement(coarse)
        assert_close(refined, values(coarse, DATA[names]), 1e-14)
    assert np.linalg.cond(values(found[3], DATA[names])) < 100


@pytest.mark.parametrize("deriv", [(1, 0, 0), (0, 0, 2), (1, 1, 0), (1, 2, 1)])
def test_derivatives_equal_finite_differences(deriv):
    result, x = fit(THREE, dim=95), np.random.default_rng(0).uniform(0.2, 0.8, (50, 3))
    unit = np.eye(3, dtype=int)[np.flatnonzero(deriv)[-1]]
    above, below = (result.basis_at(x + h * unit, deriv=tuple(deriv - unit)) for h in (1e-6, -1e-6))
    assert_close(result.basis_at(x, deriv=deriv), (above - below) / 2e-6, 1e-6)


def test_it_beats_the_additive_model_with_five_regressors_and_two_interactions():
    data = rows(5000)
    joint, additive = (
        nk.fit_arrays(data.exogenous, data.loc[:, "x1":"x5"], basis=basis, dim=dim, rng=0)
        for basis, dim in (("sparse", None), ("additive", 7))
    )
    assert np.std(joint.predict(data) - data.h) < np.std(additive.predict(data) - data.h) / 2
    assert "its guarantees do not cover" in " ".join(joint.summary().split())


@allow_warnings
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (THREE_IV, {"controls": "x4 + C(few)", "absorb": "binary", "cluster": "firm"}),
        (THREE_IV, {"solver": "gmm", "bootstrap": "mammen"}),
        (THREE_IV, {"dim": (7, 4, 5)}),
        (THREE_IV, {"basis": "bspline", "instrument_basis": "sparse"}),
        (f"{THREE} | w1 + x2 + x3", {}),
        (f"{THREE} | w1 + w4 + x2 + x3", {}),
        ("y ~ s(x1, x2, x3) + s(x4) | s(w1, w2, w3) + s(w4)", {}),
        ("y ~ x1 + binary + few | w1 + binary + few", {}),
        ("y ~ s(x1) | s(w1, w2, w3)", {}),
        ("y ~ s(x1) | s(w1, w2, w3)", {"selection": "bayes"}),
    ],
)
def test_models_fit_and_can_be_tested(formula, options):
    result = fit(formula, **options)
    assert is_finite(result)
    assert result.instrument_dim >= result.edf
    assert result.test("linear").pvalue < 0.001
    assert result.test("exogeneity").pvalue < 0.001


@allow_warnings
@pytest.mark.parametrize(
    "options", [{}, {"selection": "bayes"}, {"method": "control_function"}, {"method": "linear"}]
)
def test_with_one_regressor_it_is_the_default_basis(options):
    formula = "y ~ x1 | w1 + w2"
    assert_same_bands(fit(formula, **options), fit(formula, basis="bspline", **options))


@allow_warnings
def test_a_dummy_is_judged_at_its_own_values_and_the_fit_names_its_basis():
    result = fit("y ~ x1 + x2 + binary")
    assert set(result.band().x[:, 2]) == {0, 1}
    assert "tensor" not in repr(result) + result.summary()


def test_dask_gives_the_same_fit():
    assert_same_bands(fit(THREE_IV, dd.from_pandas(DATA, npartitions=3)), fit(THREE_IV))


def test_tests_of_five_regressors_stay_sparse():
    result = fit(FIVE_IV)
    assert result.test("linear", regressor="x2").pvalue > 0.01
    assert result.test("constant", regressor="x2").pvalue < 0.001
    assert "sparse products" in result.test("quadratic").description
    assert "J = 56" in result.test("exogeneity").description
    assert fit(FIVE_IV, DATA.assign(y=DATA.exogenous)).test("exogeneity").pvalue > 0.01


def test_a_monotone_fit_rises_at_every_row():
    rising = fit(FIVE, solver=nk.solver("monotone", regressor=1), dim=136)
    assert fit(FIVE, dim=136).predict(DATA, deriv=(0, 1, 0, 0, 0)).min() < -0.5
    assert rising.predict(DATA, deriv=(0, 1, 0, 0, 0)).min() > -0.01


def test_a_sparse_component_can_integrate_to_zero():
    basis = nk.basis("additive", basis="sparse", center="integral")
    result = fit("y ~ s(x1, x2, x3) + s(x4)", basis=basis, dim=23)
    middles = (np.arange(40) + 0.5) / 40
    axes = [DATA[name].min() + np.ptp(DATA[name]) * middles for name in ("x1", "x2", "x3")]
    assert abs(result.predict(np.array(list(itertools.product(*axes))), term=0).mean()) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "bayes"}, 'cannot use `basis="sparse"`.*lepski'),
        ({"basis": nk.basis("sparse", basis="cdv")}, "needs B-splines"),
        ({"dim": (6, 4, 4)}, "`x1` cannot have 3.*4, 5, 7, 11"),
        ({"dim": 30}, "nearest are 20, 23, 41"),
        ({"method": "control_function"}, "one endogenous regressor"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(nk.NpivError, match=message):
        fit(THREE_IV, **options)


def test_a_derivative_that_the_sieve_lacks_is_refused():
    with pytest.raises(nk.NpivError, match="total order 4 at zero"):
        fit(THREE, dim=20).band(deriv=(2, 2, 0))


def test_shapes_are_refused():
    with pytest.raises(nk.NpivError, match="band of the derivative of order 2"):
        fit(THREE).test("concave")


def test_a_sparse_product_too_large_is_refused_before_it_is_listed():
    x = np.random.default_rng(0).uniform(size=(100, 300))
    with pytest.raises(nk.NpivError, match=r"over a million.*Even a sparse product.*additive"):
        nk.fit_arrays(x[:, 0], x, basis="sparse")


@allow_warnings
@pytest.mark.parametrize(
    ("formula", "n"), [(FIVE_IV, 2000), (FIVE, 500), (f"{FIVE} | w1 + x2 + x3 + x4 + x5", 2000)]
)
def test_a_tensor_product_that_fails_offers_it(formula, n):
    with pytest.raises(nk.NpivError, match=r'`basis="sparse"`.* starts at 56'):
        fit(formula, DATA[:n], basis="bspline")
    assert is_finite(fit(formula, DATA[:n]))


@pytest.mark.parametrize("data", [DATA[:50], DATA.assign(x3=DATA.x1 + DATA.x2)])
def test_it_is_not_offered_where_it_would_fail_too(data):
    with pytest.raises(nk.NpivError) as refusal:
        fit(FIVE, data, basis="bspline")
    assert "sparse" not in str(refusal.value)


def test_command_line(run, tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--basis", "sparse", "--seed", "0", "--json", "--out", tmp_path / "out"]
    status, out, err = run("fit", THREE_IV, tmp_path / "data.csv", *flags)
    assert status == 0 and json.loads(out)["unreliable"] and "can miss badly" in err
    assert json.loads(out)["dim"] == fit(THREE_IV, draws=1000).dim
