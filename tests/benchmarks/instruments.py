"""Several instruments, and weak ones: coverage, and whether the fit warns where it fails.

python tests/benchmarks/instruments.py [--reps 400] [WORD ...]

Prints Markdown tables for docs/validation.md. WORD keeps the cases whose label contains it.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import npivkit as nk
from npivkit.simulation import design, several

RULES = ("lepski", "bayes")


def of_several(one, rng, is_joint=False):
    formula = one.formula
    if is_joint:
        formula = f"y ~ s(x) | s({formula.partition('| ')[2].replace(' +', ',')})"
    return formula, one.sample(one.rows, rng), {}


def judges(r2, rng, count=200, rows=10_000):
    judge, (v, e) = rng.integers(count, size=rows), rng.normal(size=(2, rows))
    x = np.sqrt(r2) * rng.normal(size=count)[judge] + np.sqrt(1 - r2) * v
    data = {"y": several.truth(x) + 0.6 * v + 0.8 * e, "x": x, "judge": judge}
    return "y ~ x | C(judge)", data, {}


def clustered(rng, count=100, rows=2000):
    """Three instruments that vary only between clusters, which share half of each error."""
    group = np.arange(rows) % count
    w = rng.normal(size=(3, count))[:, group]
    v, e = (rng.normal(size=(2, rows)) + rng.normal(size=(2, count))[:, group]) / np.sqrt(2)
    x = np.sqrt(0.5 / 3) * w.sum(axis=0) + np.sqrt(0.5) * v
    data = {"y": several.truth(x) + 0.6 * v + 0.8 * e, "x": x, "w1": w[0], "w2": w[1], "w3": w[2]}
    return "y ~ x | w1 + w2 + w3", data, {"cluster": group}


def one_instrument(r2, rows):
    return partial(of_several, several.Several("normal", 1, r2, rows))


TABLES = {
    "The index": {
        **{name: partial(of_several, one) for name, one in several.DESIGNS.items()},
        "three, in 100 clusters": clustered,
        "200 judges, R² = 0.5": partial(judges, 0.5),
        "200 judges, R² = 0.05": partial(judges, 0.05),
    },
    "No index": {
        **{
            f"`s(...)`, {name}": partial(of_several, several.DESIGNS[name], is_joint=True)
            for name in ("two-small", "two-modest", "three")
        },
        **{
            f"one, R² = {r2}, n = {rows:,}": one_instrument(r2, rows)
            for r2, rows in [(0.02, 5000), (0.05, 1000), (0.1, 1000), (0.15, 1000), (0.2, 1000)]
        },
    },
}
COLUMNS = ["Curve covered", "Average slope covered", "Its bias", "Warned", "Covered or warned"]
COLUMNS += ["Median half-width"]


def replicate(case, rule, seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    rng = np.random.default_rng(seed)
    formula, data, options = case(rng)
    result = nk.fit(formula, data, selection=rule, rng=rng, jobs=1, **options)
    band, slope = result.band(), result.average_derivative()
    curve, average = several.truth(band.x), several.derivative(data["x"]).mean()
    covers, warned = slope.lower <= average <= slope.upper, warns(result)
    return (
        np.all((band.lower <= curve) & (curve <= band.upper)),
        covers,
        slope.estimate - average,
        warned,
        covers or warned,
        np.median(band.upper - band.lower) / 2,
    )


def warns(result):
    return any("first-stage" in n or "too many instruments" in n for n in result.notes)


def summarised(records):
    columns = np.array(records, float).T
    return [np.median(c) if j in (2, 5) else c.mean() for j, c in enumerate(columns)]


def paper_warns(name, rows, rule, seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    known, rng = design(name), np.random.default_rng(seed)
    options = {**known.options, "selection": rule, "rng": rng, "jobs": 1}
    return warns(nk.fit(known.formula, known.sample(rows, rng), **options))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("words", nargs="*", default=[""])
    arguments = parser.parse_args()
    seeds = np.random.SeedSequence(0).spawn(arguments.reps)

    def run(function, *before):
        return [Parallel(-1)(delayed(function)(*before, rule, s) for s in seeds) for rule in RULES]

    def is_wanted(label):
        return any(word in label for word in arguments.words)

    for title, cases in TABLES.items():
        print(f"\n| {title} (lepski / bayes) | {' | '.join(COLUMNS)} |\n{'| --- ' * 7}|")
        for label in filter(is_wanted, cases):
            pairs = zip(*map(summarised, run(replicate, cases[label])), strict=True)
            print(f"| {label} | {' | '.join(f'{a:.3f} / {b:.3f}' for a, b in pairs)} |", flush=True)

    print("\n| The paper's designs (lepski / bayes) | Warned |\n| --- | --- |")
    for name, rows in [("npiv", 1250), ("npiv", 5000), ("engel", 1250), ("trade-lognormal", 761)]:
        if is_wanted(label := f"`{name}`, n = {rows:,}"):
            shares = " / ".join(f"{np.mean(one):.3f}" for one in run(paper_warns, name, rows))
            print(f"| {label} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
