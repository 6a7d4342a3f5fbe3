"""Each fast way to a sum gives what the plain way does."""

import tracemalloc

import numpy as np
import pytest
from samples import allow_warnings, assert_same_bands, sample

import npivkit as nk
from npivkit.data.formulas import encoder
from npivkit.engine.sandwich import cells, demeaning, scores, stack
from npivkit.kernel import limits

pytestmark = allow_warnings

DATA = sample(3000)
FORMULAS = ["y ~ x", "y ~ s(x) + s(x2) + z + C(year) | s(w) + s(w2) + z + C(year)"]
OPTIONS = {"weights": "weight", "selection": nk.Lepski(max_dim=19), "rng": 0, "draws": 100}


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("vcov", ["HC0", "HC3"])
def test_effects_by_tables(formula, vcov, monkeypatch):
    results = []
    monkeypatch.setattr(scores, "block_size", lambda *_: 700)
    for answer in (True, False):
        monkeypatch.setattr(cells, "pay", lambda *_, answer=answer: answer)
        monkeypatch.setattr(demeaning, "pays", lambda *_, answer=answer: answer)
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
