"""What npivkit does where the paper is silent."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, is_finite, sample

import npivkit as nk
from npivkit.engine import limits
from npivkit.engine.sandwich import cells


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.fixture(scope="module")
def result(data):
    return nk.fit("y ~ x | w", data, rng=0)


@allow_warnings
def test_default_grid_covers_the_central_region_and_every_cell():
    x = np.random.default_rng(0).lognormal(size=3000)
    result = nk.fit_arrays(np.log(x) + np.sin(np.arange(3000)), x, rng=0)
    grid = result.band().x
    assert_close(grid[[0, -1]], np.quantile(x, [0.01, 0.99]))
    edges = np.quantile(x, np.linspace(0, 1, result.selection.candidates[-1] - 2))
    assert np.histogram(grid, edges[2:-2])[0].min() >= 2


def test_default_grid_in_two_dimensions_stays_with_the_data():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 3000))
    x = np.column_stack([a, 0.8 * a + 0.6 * b])
    grid = nk.fit_arrays(a + noise, x, rng=0).band().x
    gap = np.abs(grid[:, 1] - 0.8 * grid[:, 0]) / 0.6  # in standard deviations; corners are at 7
    assert len(grid) >= 100
    assert 1.5 < gap.max() < 4


def test_fewer_points_do_not_narrow_the_band(result):
    whole = result.band()
    assert result.band(whole.x[40]).critical_value == pytest.approx(whole.critical_value)
    assert result.band([0.001]).critical_value >= whole.critical_value


def test_pointwise_intervals_are_normal(result):
    band = result.band([0.3, 0.6], kind="pointwise", alpha=0.1)
    assert_close(band.upper - band.estimate, 1.6448536270 * band.se)


def test_a_constant_replaces_log_log_j(data, result):
    band = nk.fit("y ~ x | w", data, rng=0, selection=nk.Lepski(A=0.75)).band()
    assert band.critical_value == pytest.approx(result.band().z + 0.75 * result.selection.theta)


def test_bias_scale_one_gives_the_printed_formula(data):
    unit = nk.basis("bspline", support=(0, 1))
    rule = nk.Lepski(bias_scale=1, smoothness=1.5)
    result = nk.fit("y ~ x | w", data.assign(y=data.y / 50), basis=unit, selection=rule, rng=0)
    band = result.band(deriv=1, kind="conservative")
    allowance = np.maximum(result.selection.theta, result.dim**-0.5 / band.se)
    assert allowance.max() > result.selection.theta
    assert_close(band.critical_value, band.z + np.log(np.log(result.dim)) * allowance)
    with pytest.raises(nk.NpivError, match="must exceed"):
        result.band(deriv=2, kind="conservative")


@pytest.mark.parametrize("ties", [False, True])
@allow_warnings
def test_fixing_the_chosen_dimension_repeats_the_curve(data, ties):
    data = data.assign(x=data.x.clip(lower=0.55)) if ties else data
    data = data.assign(y=data.y / 10 + np.sin(14 * data.x))
    chosen = nk.fit("y ~ x | w", data, rng=0)
    fixed = nk.fit("y ~ x | w", data, dim=chosen.dim, rng=0)
    assert chosen.dim > 4
    assert fixed.selection is None
    assert fixed.instrument_dim == chosen.instrument_dim
    assert_close(fixed.predict(data), chosen.predict(data))
    assert fixed.band().critical_value == fixed.band().z


@pytest.mark.parametrize(
    ("formula", "dim", "q", "expected"),
    [
        ("y ~ x | w", 6, 2, 16),
        ("y ~ x | w", 7, 1, 12),
        ("y ~ x | w + w2", 5, 2, 64),
        ("y ~ x + x2 | w", 16, 2, 20),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments may not tell `x` and `x2` apart")
def test_k_follows_j(data, formula, dim, q, expected):
    result = nk.fit(formula, data.assign(w=data.w + data.w2), dim=dim, selection=nk.Lepski(q=q))
    assert result.instrument_dim == expected


def test_a_short_ladder_keeps_the_two_smallest(data):
    with pytest.warns(nk.NpivWarning, match="two smallest"):
        result = nk.fit("y ~ x | w", data, selection=nk.Lepski(ladder_constant=0.1), rng=0)
    assert result.selection.candidates == [4, 5]


def test_one_identified_sieve_gives_a_fixed_dimension_band(data):
    with pytest.warns(nk.NpivWarning, match="Only one sieve"):
        result = nk.fit("y ~ x | w", data.assign(w=np.floor(4 * data.w)), rng=0)
    assert (result.dim, result.selection) == (4, None)


def test_a_ladder_stops_at_a_limit_and_says_so(data, monkeypatch):
    monkeypatch.setattr(limits, "REGRESSOR_COLUMNS", 12)
    result = nk.fit("y ~ x", data, rng=0)
    assert result.selection.candidates[-1] == 11
    assert "past the limit of 12" in " ".join(result.selection.summary().split())


def test_the_same_regressors_and_instruments_make_a_regression(data):
    regression = nk.fit("y ~ x", data, rng=0)
    assert_same_bands(nk.fit("y ~ x | x", data, rng=0), regression)
    assert_same_bands(nk.fit_arrays(data.y, data.x, data.x.to_numpy(), rng=0), regression)


def test_the_order_of_requests_does_not_matter(data, result):
    other = nk.fit("y ~ x | w", data, rng=np.random.default_rng(0))
    other.band([0.2], deriv=2)
    np.testing.assert_array_equal(other.band().upper, result.band().upper)


def test_the_summary_prints_a_seed_that_repeats_the_run(data):
    first = nk.fit("y ~ x | w", data)
    seed = int(re.search(r"seed (\d+)", first.summary())[1])
    np.testing.assert_array_equal(
        nk.fit("y ~ x | w", data, rng=seed).band().upper, first.band().upper
    )


def test_results_pickle(data):
    result = nk.fit("y ~ s(ecdf(x)) + C(region) | s(w) + C(region)", data, basis="cdv", rng=0)
    copy = pickle.loads(pickle.dumps(result))
    assert_same_bands(copy, result, 1e-12)
    assert_close(copy.predict(data), result.predict(data), 1e-12)
    assert copy.summary() == result.summary()


@allow_warnings
@pytest.mark.parametrize(
    "formula",
    ["y ~ x + x2 | w + w2", "y ~ s(x) + s(x2) + z | s(w) + s(w2) + z", "y ~ s(x) + s(x2)"],
)
def test_tabulating_by_cells_equals_forming_each_rows_scores(formula, monkeypatch):
    data, results = sample(20_000), []
    for by_cells in (True, False):
        monkeypatch.setattr(cells, "is_cheaper", lambda *_, answer=by_cells: answer)
        rule = nk.Lepski(max_dim=25)
        results.append(nk.fit(formula, data, weights="weight", selection=rule, rng=0, draws=100))
    assert_same_bands(*results)


def test_memory_holds_no_matrix_of_rows_by_functions_or_draws():
    rng, n = np.random.default_rng(0), 300_000
    w, v = rng.uniform(size=(2, n))
    tracemalloc.start()
    result = nk.fit_arrays(np.sin(w + v) + v, w + v, w, dim=35, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_finite(result)
    assert peak < 8 * n * result.instrument_dim / 5
