"""How often tests and intervals reject the truth at 5%, where features combine.

python tests/benchmarks/calibration.py [WORD ...] [--reps 400] [--questions NAME ...]

The cells cover every pair of the settings in FACTORS that can go together. It prints a Markdown row
for each question in each cell, and then the worst. WORD keeps the cells whose row contains it.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from scipy.signal import lfilter

import npivkit as nk

ROWS, LIMIT, NEAR = 2000, 0.09, 0.08
RATES = ["rejects", "rejects with no warning", "warned or refused", "refused"]
FACTORS = {
    "vcov": ["HC0", "HC1", "HC2", "HC3", "HAC"],
    "clusters": ["none", "25", "100", "25 x 25", "100 x 100"],
    "effects": ["none", "2", "20"],  # rows in each
    "placed": ["across", "within"],  # the clusters or periods
    "tests after": ["joint", "two_step"],  # intervals always follow a joint fit
    "weights": ["no", "yes"],
    "regressors": ["one", "additive", "tensor"],
    "flexibility": ["fixed", "lepski", "bayes"],
}
FORMULAS = {
    "one": "y ~ x | w",
    "additive": "y ~ s(x) + s(x2) | s(w) + s(w2)",
    "tensor": "y ~ x + x2 | w + x2",
}
SHAPES = ["constant", "linear", "quadratic", "increasing", "decreasing", "convex", "concave"]


def misses(effect, truth):
    return not effect.lower <= truth <= effect.upper


def rejects(null):
    return lambda result: result.test(null).pvalue < 0.05


# For each question: the fit that it is put to, and whether the answer rejects the truth.
QUESTIONS = {null: ("tested", rejects(null)) for null in [*SHAPES, "overidentification"]} | {
    "exogeneity": ("exogenous", rejects("exogeneity")),
    "linear term": ("joint", lambda r: misses(r.linear.loc["z"], 0.5)),
    "average slope": ("joint", lambda r: misses(r.average_derivative(), 0)),
    "population slope": ("joint", lambda r: misses(r.average_derivative(population=True), 0)),
    "difference": ("groups", lambda g: not g.difference(0, 1).admits("zero")),
    "difference of slopes": ("groups", lambda g: not g.difference(0, 1, deriv=1).admits("zero")),
}


def is_possible(cell):
    """HAC takes no clusters, and two-way clusters take no leverage correction."""
    if cell["effects"] == "none" and "two_step" in cell.values():
        return False
    if cell["effects"] == "none" and cell["placed"] == "within":
        return False
    if cell["vcov"] == "HAC":
        return cell["clusters"] == "none"
    return "x" not in cell["clusters"] or cell["vcov"] in ("HC0", "HC1")


def is_slow(cell):
    """The leverage of 1,000 effects that cut across clusters. Every pair meets without it."""
    is_clustered = cell["clusters"] != "none" and cell["vcov"] in ("HC2", "HC3")
    return is_clustered and (cell["effects"], cell["placed"]) == ("2", "across")


def cells():
    """Greedily, a few cells in which every possible pair of settings meets."""
    every = [dict(zip(FACTORS, v, strict=True)) for v in itertools.product(*FACTORS.values())]
    usable = [cell for cell in every if is_possible(cell) and not is_slow(cell)]
    pairs = [(cell, set(itertools.combinations(cell.items(), 2))) for cell in usable]
    left = set.union(*(own for _, own in pairs))
    while left:
        cell, own = max(pairs, key=lambda entry: len(entry[1] & left))
        left -= own
        yield cell


def draw_sample(cell, rng):
    """Y is flat in x, so every null on its form or shape holds, at the edge of its set.

    X is exogenous, as the test of exogeneity needs, in `y`; in `y_iv` it is not. A quarter of the
    variance of each normal is shared within clusters, or over time. Both groups have one curve.
    """
    row = np.arange(ROWS)
    counts = [int(count) for count in cell["clusters"].split(" x ") if count != "none"]
    ways = [row * counts[0] // ROWS, rng.integers(counts[-1], size=ROWS)] if counts else []
    ways, period = ways[: len(counts)], row // 4

    def normal():
        shared = [rng.normal(size=count)[way] for count, way in zip(counts, ways, strict=True)]
        if cell["vcov"] == "HAC":
            shared = [lfilter([np.sqrt(0.75)], [1, -0.5], rng.normal(size=ROWS // 4))[period]]
        if not shared:
            return rng.normal(size=ROWS)
        return (np.sqrt(3) * rng.normal(size=ROWS) + sum(shared) / np.sqrt(len(shared))) / 2

    a, b, v, v2, e, z = (normal() for _ in range(6))
    a2 = 0.6 * a + 0.8 * b
    data = pd.DataFrame({"w": special.ndtr(a), "w2": special.ndtr(a2), "z": z + a / 2, "t": period})
    data["x"], data["x2"] = special.ndtr(0.9 * a + 0.436 * v), special.ndtr(0.9 * a2 + 0.436 * v2)
    data["mass"], mean = rng.uniform(0.2, 1.8, ROWS), data.z / 2
    if cell["regressors"] != "one":
        mean += np.sin(4 * data.x2)
    options = {"controls": "z", "vcov": nk.HAC("t") if cell["vcov"] == "HAC" else cell["vcov"]}
    options |= {"cluster": ways or None, "weights": "mass" if cell["weights"] == "yes" else None}
    data["group"] = rng.integers(2, size=ROWS)
    if cell["effects"] != "none":
        size = cell["effects"]
        order = row if cell["placed"] == "within" else rng.permutation(ROWS)
        data["firm"] = order // int(size)
        data["group"] = data.firm % 2 if size == "2" else order % 2
        mean += rng.normal(size=ROWS)[data.firm] / 2
        options |= {"absorb": "firm"}
    noise = (0.5 + data.w) / 2
    data["y"], data["y_iv"] = mean + noise * e, mean + noise * (0.8 * e + 0.6 * v)

    if cell["flexibility"] == "fixed":
        options["dim"] = (4, 5) if cell["regressors"] == "tensor" else 5
    else:
        options["selection"] = cell["flexibility"]
    return data, options


def heard(call):
    """What a call gives, or None if it is refused; and whether it warned or was refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), any(issubclass(w.category, nk.NpivWarning) for w in caught)
        except nk.NpivError:
            return None, True


def replicate(cell, names, seed):
    """For each question: whether it rejected the truth, drew any word, and was refused."""
    data, options = draw_sample(cell, np.random.default_rng(seed))
    options |= {"rng": int(seed.generate_state(1)[0]), "draws": 500, "jobs": 1}
    exogenous, method = FORMULAS[cell["regressors"]], cell["tests after"]
    endogenous = exogenous.replace("y ~", "y_iv ~")
    makers = {
        "joint": lambda: nk.fit(endogenous, data, **options),
        "tested": lambda: nk.fit(endogenous, data, absorb_method=method, **options),
        "exogenous": lambda: nk.fit(exogenous, data, absorb_method=method, **options),
        "groups": lambda: nk.fit_groups(endogenous, data, "group", **options),
    }
    fits = {source: heard(makers[source]) for source in {QUESTIONS[name][0] for name in names}}
    found = {}
    for name in names:
        source, question = QUESTIONS[name]
        fit, fit_said = fits[source]
        rejected, said = heard(partial(question, fit)) if fit else (None, True)
        found[name] = bool(rejected), fit_said or said, rejected is None
    return found


def measure(cell, names, seeds, reps):
    """For each question: its samples, and its rates in the order of `RATES`.

    Among hundreds of rates, some pass the limit by chance. So any that comes near it is measured
    on four times as many samples again, and they are pooled.
    """

    def run(names, count):
        jobs = (delayed(replicate)(cell, names, seed) for seed in seeds.spawn(count))
        for record in Parallel(-1)(jobs):
            for name, (rejected, said, refused) in record.items():
                outcomes[name].append([rejected, rejected and not said, said, refused])

    outcomes = {name: [] for name in names}
    run(names, reps)
    if near := [name for name in outcomes if np.mean(outcomes[name], axis=0)[1] > NEAR]:
        run(near, 4 * reps)
    return {name: (len(found), np.mean(found, axis=0)) for name, found in outcomes.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=list(QUESTIONS))
    parser.add_argument("words", nargs="*", default=[""])
    arguments = parser.parse_args()
    header = [*FACTORS, "question", "samples", *RATES]
    print(f"| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    lines = []
    for number, cell in enumerate(cells()):
        label = " | ".join(cell.values())
        if any(word in label for word in arguments.words):
            found = measure(
                cell, arguments.questions, np.random.SeedSequence(number), arguments.reps
            )
            for name, (count, rates) in found.items():
                shares = " | ".join(f"{rate:.3f}" for rate in rates)
                lines.append((rates, f"| {label} | {name} | {count:,} | {shares} |"))
                print(lines[-1][1], flush=True)
    for j, name in enumerate(RATES[:2]):
        over = sum(rates[j] > LIMIT for rates, _ in lines)
        print(
            f"\n{name.capitalize()}: {over} of {len(lines)} rates are above {LIMIT:.0%}. The worst:"
        )
        print(*(line for _, line in sorted(lines, key=lambda x, j=j: -x[0][j])[:8]), sep="\n")


if __name__ == "__main__":
    main()
