"""Coverage outside the paper's designs: other sieves, clusters, and default settings.

python tests/benchmarks/band_coverage.py [--reps 1000] [NAME ...]

Prints the Markdown tables of docs/validation.md. NAME keeps the cases whose label contains it.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import npivkit as nk

N = 2000


def first_stage(rng, count=1):
    """Normal instruments and regressors with correlation 0.8, and an endogenous error."""
    w, v = rng.normal(size=(2, count, N))
    error = v.sum(axis=0) / np.sqrt(count) * 0.6 + 0.8 * rng.normal(size=N)
    return w, 0.8 * w + 0.6 * v, 0.5 * error


def judge(result, truth, slope, term=None):
    record = {"J": result.dim}
    for name, deriv, function in (("curve", 0, truth), ("derivative", 1, slope)):
        band = result.band(deriv=deriv, term=term)
        values = function(band.x)
        record[name] = np.all((band.lower <= values) & (values <= band.upper))
        record.setdefault("width", np.median(band.upper - band.lower) / 2)
    return record


def wave(x):
    return np.sin(3 * x)


def wave_slope(x):
    return 3 * np.cos(3 * x)


def wavelets(rng):
    (w,), (x,), u = first_stage(rng)
    return judge(
        nk.fit_arrays(
            wave(stats.norm.cdf(x)) + u, stats.norm.cdf(x), stats.norm.cdf(w), basis="cdv", rng=rng
        ),
        wave,
        wave_slope,
    )


def tensor(rng):
    w, x, u = first_stage(rng, 2)

    def truth(p):
        return wave(p[:, 0]) * (1 + p[:, 1] ** 2) / 2

    result = nk.fit_arrays(
        truth(stats.norm.cdf(x.T)) + u, stats.norm.cdf(x.T), stats.norm.cdf(w.T), rng=rng
    )
    return judge(result, truth, lambda p: wave_slope(p[:, 0]) * (1 + p[:, 1] ** 2) / 2)


def additive(term, rng):
    w, x, u = first_stage(rng, 2)
    x, parts = stats.norm.cdf(x), [(wave, wave_slope), (np.exp, np.exp)]
    result = nk.fit_arrays(
        wave(x[0]) + np.exp(x[1]) + u, x.T, stats.norm.cdf(w.T), basis="additive", rng=rng
    )
    truth, slope = parts[term]
    return judge(result, lambda p: truth(p) - truth(x[term]).mean(), slope, term)


def partially_linear(rng):
    (w,), (x,), u = first_stage(rng)
    controls = rng.normal(size=(N, 3)) + 0.5 * w[:, None]
    y = wave(stats.norm.cdf(x)) + controls.sum(axis=1) + u
    result = nk.fit_arrays(y, stats.norm.cdf(x), stats.norm.cdf(w), controls=controls, rng=rng)
    return judge(result, lambda p: wave(p) + controls.sum(axis=1).mean(), wave_slope)


def clustered(clusters, use, rng):
    """Half the variance of the instrument and of the error is shared within a cluster."""
    groups = np.arange(N) % clusters
    w, v, e = (rng.normal(size=(3, N)) + rng.normal(size=(3, clusters))[:, groups]) / np.sqrt(2)
    x = stats.norm.cdf(0.8 * w + 0.6 * v)
    y = wave(x) + 0.5 * (0.6 * v + 0.8 * e)
    result = nk.fit_arrays(y, x, stats.norm.cdf(w), cluster=groups if use else None, rng=rng)
    return judge(result, wave, wave_slope)


MARGINS = {
    "normal": (lambda z: z, lambda x: np.sin(1.5 * x), lambda x: 1.5 * np.cos(1.5 * x)),
    "log-normal": (np.exp, np.log1p, lambda x: 1 / (1 + x)),
    "t(3)": (lambda z: stats.t.ppf(stats.norm.cdf(z), 3), np.arctan, lambda x: 1 / (1 + x**2)),
}


def defaults(margin, is_iv, rng, heavy_errors=False, rows=N, **options):
    transform, truth, slope = MARGINS[margin]
    (w,), (x,), u = first_stage(rng)
    if not is_iv:
        u = 0.5 * rng.normal(size=N)
    if heavy_errors:
        u = u / np.sqrt(rng.chisquare(3, N))
    x, w, u = transform(x[:rows]), transform(w[:rows]) if is_iv else None, u[:rows]
    return judge(nk.fit_arrays(truth(x) + u, x, w, rng=rng, **options), truth, slope)


def in_logs(rng):
    """The log-normal IV case again, fitted in log X and log W."""
    (w,), (x,), u = first_stage(rng)
    truth = partial(np.logaddexp, 0)
    return judge(nk.fit_arrays(truth(x) + u, x, w, rng=rng), truth, lambda p: 1 / (1 + np.exp(-p)))


def irrelevant(clusters, rng):
    groups = np.arange(N) % (clusters or N)
    x, w, u = rng.normal(size=(3, N)) + rng.normal(size=(3, clusters or N))[:, groups]
    options = {"cluster": groups, "weights": rng.exponential(size=N)} if clusters else {}
    notes = nk.fit_arrays(x + u, x, w, rng=rng, **options).notes
    return {"warned": any("irrelevant" in note for note in notes)}


KINDS = {False: "regression", True: "IV"}
TABLES = {
    "Default settings": {
        **{f"{m} X, {KINDS[iv]}": partial(defaults, m, iv) for m in MARGINS for iv in KINDS},
        **{
            f"normal X, t(3) errors, {KINDS[iv]}": partial(
                defaults, "normal", iv, heavy_errors=True
            )
            for iv in KINDS
        },
        "log-normal X, IV, fitted in logs": in_logs,
        **{
            f"normal X, {KINDS[iv]}, 100 rows": partial(defaults, "normal", iv, rows=100)
            for iv in KINDS
        },
    },
    "Other sieves": {
        "CDV": wavelets,
        "CDV, log-normal X": partial(defaults, "log-normal", True, basis="cdv"),
        "2-D tensor": tensor,
        "additive, first component": partial(additive, 0),
        "additive, second component": partial(additive, 1),
        "partially linear": partially_linear,
    },
    "Clusters": {
        f"{count} clusters, {'used' if use else 'ignored'}": partial(clustered, count, use)
        for count in (200, 50, 20)
        for use in (True, False)
    },
    "Pure-noise instrument": {
        "noise, independent rows": partial(irrelevant, None),
        "noise, 200 clusters, weights": partial(irrelevant, 200),
    },
}
COLUMNS = {
    "curve": ("Curve covered", lambda v: f"{np.mean(v):.3f}"),
    "derivative": ("Derivative covered", lambda v: f"{np.mean(v):.3f}"),
    "width": ("Median half-width", lambda v: f"{np.median(v):.3f}"),
    "J": ("Median J", lambda v: f"{np.median(v):g}"),
    "warned": ("Warned", lambda v: f"{np.mean(v):.3f}"),
}


def replicate(case, seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    return case(np.random.default_rng(seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    seeds = np.random.SeedSequence(0).spawn(arguments.reps)
    for title, cases in TABLES.items():
        wanted = [label for label in cases if any(name in label for name in arguments.names)]
        for label in wanted:
            records = Parallel(-1)(delayed(replicate)(cases[label], seed) for seed in seeds)
            keys = [key for key in COLUMNS if key in records[0]]
            if label == wanted[0]:
                print(f"\n| {title} | {' | '.join(COLUMNS[key][0] for key in keys)} |")
                print("| --- " * (len(keys) + 1) + "|")
            cells = [COLUMNS[key][1]([record[key] for record in records]) for key in keys]
            print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
