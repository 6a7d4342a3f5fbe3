"""Coverage outside the battery: other sieves, clusters, and the cases behind the safeguards.

python tests/benchmarks/band_coverage.py [--reps 300] [--rules printed lepski] [NAME ...]

Prints Markdown tables for docs/validation.md. NAME keeps the cases whose label contains it.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import special

import npivkit as nk
from npivkit.simulation import design

N = 2000
RULES = {"printed": nk.Lepski(safeguards=False), "lepski": "lepski", "bayes": "bayes"}


def first_stage(rng, count=1):
    """Normal indexes of W and X with correlation 0.8, and an endogenous error."""
    w, v = rng.normal(size=(2, count, N))
    error = v.sum(axis=0) / np.sqrt(count) * 0.6 + 0.8 * rng.normal(size=N)
    return w, 0.8 * w + 0.6 * v, 0.5 * error


def judge(result, truth, slope, term=None):
    record = {"large": result.dim >= 11}
    for name, deriv, function in (("curve", 0, truth), ("slope", 1, slope)):
        band = result.band(deriv=deriv, term=term)
        values = function(band.x)
        record[name] = np.all((band.lower <= values) & (values <= band.upper))
        record.setdefault("width", np.median(band.upper - band.lower) / 2)
    return record


def wave(x):
    return np.sin(3 * x)


def wave_slope(x):
    return 3 * np.cos(3 * x)


def tensor(is_iv, rng, **options):
    w, x, u = first_stage(rng, 2)
    x, w = special.ndtr(x.T), special.ndtr(w.T) if is_iv else None
    u = u if is_iv else 0.5 * rng.normal(size=N)

    def truth(p):
        return wave(p[:, 0]) * (1 + p[:, 1] ** 2) / 2

    result = nk.fit_arrays(truth(x) + u, x, w, rng=rng, **options)
    return judge(result, truth, lambda p: wave_slope(p[:, 0]) * (1 + p[:, 1] ** 2) / 2)


def additive(term, is_iv, rng, **options):
    w, x, u = first_stage(rng, 2)
    x, w, parts = (
        special.ndtr(x),
        special.ndtr(w.T) if is_iv else None,
        [(wave, wave_slope), (np.exp, np.exp)],
    )
    y = wave(x[0]) + np.exp(x[1]) + (u if is_iv else 0.5 * rng.normal(size=N))
    result = nk.fit_arrays(y, x.T, w, basis="additive", rng=rng, **options)
    truth, slope = parts[term]
    return judge(result, lambda p: truth(p) - truth(x[term]).mean(), slope, term)


def partially_linear(rng, **options):
    """Three controls, and effects for 100 firms and 10 years that move X and W too."""
    (w,), (x,), u = first_stage(rng)
    firm, year = rng.integers(100, size=N), rng.integers(10, size=N)
    effects = rng.normal(size=100)[firm] + rng.normal(size=10)[year]
    x, w = special.ndtr((x + effects / 3) / 1.1), special.ndtr((w + effects / 3) / 1.1)
    controls = rng.normal(size=(N, 3)) + w[:, None]
    rest = controls.sum(axis=1) + effects
    result = nk.fit_arrays(
        wave(x) + rest + u, x, w, controls=controls, absorb=[firm, year], rng=rng, **options
    )
    return judge(result, lambda p: wave(p) + rest.mean(), wave_slope)


def wavelets(name, rng, **options):
    known = design(name)
    result = nk.fit(known.formula, known.sample(N, rng), basis="cdv", rng=rng, **options)
    return judge(result, known.truth, known.derivative)


def clustered(clusters, rng, use=True, spread=0.0, **options):
    """Half the variance of the instrument and of the error is shared within a cluster."""
    groups = np.arange(N) % clusters
    if spread:
        sizes = rng.lognormal(sigma=spread, size=clusters)
        groups[clusters:] = rng.choice(clusters, N - clusters, p=sizes / sizes.sum())
    w, v, e = (rng.normal(size=(3, N)) + rng.normal(size=(3, clusters))[:, groups]) / np.sqrt(2)
    x = special.ndtr(0.8 * w + 0.6 * v)
    y = wave(x) + 0.5 * (0.6 * v + 0.8 * e)
    result = nk.fit_arrays(
        y, x, special.ndtr(w), cluster=groups if use else None, rng=rng, **options
    )
    return judge(result, wave, wave_slope)


def line(draw_x, draw_error, rng, rows=N, slope=1.0, **options):
    x = draw_x(rng, rows)
    result = nk.fit_arrays(slope * x + draw_error(rng, rows), x, rng=rng, **options)
    return judge(result, lambda p: slope * p, lambda p: np.full_like(p, slope))


def normal(rng, n, scale=1.0):
    return scale * rng.normal(size=n)


def censored(rng, n):
    return np.maximum(rng.normal(size=n), 0)


def skewed_error(rng, n):
    return np.exp(1.3 * rng.normal(size=n)) - np.exp(1.3**2 / 2)


def control_as_smooth(rng, **options):
    w, v, z = rng.uniform(size=(3, N))
    x = 0.8 * w + 0.2 * v
    data = {"y": x + z + v, "x": x, "w": w, "z": z}
    slope = nk.fit("y ~ x + z | w + z", data, rng=rng, **options).average_derivative()
    return {"average": slope.estimate, "interval": slope.lower <= 1 <= slope.upper}


def irrelevant(clusters, rng, **options):
    groups = np.arange(N) % (clusters or N)
    x, w, u = rng.normal(size=(3, N)) + rng.normal(size=(3, clusters or N))[:, groups]
    options |= {"cluster": groups, "weights": rng.exponential(size=N)} if clusters else {}
    notes = nk.fit_arrays(x + u, x, w, rng=rng, **options).notes
    return {"warned": any("irrelevant" in note for note in notes)}


TABLES = {
    "A straight line": {
        "line, X with a mass at zero": partial(line, censored, normal),
        "line, log-normal errors": partial(line, lambda rng, n: rng.random(n), skewed_error),
        "line, 100 rows": partial(line, normal, partial(normal, scale=0.5), rows=100, slope=0.5),
    },
    "Average slope": {"`y ~ x + z \\| w + z`": control_as_smooth},
    "Clusters": {
        **{f"{count} clusters": partial(clustered, count) for count in (10, 20, 50, 200)},
        "50 clusters of unequal size": partial(clustered, 50, spread=1.2),
        "50 clusters, ignored": partial(clustered, 50, use=False),
    },
    "Other models": {
        "model: 2-D tensor, IV": partial(tensor, True),
        "model: 2-D tensor, regression": partial(tensor, False),
        "model: additive IV, first component": partial(additive, 0, True),
        "model: additive IV, second component": partial(additive, 1, True),
        "model: additive regression, first component": partial(additive, 0, False),
        "model: partially linear, with effects": partially_linear,
    },
    "Wavelets": {
        "CDV, uniform X": partial(wavelets, "iv/uniform-sine"),
        "CDV, log-normal X": partial(wavelets, "iv/lognormal-log1p"),
    },
    "Pure-noise instrument": {
        "noise, independent rows": partial(irrelevant, None),
        "noise, in 200 groups, with weights": partial(irrelevant, 200),
    },
}
COLUMNS = {
    "curve": ("Curve covered", np.mean),
    "slope": ("Slope covered", np.mean),
    "width": ("Median half-width", np.median),
    "large": ("Share with J ≥ 11", np.mean),
    "average": ("Mean average slope", np.mean),
    "interval": ("Its interval covers", np.mean),
    "warned": ("Warned", np.mean),
}


def replicate(case, rule, seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    return case(np.random.default_rng(seed), selection=RULES[rule])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    seeds = np.random.SeedSequence(0).spawn(arguments.reps)
    for title, cases in TABLES.items():
        wanted = [label for label in cases if any(name in label for name in arguments.names)]
        rules = [rule for rule in arguments.rules if (rule, title) != ("bayes", "Wavelets")]
        for label in wanted if rules else []:
            runs = [
                Parallel(-1)(delayed(replicate)(cases[label], r, s) for s in seeds) for r in rules
            ]
            keys = [k for k in COLUMNS if k in runs[0][0] and (k != "large" or "line" in title)]
            if label == wanted[0]:
                header = [f"{title} ({' / '.join(rules)})", *(COLUMNS[key][0] for key in keys)]
                print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
            cells = [
                " / ".join(f"{COLUMNS[key][1]([one[key] for one in run]):.3f}" for run in runs)
                for key in keys
            ]
            print(f"| {label.removeprefix('model: ')} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
