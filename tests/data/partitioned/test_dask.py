"""Dask frames give the in-memory answer, however the rows are partitioned."""

import json
import os
from itertools import pairwise

import attrs
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk

DATA = sample(3000)
FORMULA = "y ~ x | w"


def partitioned(frame, cuts=(0, 700, 700, 701, 2000, None)):
    """Uneven partitions, one of them empty."""
    parts = [frame[start:stop] for start, stop in pairwise(cuts)]
    return dd.from_map(lambda index: parts[index], range(len(parts)), meta=frame[:0])


def assert_same_fit(result, expected):
    assert (result.nobs, result.n_dropped) == (expected.nobs, expected.n_dropped)
    assert_same_bands(result, expected, 1e-5)
    for ours, theirs in zip(result.bands(), expected.bands(), strict=True):
        assert_close(ours.estimate, theirs.estimate, 1e-8)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "silence_logs": 50}
    cluster = LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)
    with Client(cluster, set_as_default=False) as client:
        yield client
    cluster.close(timeout=60)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("y ~ np.log(x)", {}),
        (
            FORMULA,
            {
                "basis": "cdv",
                "instrument_basis": "fourier",
            },
        ),
        ("I(y + 4 * x) ~ x | w", {"solver": "monotone"}),
        ("y ~ x + x2 | w + w2", {"weights": "weight"}),
        ("y ~ s(x) + s(x2) + z:region + C(year) | s(w) + s(w2) + z:region + C(year)", {}),
        (FORMULA, {"weights": "weight", "cluster": "firm", "bootstrap": "rademacher"}),
        (FORMULA, {"solver": "gmm", "absorb": ["firm", "year"]}),
        (FORMULA, {"cluster": "firm", "absorb": "year", "absorb_method": "two_step"}),
    ],
)
@allow_warnings
def test_sorted_uneven_partitions_give_the_in_memory_fit(formula, options):
    result = nk.fit(formula, partitioned(DATA.sort_values("x")), rng=0, **options)
    assert_same_fit(result, nk.fit(formula, DATA, rng=0, **options))


@allow_warnings
def test_missing_rows_row_multipliers_and_later_passes():
    holes = DATA.assign(x=DATA.x.mask((DATA.index % 50 == 0) | (DATA.index < 700)))
    result, expected = (
        nk.fit(FORMULA, data, bootstrap="mammen", rng=0) for data in (partitioned(holes), holes)
    )
    assert_same_fit(result, expected)
    assert result.summary() == expected.summary()
    assert_close(*(attrs.astuple(r.average_derivative()) for r in (result, expected)))


@pytest.mark.parametrize(("options", "passes"), [({}, 3), ({"cluster": "firm"}, 4)])
def test_number_of_passes(options, passes):
    reads = []
    frame = dd.from_map(
        lambda i: reads.append(i) or DATA.assign(w=DATA.w + DATA.w2), [0], meta=DATA
    )
    nk.fit(FORMULA, frame, **options).bands()
    assert len(reads) == passes


@pytest.mark.parametrize("is_sorted", [False, True])
def test_quantiles_stay_within_their_stated_error(is_sorted):
    x = np.random.default_rng(0).lognormal(size=400_000)
    rows = pd.DataFrame({"x": np.sort(x) if is_sorted else x, "y": 0.0})
    variable = nk.fit("y ~ x", dd.from_pandas(rows, npartitions=20), dim=4)._fit.sample.smooth[0]
    shares = np.linspace(0, 1, 2001)
    reached = np.searchsorted(np.sort(x), variable.quantile(shares)) / len(x)
    assert 1 / len(x) < np.abs(reached - shares).max() < 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: nk.fit("y ~ x | ecdf(w)", d), r"`ecdf\(w\)` is not supported on Dask"),
        (lambda d: nk.fit("y ~ I(x - x.mean())", d), r"`x.mean\(\)` is not supported on Dask"),
        (lambda d: nk.fit(FORMULA, d, weights=DATA.weight), "pass its name"),
        (lambda d: nk.fit(FORMULA, d, weights=d.weight), "Dask collection"),
        (lambda d: nk.fit_arrays(d.y, d.x.to_dask_array()), "Dask collection"),
        (lambda d: nk.fit(FORMULA, d[d.x > 2]), "No rows"),
        (lambda d: nk.fit(FORMULA, DATA).predict(d), "cannot be a Dask frame"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(call, message):
    with pytest.raises(nk.NpivError, match=message):
        call(partitioned(DATA))


def test_a_cluster_survives_losing_a_worker_in_mid_fit(client, tmp_path):
    def end_worker_on_third_pass(part, partition_info=None):
        if partition_info["number"] == 3:
            with (tmp_path / "visits").open("a") as visits:
                visits.write("x")
            if (tmp_path / "visits").read_text() == "xxx":
                os._exit(1)
        return part

    frame = dd.from_pandas(DATA, npartitions=5).map_partitions(end_worker_on_third_pass, meta=DATA)
    with Client(client.scheduler.address):
        result = nk.fit(FORMULA, frame, cluster="firm", rng=0, progress=True)
    assert len((tmp_path / "visits").read_text()) > 4
    client.wait_for_workers(2, timeout=60)  # its replacement
    assert_same_fit(result, nk.fit(FORMULA, DATA, cluster="firm", rng=0))


def test_the_command_line_fits_a_parquet_folder_on_a_scheduler(client, tmp_path, run):
    dd.from_pandas(DATA, npartitions=4).to_parquet(tmp_path / "parts")
    DATA.to_csv(tmp_path / "all.csv", index=False)
    flags = ["--query", "year > 2001 and region != 'east'", "--json"]
    remote = run(
        "fit", FORMULA, tmp_path / "parts", "--scheduler", client.scheduler.address, *flags
    )
    threads = run("fit", FORMULA, tmp_path / "parts", "--progress", *flags)
    expected = json.loads(run("fit", FORMULA, tmp_path / "all.csv", *flags)[1])
    for _, out, _ in (remote, threads):
        assert json.loads(out)["nobs"] == expected["nobs"] < 3000
        assert_close(json.loads(out)["bands"][1]["upper"], expected["bands"][1]["upper"], 1e-5)


def test_a_study_runs_on_a_cluster(client):
    import joblib

    from npivkit.simulation import simulate

    with joblib.parallel_config(backend="dask", client=client):
        study = simulate("npiv", 300, 4, fixed_dims=[])
    assert study.value("mean loss") == pytest.approx(simulate("npiv", 300, 4).value("mean loss"))


def test_text_that_holds_numbers_is_numbers_as_in_memory():
    formula, text = "y ~ s(x) + year", DATA.astype({"year": str})
    assert_same_fit(nk.fit(formula, partitioned(text), rng=0), nk.fit(formula, DATA, rng=0))
