"""Time the whole job: choose J, then form the bands for the curve and its derivative.

pip install ".[bench]"  # moderndid needs Python 3.12
python tests/benchmarks/speed.py [peer] [scale] [models] [dask]

Prints the Markdown tables of docs/performance.md. Every ratio comes from one run.
"""

import multiprocessing
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil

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
    return nk.fit_arrays(**arguments, draws=1000, rng=0, progress=False).bands()


def npiv(n, seed=0):
    """Drawn in pieces, so that no large temporary raises the memory baseline."""
    rng, arrays = np.random.default_rng(seed), {name: np.empty(n) for name in "yxw"}
    for start in range(0, n, 10**5):
        for name, values in design("npiv").sample(min(10**5, n - start), rng).items():
            arrays[name][start : start + len(values)] = values
    return arrays


def model(name, n):
    if name == "regression, 10,000 clusters":
        return model("regression", n) | {"cluster": model("10,000 clusters", n)["cluster"]}
    rng, plain = np.random.default_rng(1), npiv(n)
    if name in ("additive, 3 components", "2-D tensor"):
        parts = [npiv(n, seed) for seed in range(3 if "additive" in name else 2)]
        stacked = {key: np.column_stack([part[key] for part in parts]) for key in "xw"}
        basis = "additive" if "additive" in name else "tensor"
        return {"y": sum(part["y"] for part in parts), **stacked, "basis": basis}
    if name == "regression":
        return design("regression").sample(n, rng)
    extras = {
        "plain": dict,
        "10 controls": lambda: {"controls": rng.normal(size=(n, 10))},
        "10,000 clusters": lambda: {"cluster": rng.integers(10_000, size=n)},
        "two sets of 1,000 effects": lambda: {"absorb": rng.integers(1000, size=(n, 2))},
        "CDV": lambda: {"basis": "cdv"},
    }
    return plain | extras[name]()


def measure_here(name, n, repeats):
    whole_job(model(name, 2000))
    arguments, process, done = model(name, n), psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    elapsed = seconds(partial(whole_job, arguments), repeats)
    done.set()
    return elapsed, (max(sizes) - sizes[0]) / MILLION


def measure(name, n, repeats=3):
    """Seconds, and peak megabytes beyond the input, in a process of its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure_here, name, n, repeats).result()


def table(*header):
    print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def peer():
    import moderndid

    table("n = 10,000", "moderndid", "npivkit", "Ratio", "Target", "Same J")
    grid = np.linspace(0.01, 0.99, 100)
    for name, target in (("npiv", 100), ("regression", 150)):
        data = design(name).sample(10_000, np.random.default_rng(0))
        ours = {**data, "basis": nk.basis("bspline", knots="uniform"), "grid": grid}
        theirs = {"y": data["y"], "x": data["x"][:, None], "w": data.get("w", data["x"])[:, None]}
        theirs |= {"x_eval": grid[:, None], "x_grid": grid[:, None], "knots": "uniform"}
        their_job = partial(moderndid.npiv, **theirs, biters=1000, seed=0)
        is_same = their_job().j_x_segments + 3 == nk.fit_arrays(**ours, rng=0).dim
        # Turn about, so that a machine whose speed drifts treats both alike.
        rounds = [(seconds(their_job), seconds(partial(whole_job, ours), 15)) for _ in range(5)]
        slow, fast = map(median, zip(*rounds, strict=True))
        times = f"{slow:.1f} s", f"{1000 * fast:.0f} ms", f"{slow / fast:.0f}"
        row(f"`{name}`", *times, f"at least {target}", "yes" if is_same else "no")


def scale():
    from linearmodels.iv import IV2SLS

    y, x, w = npiv(MILLION).values()
    linear = seconds(lambda: IV2SLS(y, np.ones(MILLION), x, w).fit(cov_type="robust"), 3)
    (small, small_memory), (large, large_memory) = (measure("plain", k * MILLION) for k in (1, 10))
    table("NPIV design, defaults", "Time", "Memory", "Ratio", "Target")
    row("Linear IV2SLS in linearmodels, n = 1,000,000", f"{linear:.2f} s", "", "", "")
    ratio = f"{small / linear:.2f} of IV2SLS"
    row("n = 1,000,000", f"{small:.2f} s", f"{small_memory:.0f} MB", ratio, "at most 1")
    ratio = f"{large / small:.1f} times the million"
    row("n = 10,000,000", f"{large:.1f} s", f"{large_memory:.0f} MB", ratio, "at most 13; 750 MB")


def models():
    table("n = 1,000,000", "Time", "Memory", "Ratio to plain (target: at most 10)")
    plain = None
    for name in ("plain", "10 controls", "additive, 3 components", "10,000 clusters"):
        elapsed, memory = measure(name, MILLION)
        plain = plain or elapsed
        row(name, f"{elapsed:.2f} s", f"{memory:.0f} MB", f"{elapsed / plain:.1f}")
    table("Slow case, n = 1,000,000", "Time", "Memory")
    name = "regression, 10,000 clusters"
    elapsed, memory = measure(name, MILLION, 1)
    row(name, f"{elapsed:.1f} s", f"{memory:.0f} MB")
    table("Growth with n", "n", "At n", "At 2n", "At 4n")
    sizes = {"two sets of 1,000 effects": MILLION, "2-D tensor": 10**5, "CDV": 10**5}
    for name, n in (sizes | {"regression": MILLION}).items():
        cells = ["{:.2f} s, {:.0f} MB".format(*measure(name, k * n, 1)) for k in (1, 2, 4)]
        row(name, f"{n:,}", *cells)


def dask(parts=160, rows=MILLION, limit_mb=600):
    import dask.dataframe as dd
    import pandas as pd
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
    parts = {part.__name__: part for part in (peer, scale, models, dask)}
    for name in sys.argv[1:] or parts:
        parts[name]()
