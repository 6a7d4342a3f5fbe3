"""Work on several threads leaves the process as it found it."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import rdata
from samples import assert_same_bands, sample
from threadpoolctl import threadpool_info

import npivkit as nk
from npivkit.engine import moments
from npivkit.engine.runtime import cores, filtered
from npivkit.engine.sandwich import scores
from npivkit.simulation import simulate

DATA = sample()


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_study_on_other_backends(backend):
    with joblib.parallel_config(backend=backend):
        study = simulate("iv-small/lognormal-log", 150, 8, jobs=2)
    assert study.to_dict() == simulate("iv-small/lognormal-log", 150, 8).to_dict()
    with pytest.raises(nk.NpivWarning):  # as this suite's filter has it
        nk.fit("y ~ x | w", DATA, cluster="year")


def test_a_filter_holds_in_its_own_thread_alone():
    with filtered("ignore", nk.NpivWarning), ThreadPoolExecutor(1) as pool:
        warnings.warn("here", nk.NpivWarning, stacklevel=1)
        assert pool.submit(warnings.warn, "there", nk.NpivWarning).exception()


def test_fits_and_reads_restore_blas_and_the_warnings(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", DATA[["y", "x", "w"]])

    def job(seed):
        return nk.fit("y ~ np.sqrt(x) | w", nk.read(tmp_path / "a.rds"), dim=5, rng=seed).bands()

    before = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, range(24)))
        assert [pool["num_threads"] for pool in threadpool_info()][: len(before)] == before
    with warnings.catch_warnings(record=True) as caught:
        warnings.warn("still heard", stacklevel=1)
    assert caught


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"absorb": ["firm", "year"], "controls": "C(region) + z", "bootstrap": "mammen"},
        {"cluster": "firm", "controls": "C(year)", "selection": "bayes"},
    ],
)
def test_the_number_of_threads_changes_no_digit(options, monkeypatch):
    for module in (moments, scores):
        monkeypatch.setattr(module, "block_size", lambda *_: 90)
    one, three = (nk.fit("y ~ x | w", DATA, jobs=jobs, rng=0, **options) for jobs in (1, 3))
    assert_same_bands(three, one, 0)


def test_workers_do_not_oversubscribe(monkeypatch):
    assert (
        joblib.Parallel(2)(joblib.delayed(cores)() for _ in "ab")
        == [max(joblib.cpu_count() // 2, 1)] * 2
    )
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert cores() == 1
    with pytest.raises(nk.NpivError, match="`jobs`"):
        nk.fit("y ~ x | w", DATA, jobs=0)
