"""Each fast way to a sum gives what the plain way does."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk
from npivkit.data.formulas import encoder
from npivkit.engine import limits, linalg
from npivkit.engine.sandwich import cells, demeaning, passes, stack
from npivkit.methods.control_function.columns import Factored
from npivkit_plugins import gaussian

pytestmark = allow_warnings

DATA = sample(3000)
FORMULAS = ["y ~ x", "y ~ s(x) + s(x2) + z + C(year) | s(w) + s(w2) + z + C(year)"]
OPTIONS = {"weights": "weight", "selection": nk.Lepski(max_dim=19), "rng": 0, "draws": 100}


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("vcov", ["HC0", "HC3"])
def test_effects_by_tables(formula, vcov, monkeypatch):
    results = []
    monkeypatch.setattr(passes, "block_size", lambda *_: 700)
    for answer in (True, False):
        monkeypatch.setattr(cells, "is_cheaper", lambda *_, answer=answer: answer)
        monkeypatch.setattr(demeaning, "is_cheaper", lambda *_, answer=answer: answer)
        results.append(nk.fit(formula, DATA, absorb=["region", "firm"], vcov=vcov, **OPTIONS))
    assert_same_bands(*results, 1e-5)


@pytest.mark.parametrize("formula", FORMULAS)
def test_clusters_by_tables(formula, monkeypatch):
    results = []
    for cost in (0, 10**9):
        monkeypatch.setattr(stack, "SPARSE_COST", cost)
        results.append(
            nk.fit(formula, DATA, absorb="region", cluster="firm", vcov="HC1", **OPTIONS)
        )
    assert_same_bands(*results, 1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(x) + firm + z + C(year) | s(w) + firm + z + C(year)",
        "y ~ s(x) + C(year) * z + np.sin(z)",
        "y ~ s(x) + x2 | s(w) + w2 + C(year)",
    ],
)
def test_categories_as_codes(formula, monkeypatch):
    coded = nk.fit(formula, DATA, absorb="region", **OPTIONS)
    monkeypatch.setattr(encoder, "WORTH_CODES", 10**9)
    dense = nk.fit(formula, DATA, absorb="region", **OPTIONS)
    assert coded._fit.sample.dummies and not dense._fit.sample.dummies
    assert_same_bands(coded, dense, 1e-5)
    np.testing.assert_allclose(coded.linear, dense.linear, atol=1e-8)


def test_a_category_costs_a_row_one_entry(monkeypatch):
    monkeypatch.setattr(limits, "ARRAY_ENTRIES", 10 * 100_000)
    data = sample(100_000)[["y", "x", "w"]].assign(state=np.arange(100_000) % 400)
    tracemalloc.start()
    nk.fit("y ~ x | w", data, controls="C(state)", dim=4, draws=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 100_000 * 400 / 3


def test_a_long_ladder_draws_alike_in_any_order():
    """Its covariance is nearly singular, and is factored by Cholesky."""
    data = sample(30_000)
    options = {"rng": 0, "draws": 200, "grid": np.linspace(0.02, 0.98, 50)}
    options["basis"] = nk.basis("bspline", knots="uniform")
    result = nk.fit("y ~ x", data, **options)
    assert len(result._fit.source.draws.covariance) > gaussian.LARGE
    for other in (data.sample(frac=1, random_state=0), dd.from_pandas(data, 3)):
        assert_same_bands(result, nk.fit("y ~ x", other, **options), 1e-6)


def test_the_cheaper_factor_gives_the_covariance(monkeypatch):
    monkeypatch.setattr(gaussian, "LARGE", 10)
    scores = np.random.default_rng(0).normal(size=(15, 40))  # of rank 15
    correlation = np.corrcoef(scores.T)
    root = gaussian._root(correlation)
    assert np.array_equal(root, np.triu(root))
    assert_close(root @ root.T, correlation, 1e-9)


def test_independent_columns_by_halves(monkeypatch):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(200, 40)) * np.logspace(-6, 6, 40)
    columns[:, [3, 19, 20, 39]] = columns[:, [1, 0, 18, 25]] * [1, 0, -2, 5]
    monkeypatch.setattr(linalg, "ONE_BY_ONE", 4)
    kept = linalg.independent_in_order(columns.T @ columns, np.linalg.norm(columns, axis=0))
    assert kept == sorted({*range(40)} - {3, 19, 20, 39})


@pytest.mark.parametrize(
    "options", [{}, {"absorb": "year", "cluster": "firm", "weights": "weight"}]
)
def test_a_control_function_keeps_judges_sparse(options, monkeypatch):
    data = DATA.assign(judge=(DATA.w.rank(pct=True) * 24.9).astype(int))
    options = options | {"method": "control_function", "controls": "z", "rng": 0, "draws": 100}
    sparse = nk.fit("y ~ x | C(judge)", data, **options)

    def in_full(functions):
        count = functions.coef.shape[1]
        return Factored(lambda block: nk.BasisMatrix.of(functions(block)), count, np.eye(count))

    monkeypatch.setattr(Factored, "of", in_full)
    dense = nk.fit("y ~ x | C(judge)", data, **options)
    assert sparse._fit.sample.generated.width < dense._fit.sample.generated.width
    assert_same_bands(sparse, dense, 1e-6)


def test_a_band_does_not_depend_on_those_before_it():
    first, second = (nk.fit("y ~ x", DATA, rng=0) for _ in range(2))
    first.band([0.5], alpha=0.2), first.band(deriv=1), first.band(kind="conservative")
    assert_close(first.band([0.1, 0.9]).upper, second.band([0.1, 0.9]).upper, 1e-12)


def test_too_many_variables_are_refused_before_they_are_read(monkeypatch):
    monkeypatch.setattr(limits, "VARIABLES", 4)
    nk.fit("y ~ x | w + w2", DATA, dim=4)
    with pytest.raises(nk.NpivError, match="more than 4 variables"):
        nk.fit("y ~ x | w + w2", DATA, controls="z")
    with pytest.raises(nk.NpivError, match="more than 4 variables"):
        nk.fit_arrays(DATA.y, DATA.x, DATA[["w", "w2", "z"]])
