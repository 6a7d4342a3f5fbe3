"""The coverage of bands on spatially correlated data.

python tests/benchmarks/spatial.py [--reps 300]

Prints Markdown tables for docs/validation.md.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from scipy.ndimage import gaussian_filter

import npivkit as nk

KM_IN_A_DEGREE = 111.19
SIDE, CELL = 4000, 10  # kilometres
REACHES = (100, 200)  # at which the correlation falls to 0.02
FITS = {
    "`lepski`": {},
    "`bayes`": {"selection": "bayes"},
    "`dim=4`": {"dim": 4},
    "control function": {"method": "control_function"},
}


def curve(x):
    return x**2 - x / 2


def draw(rng, n, reach=100):
    """Places on a square at the equator. W, V and the error are 90% a smooth field each."""
    km = rng.uniform(0, SIDE, (2, n))
    noise = rng.normal(size=(3, SIDE // CELL, SIDE // CELL))
    fields = gaussian_filter(noise, (0, reach / 4 / CELL, reach / 4 / CELL), mode="wrap")
    shared = fields[:, *(km // CELL).astype(int)] / fields.std()
    w, v, e = np.sqrt(0.9) * shared + np.sqrt(0.1) * rng.normal(size=(3, n))
    x = special.ndtr(0.8 * w + 0.6 * v)
    lat, lon = (km - SIDE / 2) / KM_IN_A_DEGREE
    return {"y": curve(x) + 0.5 * v + e, "x": x, "w": special.ndtr(w), "lat": lat, "lon": lon}


def covers(seed, reach):
    warnings.simplefilter("ignore", nk.NpivWarning)
    rng = np.random.default_rng(seed)
    data, found = draw(rng, 10_000, reach), []
    bartlett, uniform = (2.5 * reach,), (1.25 * reach, "uniform")
    kinds = ["HC0", nk.Conley("lat", "lon", *bartlett), nk.Conley("lat", "lon", *uniform)]
    for options in FITS.values():
        bands = [nk.fit("y ~ x | w", data, vcov=v, rng=rng, **options).band() for v in kinds]
        found.append([np.all((b.lower <= curve(b.x)) & (curve(b.x) <= b.upper)) for b in bands])
    return found


def coverage(reps):
    seeds = np.random.SeedSequence(0).spawn(reps)
    runs = [Parallel(-1)(delayed(covers)(seed, reach) for seed in seeds) for reach in REACHES]
    print("\n| Curve covered (100 / 200 km) | HC0 | Bartlett | Uniform |\n" + "| --- " * 4 + "|")
    for label, own in zip(FITS, np.mean(runs, axis=1).transpose(1, 2, 0), strict=True):
        print(f"| {label} | {' | '.join(f'{near:.3f} / {far:.3f}' for near, far in own)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--reps", type=int, default=300)
    coverage(parser.parse_args().reps)
