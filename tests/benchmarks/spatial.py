"""The coverage of bands on spatially correlated data, and the cost of Conley's variance.

python tests/benchmarks/spatial.py [--reps 500] [coverage] [memory]

Prints Markdown tables for docs/validation.md and docs/performance.md.
"""

import argparse
import resource
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from scipy.ndimage import gaussian_filter

import npivkit as nk

KM_IN_A_DEGREE = 111.19
SIDE, CELL, SMOOTHING = 4000, 10, 25  # kilometres; correlation falls to 0.02 at 100
FITS = {
    "`lepski`": {},
    "`bayes`": {"selection": "bayes"},
    "`dim=4`": {"dim": 4},
    "control function": {"method": "control_function"},
}


def curve(x):
    return x**2 - x / 2


def draw(rng, n):
    """Places on a square at the equator. W, V and the error are 90% a smooth field each."""
    km = rng.uniform(0, SIDE, (2, n))
    noise = rng.normal(size=(3, SIDE // CELL, SIDE // CELL))
    fields = gaussian_filter(noise, (0, SMOOTHING / CELL, SMOOTHING / CELL), mode="wrap")
    shared = fields[:, *(km // CELL).astype(int)] / fields.std()
    w, v, e = np.sqrt(0.9) * shared + np.sqrt(0.1) * rng.normal(size=(3, n))
    x = special.ndtr(0.8 * w + 0.6 * v)
    lat, lon = (km - SIDE / 2) / KM_IN_A_DEGREE
    return {"y": curve(x) + 0.5 * v + e, "x": x, "w": special.ndtr(w), "lat": lat, "lon": lon}


def covers(seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    rng = np.random.default_rng(seed)
    data, found = draw(rng, 10_000), []
    kinds = ["HC0", nk.Conley("lat", "lon", 250), nk.Conley("lat", "lon", 125, "uniform")]
    for options in FITS.values():
        bands = [nk.fit("y ~ x | w", data, vcov=v, rng=rng, **options).band() for v in kinds]
        found.append([np.all((b.lower <= curve(b.x)) & (curve(b.x) <= b.upper)) for b in bands])
    return found


def coverage(reps):
    seeds = np.random.SeedSequence(0).spawn(reps)
    shares = np.mean(Parallel(-1)(map(delayed(covers), seeds)), axis=0)
    print("\n| Fit | HC0 | Bartlett, 250 km | Uniform, 125 km |\n| --- | --- | --- | --- |")
    for label, own in zip(FITS, shares, strict=True):
        print(f"| {label} | {' | '.join(f'{share:.3f}' for share in own)} |")


def memory(_):
    """The peak is the whole process's so far, so the smaller job goes first."""
    data = draw(np.random.default_rng(0), 100_000)
    print("\n| 100,000 places | Neighbours | Time | Peak memory |\n| --- | --- | --- | --- |")
    for label, formula in (("IV", "y ~ x | w"), ("Regression", "y ~ x")):
        start = time.perf_counter()
        result = nk.fit(formula, data, vcov=nk.Conley("lat", "lon", 101), rng=0, progress=False)
        result.bands()
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        cells = f"{result._fit.sample.places.neighbours:.0f}", f"{seconds:.1f} s"
        print(f"| {label} | {' | '.join(cells)} | {peak.ru_maxrss / 1000:.0f} MB |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("parts", nargs="*", default=["memory", "coverage"])
    arguments = parser.parse_args()
    for name in arguments.parts:
        {"coverage": coverage, "memory": memory}[name](arguments.reps)
