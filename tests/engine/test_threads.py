"""Work on several threads leaves the process as it found it."""

import contextlib
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import rdata
from samples import assert_same_bands, sample
from threadpoolctl import threadpool_info, threadpool_limits

import npivkit as nk
from npivkit.engine import moments, runtime
from npivkit.engine.runtime import cores, one_blas_thread, threaded
from npivkit.engine.sandwich import passes
from npivkit.kernel.notes import listening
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


def test_quiet_holds_in_its_own_thread_alone(monkeypatch):
    filters, heard = list(warnings.filters), []
    monkeypatch.setattr(warnings, "warn", lambda message, *_, **__: heard.append(str(message)))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # a thread may inherit the context in which it starts
        with listening(quietly=True):
            nk.warn("here")
            pool.submit(nk.warn, "there").result()
            assert heard == ["there"] and warnings.filters == filters


def test_no_refusal_rests_on_a_warning_filter(monkeypatch):
    monkeypatch.setattr(warnings, "warn", lambda *_, **__: None)
    with pytest.raises(nk.NpivError, match="category 'west'"):
        nk.fit("y ~ x", DATA, controls="C(region, levels=['north', 'east'])")
    result = nk.fit("y ~ x", DATA, controls="C(np.round(z))", dim=4)
    with pytest.raises(nk.NpivError, match=r"`C\(np.round\(z\)\)` has the category 40"):
        result.predict({"x": 0.5, "z": 40.0})


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_call_that_ends_leaves_the_limit_to_one_that_overlaps_it():
    before, entered, may_end = blas_threads(), threading.Event(), threading.Event()

    @one_blas_thread()
    def longer():
        entered.set()
        may_end.wait()
        return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            future = pool.submit(longer)
            entered.wait()
        may_end.set()
        assert future.result() == {1}
        assert blas_threads() == before


def test_a_limit_for_each_thread_reaches_the_workers(monkeypatch):
    """As MKL's is."""
    own = threading.local()

    @contextlib.contextmanager
    def limit():
        own.is_limited = True
        yield

    monkeypatch.setattr(runtime, "_limit", limit)
    assert all(threaded(lambda _: getattr(own, "is_limited", False), range(8), 3))


@pytest.mark.parametrize("member", ["average_derivative", "contrast", "predict"])
def test_every_question_sets_the_limit(member, monkeypatch):
    result, seen = nk.fit("y ~ x | w", DATA, dim=4), []
    sieve = type(result._fit.curve.sieve)
    evaluate = sieve.evaluate
    monkeypatch.setattr(sieve, "evaluate", lambda *a: seen.append(blas_threads()) or evaluate(*a))
    with threadpool_limits(2):
        getattr(result, member)(*{"contrast": (0.2, 0.5), "predict": ([0.5],)}.get(member, ()))
    assert seen and all(threads == {1} for threads in seen)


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
    for module in (moments, passes):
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
