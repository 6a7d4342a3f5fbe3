"""Time the whole job: choose J, then form the bands for the curve and its derivative.

pip install ".[bench]"  # moderndid needs Python 3.12
python tests/benchmarks/speed.py [PART ...]

The parts are moderndid, peers, dose, studies, summary, growth, costs, checks, limits and dask. They
print the tables of docs/performance.md, with the targets beside them. A ratio comes from one run.
"""

import contextlib
import io
import multiprocessing
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import psutil
import real_size

import npivkit as nk
from npivkit.simulation import design

MILLION = 10**6


def seconds(job, repeats=1):
    def once():
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return median(once() for _ in range(repeats))


def whole_job(arguments):
    """Arrays, or a table under the key "data"; or a panel, if it names a "unit"."""
    if "unit" in arguments:
        effect = nk.dose_response(**arguments, rng=0, progress=False)
        return effect.bands(), effect.by_horizon()
    if "data" in arguments:
        return nk.fit(**arguments, rng=0, progress=False).bands()
    return nk.fit_arrays(**arguments, rng=0, progress=False).bands()


def npiv(n, seed=0, name="npiv"):
    """Drawn in pieces, so that no large temporary raises the memory baseline."""
    rng, arrays = np.random.default_rng(seed), {key: np.empty(n) for key in "yxw"}
    for start in range(0, n, 10**5):
        for key, values in design(name).sample(min(10**5, n - start), rng).items():
            arrays[key][start : start + len(values)] = values
    return arrays


def wave(n):
    rng = np.random.default_rng(0)
    x = rng.random(n)
    return {"y": np.sin(2 * np.pi * x) + (0.25 + 0.5 * x) * rng.normal(size=n), "x": x}


def strong(n):
    return design("iv/uniform-sine").sample(n, np.random.default_rng(0))


def regression(n):
    return design("regression").sample(n, np.random.default_rng(0))


def codes(n, levels):
    return np.random.default_rng(levels).integers(levels, size=n)


def effects(n):
    return {"absorb": [codes(n, 10_000), codes(n, 20)]}


def panel(n):
    rng = np.random.default_rng(1)
    controls = {f"z{j}": rng.normal(size=n) for j in range(20)}
    data = {**npiv(n), **controls, "firm": codes(n, 10_000), "year": codes(n, 20)}
    options = {"controls": list(controls), "absorb": ["firm", "year"], "cluster": "firm"}
    return {"formula": "y ~ x | w", "data": pd.DataFrame(data), **options}


def several(n, count, basis):
    parts = [npiv(n, seed) for seed in range(count)]
    stacked = {key: np.column_stack([part[key] for part in parts]) for key in "xw"}
    return {"y": sum(part["y"] for part in parts), **stacked, "basis": basis}


def doses(n, periods=10):
    """A panel of n rows in eight cohorts, with a fifth of its units never treated."""
    rng, units = np.random.default_rng(0), n // periods
    start = np.repeat(rng.choice([0, 0, *range(3, periods + 1)], units), periods)
    t, d = np.tile(np.arange(1, periods + 1), units), np.repeat(rng.random(units), periods)
    d *= (start > 0) & (t >= start)
    y = np.sin(3 * d) + np.cos(t) + np.repeat(rng.normal(size=units), periods) + rng.normal(size=n)
    data = pd.DataFrame({"i": np.arange(n) // periods, "t": t, "d": d, "y": y})
    return {"formula": "y ~ d", "data": data, "unit": "i", "time": "t"}


MODELS = {
    "dose": doses,
    "IV": npiv,
    "IV, `C(state)`": lambda n: {
        "formula": "y ~ x | w",
        "data": npiv(n) | {"state": codes(n, 50)},
        "controls": "C(state)",
    },
    "regression": regression,
    "regression, effects": lambda n: regression(n) | effects(n),
    "regression, effects, clusters": lambda n: (
        regression(n) | effects(n) | {"cluster": codes(n, 10_000)}
    ),
    "panel IV": panel,
    "`bayes` IV": lambda n: npiv(n) | {"selection": "bayes"},
    "`bayes` regression": lambda n: wave(n) | {"selection": "bayes"},
    "control function": lambda n: npiv(n, name="control/bounded") | {"method": "control_function"},
    "additive IV, 3 components": partial(several, count=3, basis="additive"),
    "2-D tensor IV": partial(several, count=2, basis="tensor"),
    "CDV IV": lambda n: npiv(n) | {"basis": "cdv"},
}


SUMMARISED = {
    **{name: MODELS[name] for name in ("IV", "`bayes` IV", "regression", "`bayes` regression")},
    "IV, strong instrument": strong,
    "control function": MODELS["control function"],
    "linear IV": lambda n: npiv(n) | {"method": "linear"},
    "IV, `dim=5`": lambda n: strong(n) | {"dim": 5},
}

STUDIES = {
    "census": real_size.census,
    "Conley": real_size.places,
    "judges, index": real_size.judges,
    "judges, control function": lambda: real_size.judges() | {"method": "control_function"},
    "800 instruments, line": lambda: real_size.many_instruments() | {"method": "linear"},
    "800 instruments, index": real_size.many_instruments,
    "sparse, 20 regressors": real_size.many_regressors,
}


def with_memory(job):
    """What the job returns, and its peak megabytes beyond what the process held before."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    found = job()
    done.set()
    return found, (max(sizes) - sizes[0]) / MILLION


def apart(function, *arguments):
    """In a process of its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure_here(name, n):
    warnings.simplefilter("ignore", nk.NpivWarning)
    whole_job(MODELS[name if "effects" not in name and "panel" not in name else "IV"](2000))
    return with_memory(partial(seconds, partial(whole_job, MODELS[name](n))))


def measure(name, n):
    """Seconds, and peak megabytes beyond the input."""
    return apart(measure_here, name, n)


def fit_and_summary(fit, rounds):
    """The median seconds of each."""

    def once():
        start = time.perf_counter()
        result = fit(rng=0, progress=False)
        return time.perf_counter() - start, seconds(result.summary)

    return np.median([once() for _ in range(rounds)], axis=0)


def study_here(name):
    """The times of a fit and of its summary, the peak memory, and the time of any yardstick."""
    from pyfixest import feols
    from scipy.spatial import cKDTree

    warnings.simplefilter("ignore")
    nk.compare(**real_size.places(500), rng=0).summary()  # for the imports
    arguments, yardstick = STUDIES[name](), None
    fit, data = partial(nk.compare if name == "census" else nk.fit, **arguments), arguments["data"]
    if name == "census":
        yardstick = partial(feols, "y ~ 1 | state + year | x ~ C(w)", data, vcov="hetero")
        yardstick()  # it compiles
    if name == "Conley":
        north, east = np.radians(data.lat), np.radians(data.lon)
        points = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        tree = cKDTree(6371 * np.column_stack(points))
        yardstick = partial(tree.query_pairs, 150, output_type="ndarray")
    rounds = []
    for _ in range(1 if "sparse" in name else 5 if yardstick else 3):
        times, memory = with_memory(partial(fit_and_summary, fit, 1))
        rounds.append([*times, memory, seconds(yardstick, 3) if yardstick else 0])
    fitting, summarising, _, theirs = np.median(rounds, axis=0)
    return fitting, summarising, rounds[0][2], theirs


def table(*header):
    print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def moderndid():
    from moderndid import npiv as theirs_npiv

    table("n = 10,000", "moderndid", "npivkit", "Ratio (at least 110)", "Same J")
    grid = np.linspace(0.01, 0.99, 100)
    for name in ("npiv", "regression"):
        data = design(name).sample(10_000, np.random.default_rng(0))
        ours = {**data, "basis": nk.basis("bspline", knots="uniform"), "grid": grid}
        theirs = {"y": data["y"], "x": data["x"][:, None], "w": data.get("w", data["x"])[:, None]}
        theirs |= {"x_eval": grid[:, None], "x_grid": grid[:, None], "knots": "uniform"}
        their_job = partial(theirs_npiv, **theirs, biters=1000, seed=0)
        is_same = their_job().j_x_segments + 3 == nk.fit_arrays(**ours, rng=0).dim
        # Turn about, so that a machine whose speed drifts treats both alike.
        job, count = partial(whole_job, ours), 9 if name == "npiv" else 2
        rounds = [(seconds(their_job), seconds(job, 31)) for _ in range(count)]
        slow, fast = map(median, zip(*rounds, strict=True))
        times = f"{slow:.1f} s", f"{1000 * fast:.0f} ms", f"{slow / fast:.0f}"
        row(f"`{name}`", *times, "yes" if is_same else "no")


def peers():
    from binsreg import binsreg
    from linearmodels.iv import IV2SLS
    from pyfixest import feols

    def two_bands(y, x):
        with contextlib.redirect_stdout(io.StringIO()):
            for deriv in (0, 1):
                binsreg(y, x, deriv=deriv, dots=(2, 2), cb=(3, 3), nsims=1000, noplot=True)

    def compare(label, theirs, ours, target, rounds):
        theirs(), whole_job(ours)  # both compile and import on first use
        times = [(seconds(theirs), seconds(partial(whole_job, ours))) for _ in range(rounds)]
        slow, fast = map(median, zip(*times, strict=True))
        row(label, f"{slow:.3f} s", f"{fast:.3f} s", f"{fast / slow:.2f}", f"at most {target}")

    table("Job", "Peer", "npivkit", "Ratio", "Target")
    ours = npiv(MILLION)
    frame, label = pd.DataFrame(ours), "IV, n = 1,000,000, against linearmodels"
    compare(label, lambda: IV2SLS.from_formula("y ~ 1 + [x ~ w]", frame).fit(), ours, 0.13, 7)
    for n, target, rounds in ((10_000, 1, 21), (MILLION, 0.33, 5)):
        label = f"`bayes` regression, n = {n:,}, against binsreg"
        compare(
            label, partial(two_bands, **wave(n)), MODELS["`bayes` regression"](n), target, rounds
        )
    ours, label = regression(MILLION), "Lepski regression, n = 1,000,000, against binsreg"
    compare(label, partial(two_bands, ours["y"], ours["x"]), ours, 1, 5)
    ours = panel(MILLION)
    formula = f"y ~ {' + '.join(ours['controls'])} | firm + year | x ~ w"
    linear = partial(feols, formula, ours["data"], vcov={"CRV1": "firm"})
    compare("Panel IV, n = 1,000,000, against pyfixest", linear, ours, 0.5, 3)


def studies():
    table("Study", "Fit", "Summary", "Ratio (at most 2)", "Memory")
    found = {name: apart(study_here, name) for name in STUDIES}
    for name, (fit, summary, memory, _) in found.items():
        row(name, f"{fit:.1f} s", f"{summary:.1f} s", f"{summary / fit:.1f}", f"{memory:,.0f} MB")

    table("Ratio", "Of", "To", "Is", "At most")
    census, conley, index, control, line, many, _ = found.values()
    for label, ours, theirs, most in (
        ("`compare` and its summary, to pyfixest", sum(census[:2]), census[3], 8),
        ("Conley's fit and summary, to `query_pairs`", sum(conley[:2]), conley[3], 15),
        ("Judges: the control function's time, to the index's", control[0], index[0], 3),
        ("Judges: its memory, likewise", control[2], index[2], 2),
        ("800 instruments: the index, to the line", many[0], line[0], 3),
    ):
        row(label, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", str(most))


def summary():
    title = "`summary()` in seconds (at most 0.2), and over the fit (or at most 2)"
    table(title, "n = 1,000", "10,000", "100,000", "1,000,000")
    for name, rows in SUMMARISED.items():
        cells = []
        for n in (1000, 10_000, 100_000, MILLION):
            fit, summary = fit_and_summary(partial(nk.fit_arrays, **rows(n)), 3 if n > 1e5 else 7)
            cells.append(f"{summary:.2f} s, {summary / fit:.1f}")
        row(name, *cells)


def costs():
    """Each test is asked of a new fit, so that nothing is remembered."""
    data, nulls, rounds = npiv(MILLION), ("linear", "increasing", "exogeneity"), []
    fit = partial(nk.fit_arrays, **data, rng=0, progress=False)
    three = design("instruments/three").sample(MILLION, np.random.default_rng(0))
    jobs = {
        "On one core": data | {"jobs": 1},
        "The control function": data | {"method": "control_function"},
        "Three instruments": {"formula": "y ~ x | w1 + w2 + w3", "data": three},
    }
    for _ in range(3):
        asked = [seconds(partial(fit().test, null)) for null in nulls]
        rounds.append(
            [*(seconds(partial(whole_job, job)) for job in (data, *jobs.values())), *asked]
        )
    base, *times = np.median(rounds, axis=0)
    table("IV, n = 1,000,000", "Time", "Ratio to the plain fit")
    row("The plain fit", f"{base:.2f} s", "")
    for label, elapsed in zip([*jobs, *(f'`test("{k}")`' for k in nulls)], times, strict=True):
        row(label, f"{elapsed:.2f} s", f"{elapsed / base:.1f}")

    table("Other sieves, n = 200,000", "Time", "Memory")
    for name in list(MODELS)[-3:]:
        elapsed, memory = measure(name, 200_000)
        row(name, f"{elapsed:.2f} s", f"{memory:.0f} MB")


def checks():
    table("n = 1,000,000", "`bend_controls=False`", "By default", "Ratio (at most 1.25)")
    rng, data = np.random.default_rng(1), npiv(MILLION)
    controls = {f"z{j}": rng.normal(size=MILLION) for j in range(20)}
    plain = {"formula": "y ~ x | w", "data": data | controls}
    bent = plain | {"data": data | controls | {"y": data["y"] + 0.1 * controls["z0"] ** 2}}
    for label, model, rounds in (
        ("No controls", plain, 15),
        ("20 controls", plain | {"controls": list(controls)}, 9),
        ("20 controls, in a panel", panel(MILLION), 5),
        ("20 controls, of which one bends", bent | {"controls": list(controls)}, 3),
    ):
        jobs = [partial(whole_job, model | {"bend_controls": own}) for own in (False, None)]
        without, checked = np.median([list(map(seconds, jobs)) for _ in range(rounds)], axis=0)
        row(label, f"{without:.2f} s", f"{checked:.2f} s", f"{checked / without:.2f}")

    table("n = 10,000", "`sensitivity()` with its breakdown (under 5 s)")
    data = strong(10_000)
    for name, own in (
        ("Line", {"method": "linear"}),
        ("Lepski", {}),
        ("`bayes`", {"selection": "bayes"}),
        ("Control function", {"method": "control_function"}),
    ):
        result = nk.fit_arrays(**data, **own, rng=0, progress=False)
        row(name, f"{seconds(lambda result=result: result.sensitivity().breakdown, 3):.1f} s")


def growth():
    table("Ten times the rows", "1,000,000", "10,000,000", "Ratio (at most 13)", "Memory")
    for name in list(MODELS)[1:-3]:
        (small, _), (large, memory) = (measure(name, k * MILLION) for k in (1, 10))
        row(name, f"{small:.2f} s", f"{large:.1f} s", f"{large / small:.1f}", f"{memory:,.0f} MB")


def limits():
    def plain(n=20_000, formula="y ~ x | w", **options):
        return {"formula": formula, "data": strong(n), **options}

    def attempt(arguments):
        with contextlib.suppress(nk.NpivError):
            return nk.fit(**arguments, rng=0, progress=False)

    def grid(count):
        return plain(grid=np.linspace(0.1, 0.9, count))

    table("Limit", "A fit at it", "A refusal past it")
    for label, most, past, arguments in (
        ("`dim`", 2100, 2101, lambda k: plain(100_000, "y ~ x", dim=k)),
        ("`instrument_dim`", 5000, 5001, lambda k: plain(100_000, dim=5, instrument_dim=k)),
        ("Controls", 1000, 2400, lambda k: real_size.many_controls(5000, k)),
        ("Judges", 1000, 20_000, lambda k: real_size.judges(100_000, k)),
        ("Variables", 2500, 6000, lambda k: real_size.many_instruments(10_000, k - 2)),
        ("`draws`", 100_000, 100_001, lambda k: plain(draws=k)),
        ("Points in `grid`", 100_000, 100_001, grid),
        ("Conley's cutoff in km", 100, 900, lambda k: real_size.places(100_000, k)),
    ):
        cells = []
        for size in (most, past):
            given, start = arguments(size), time.perf_counter()
            assert (attempt(given) is None) == (size == past), (label, size)
            cells.append(f"{size:,}: {time.perf_counter() - start:.1f} s")
        row(label, *cells)


def dose():
    from moderndid import cont_did, load_fracking
    from pyfixest import feols

    def compare(label, theirs, ours, rounds, repeats):
        theirs(), whole_job(ours)  # both compile and import on first use
        job = partial(whole_job, ours)
        slow, fast = np.median([(seconds(theirs), seconds(job, repeats)) for _ in range(rounds)], 0)
        row(label, f"{slow:.3f} s", f"{fast:.3f} s", f"{slow / fast:.1f}")

    table("Dose-response", "Peer", "npivkit", "Times faster")
    data = load_fracking()
    theirs = partial(
        cont_did, data, yname="y", tname="t", idname="i", gname="G", dname="d", cband=True
    )
    ours = {"formula": "y ~ d", "data": data, "unit": "i", "time": "t", "start": "G"}
    compare("Fracking, against moderndid's `cont_did`", theirs, ours, 9, 9)
    ours = doses(4 * MILLION)
    theirs = partial(feols, "y ~ d | i + t", ours["data"], vcov={"CRV1": "i"})
    compare("400,000 units in 10 periods, against pyfixest's two-way effects", theirs, ours, 5, 1)

    table("Units, in 10 periods", "Time", "Input", "Memory beyond it")
    for n in (400_000, 4 * MILLION, 40 * MILLION):
        elapsed, memory = measure("dose", n)
        row(f"{n // 10:,}", f"{elapsed:.2f} s", f"{32 * n / MILLION:,.0f} MB", f"{memory:,.0f} MB")


def dask(parts=160, rows=MILLION, limit_mb=600):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": limit_mb * MILLION}
    with tempfile.TemporaryDirectory() as folder:
        for part in range(parts):
            pd.DataFrame(npiv(rows, part)).to_parquet(Path(folder, f"{part}.parquet"))
        on_disk = sum(path.stat().st_size for path in Path(folder).iterdir()) / MILLION
        local = LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)
        with local as cluster, Client(cluster) as client:
            workers, frame = set(client.nthreads()), dd.read_parquet(folder)
            elapsed = seconds(lambda: nk.fit("y ~ x | w", frame, rng=0, progress=False).bands())
            restarts = len(set(client.nthreads()) - workers)
    table("Rows", "Parquet", "Workers' memory limit", "Time", "Workers restarted")
    sizes = f"{parts * rows:,}", f"{on_disk:,.0f} MB", f"2 x {limit_mb} MB"
    row(*sizes, f"{elapsed:.0f} s", str(restarts))


if __name__ == "__main__":
    every = (moderndid, peers, dose, studies, summary, growth, costs, checks, limits, dask)
    parts = {part.__name__: part for part in every}
    warnings.simplefilter("ignore", nk.NpivWarning)
    for name in sys.argv[1:] or parts:
        parts[name]()
