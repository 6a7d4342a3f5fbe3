"""The size and power of the tests, and the coverage of differences, welfare and averages.

python tests/benchmarks/inference.py [--reps 1000] [NAME ...]

Prints Markdown tables for docs/validation.md. NAME keeps the cases whose label contains it.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import special

import npivkit as nk
from npivkit.questions import linearity

RULES = ("lepski", "bayes")


def normals(rng, n, clusters):
    """Three columns. With clusters, half the variance of each is shared within them."""
    groups = np.arange(n) % (clusters or n)
    own, shared = rng.normal(size=(3, n)), rng.normal(size=(3, clusters or n))[:, groups]
    return (own + shared) / np.sqrt(2), groups if clusters else None


def rejects(nulls, curve, rng, clusters=None, n=2000, endogeneity=0.3, **options):
    """X and W are uniform, their normal indexes have correlation 0.7, and U has variance one."""
    (w, v, e), groups = normals(rng, n, clusters)
    share = endogeneity / np.sqrt(0.51)
    x = special.ndtr(0.7 * w + np.sqrt(0.51) * v)
    y = curve(x) + share * v + np.sqrt(1 - share**2) * e
    result = nk.fit_arrays(y, x, special.ndtr(w), cluster=groups, rng=rng, **options)
    return {null: result.test(null).pvalue < 0.05 for null in nulls}


def sizes(rng, clusters):
    """Nulls at the edge of their sets, and one whose curve no small sieve fits."""
    test = partial(rejects, rng=rng, clusters=clusters, dim=4, draws=2)
    return (
        test(["constant", "increasing", "decreasing"], np.zeros_like)
        | test(["linear", "convex", "concave"], lambda x: -x / 5)
        | test(["quadratic"], np.square)
        | {
            "increasing, steep then flat": test(["increasing"], lambda x: -30 * np.exp(-8 * x))[
                "increasing"
            ]
        }
        | rejects(["exogeneity"], lambda x: np.sin(3 * x), rng, clusters, 1000, endogeneity=0)
        | rejects(["overidentification"], lambda x: np.sin(3 * x), rng, clusters)
    )


def powers(rng):
    share = 0.15 * np.sqrt(0.51)
    return (
        rejects(["decreasing"], lambda x: x**2 - x / 5, rng, dim=4, draws=2)
        | rejects(["linear"], lambda x: 2 * x**2 - x / 5, rng, dim=4, draws=2)
        | rejects(["exogeneity"], lambda x: np.sin(3 * x), rng, None, 1000, share, dim=7, draws=2)
    )


def brief(rng, curve):
    """The summary's test on its fewest sieves, as in a very large sample, and the whole test."""
    linearity.BUDGET = 0
    (w, v, e), _ = normals(rng, 5000, None)
    x, w = special.ndtr(0.9 * w + np.sqrt(0.19) * v), special.ndtr(w)
    fits = {
        "IV": nk.fit_arrays(curve(x) + 0.6 * v + 0.8 * e, x, w, rng=rng),
        "regression": nk.fit_arrays(curve(x) + e, x, rng=rng),
        "`bayes` regression": nk.fit_arrays(curve(x) + e, x, selection="bayes", rng=rng),
    }
    found = {name: fit._linearity.rejects(0.05) for name, fit in fits.items()}
    return found | {
        f"{k}, whole": fits[k].test("linear").pvalue < 0.05 for k in ("IV", "regression")
    }


def covers(band, truth):
    return bool(np.all((band.lower <= truth) & (truth <= band.upper)))


def differences(rng, clusters, rule):
    (w, v, e), groups = normals(rng, 3000, clusters)
    x, g = special.ndtr(0.8 * w + 0.6 * v), rng.integers(2, size=3000)
    data = {"y": np.sin(3 * x) + g * x**2 + 0.3 * v + 0.4 * e, "x": x, "w": special.ndtr(w)}
    fits = nk.fit_groups("y ~ x | w", data, g, cluster=groups, selection=rule, rng=rng)
    curve, slope = (fits.difference(0, 1, deriv=deriv) for deriv in (0, 1))
    return {"curves": covers(curve, curve.x**2), "slopes": covers(slope, 2 * slope.x)}


def welfare(rng, rule):
    """Demand is 2 p^-0.7 y^0.4, fitted in levels as a tensor product. The price is endogenous."""
    (w, v, e), _ = normals(rng, 2000, None)
    price, income = 1 + special.ndtr(0.8 * w + 0.6 * v), rng.uniform(7, 23, 2000)
    data = {"q": 2 * price**-0.7 * income**0.4 + 0.3 * v + 0.4 * e, "p": price, "y": income}
    result = nk.fit("q ~ p + y | w + y", data | {"w": special.ndtr(w)}, selection=rule, rng=rng)
    old = np.linspace(1.2, 1.75, 12)
    found = result.welfare("p", old, 1.8, income="y", at={"y": 15})
    surplus = 15 - (15**0.6 - 0.6 * 2 * (1.8**0.3 - old**0.3) / 0.3) ** (1 / 0.6)
    loss = surplus - (1.8 - old) * 2 * 1.8**-0.7 * 15**0.4
    return {"surplus": covers(found.surplus, surplus), "loss": covers(found.deadweight_loss, loss)}


def averages(rng, rule):
    """The slope is 8x, whose mean over the population is 4."""
    (w, v, e), _ = normals(rng, 1000, None)
    x = special.ndtr(0.8 * w + 0.6 * v)
    y = 4 * x**2 + 0.15 * v + 0.2 * e
    result = nk.fit_arrays(y, x, special.ndtr(w), selection=rule, rng=rng)
    found = {f"population={on}": result.average_derivative(population=on) for on in (False, True)}
    return {name: covers(effect, 4) for name, effect in found.items()}


TABLES = {
    "Rejections by the brief test": {
        "brief, a line": partial(brief, curve=lambda x: x),
        "brief, 0.6 x²": partial(brief, curve=lambda x: 0.6 * x**2),
        "brief, 0.1 cos 8πx": partial(brief, curve=lambda x: 0.1 * np.cos(8 * np.pi * x)),
    },
    "Rejections of a true null": {
        "size, independent rows": partial(sizes, clusters=None),
        "size, 100 clusters": partial(sizes, clusters=100),
    },
    "Rejections of a false null": {"power": powers},
    "Coverage of a difference": {
        f"difference, {name}, {rule}": partial(differences, clusters=clusters, rule=rule)
        for name, clusters in (("independent rows", None), ("100 clusters across groups", 100))
        for rule in RULES
    },
    "Coverage of welfare": {f"welfare, {rule}": partial(welfare, rule=rule) for rule in RULES},
    "Coverage of the mean slope": {f"average, {r}": partial(averages, rule=r) for r in RULES},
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
            if label == wanted[0]:
                print(
                    f"\n| {title} | {' | '.join(records[0])} |\n{'| --- ' * (len(records[0]) + 1)}|"
                )
            shares = (f"{np.mean([record[key] for record in records]):.3f}" for key in records[0])
            print(f"| {label.partition(', ')[2] or label} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
