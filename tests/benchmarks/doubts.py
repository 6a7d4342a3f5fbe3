"""Weak, invalid and leave-out instruments; and the batteries under the checks for them.

python tests/benchmarks/doubts.py [--reps 300] [PART ...]

The parts are weak, direct, leave_out, apart and batteries. It prints Markdown tables.
"""

import argparse
import itertools
import warnings

import numpy as np
from joblib import Parallel, delayed

import npivkit as nk
from npivkit.simulation import design
from npivkit.simulation.designs import BATTERY_ROWS

FITS = {
    "line": {"method": "linear"},
    "lepski": {},
    "bayes": {"selection": "bayes"},
    "control function": {"method": "control_function"},
}
CURVES = list(FITS)[1:]
NEW_NOTES = {
    "unbent-control",
    "ambiguous-bend",
    "bent-first-stage",
    "leave-out-mean",
    "inseparable-regressors",
}


def rates(function, reps, *arguments):
    """The mean of what `function(rng, *arguments)` gives, over samples of its own."""

    def once(seed):
        warnings.simplefilter("ignore", nk.NpivWarning)
        return function(np.random.default_rng([seed, *repr(arguments).encode()]), *arguments)

    return np.mean(Parallel(-1)(map(delayed(once), range(reps))), axis=0)


def table(*header):
    print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")


def row(name, *cells):
    texts = (" / ".join(f"{value:.3f}" for value in np.atleast_1d(cell)) for cell in cells)
    print(f"| {name} | {' | '.join(texts)} |", flush=True)


def covers(band, truth):
    return np.all((band.lower <= truth(band.x)) & (truth(band.x) <= band.upper))


def has(result, code):
    return any(note.code == code for note in result.notes)


def weak_sample(rng, errors, k, strength, n=1000):
    """The population's F is `strength`; errors of X and Y have a correlation of 0.8."""
    w, (v, e, z), group = rng.normal(size=(k, n)), rng.normal(size=(3, n)), np.arange(n) % 40
    inflation, options = 1.0, {}
    if errors == "unequal variances":
        v, e = np.array([v, e]) * np.sqrt(0.2 + 0.8 * w[0] ** 2)
        inflation = 1 + 1.6 / k
    elif errors != "equal variances":
        share = 1.0 if "assigned" in errors else 0.5  # of the instruments' variance
        w = np.sqrt(1 - share) * w + np.sqrt(share) * rng.normal(size=(k, 40))[:, group]
        v, e = (np.array([v, e]) + rng.normal(size=(2, 40))[:, group]) / np.sqrt(2)
        inflation, options = 1 + (n / 40 - 1) * share / 2, {"cluster": "group"}
    x = np.sqrt((strength - 1) * inflation / n) * w.sum(axis=0) + z + v
    data = {f"w{j}": own for j, own in enumerate(w)}
    formula = f"y ~ x | {' + '.join(data)}"
    data |= {"y": x + z + 0.8 * v + 0.6 * e, "x": x, "z": z, "group": group}
    line = nk.fit(formula, data, controls="z", method="linear", bend_controls=False, **options)
    slope = line.average_derivative()
    return 1 in line.anderson_rubin(), slope.lower <= 1 <= slope.upper


def weak(reps):
    table("Anderson-Rubin / the usual interval", "F = 1.2", "F = 3", "F = 10")
    kinds = ("equal variances", "unequal variances", "40 clusters", "40 clusters, assigned whole")
    for errors, k in itertools.product(kinds, (1, 4)):
        cells = [rates(weak_sample, reps, errors, k, strength) for strength in (1.2, 3, 10)]
        row(f"{errors}, {k} instrument{'s' * (k > 1)}", *cells)


def direct_sample(rng, kind, n=2000):
    """The true direct effect, 0.2, is none of the values at which the union refits."""
    w, v, e = rng.normal(size=(3, n))
    x, truth = np.exp(0.4 * w + 0.3 * v), lambda x: x
    if kind == "a sine":
        x, truth = w + v / 2, lambda x: 1.5 * np.sin(x)
    data, found = {"y": truth(x) + 0.2 * w + 0.15 * v + 0.21 * e, "x": x, "w": w}, []
    for name in FITS if kind == "a line" else CURVES:
        result = nk.fit("y ~ x | w", data, rng=0, jobs=1, **FITS[name])
        doubt = result.sensitivity((-0.05, 0.33))
        slope, average = doubt.average_derivative(), np.mean(truth(x + 1e-6) - truth(x)) / 1e-6
        holds = slope.lower <= average <= slope.upper
        found.append([covers(result.band(), truth), covers(doubt.band(), truth), holds])
    return np.transpose(found)


def direct(reps):
    table("Truth (any line / lepski / bayes / control function)", "Band", "Union", "Its slope")
    for kind in ("a line", "a sine"):
        row(kind, *rates(direct_sample, reps, kind))


def judges_sample(rng, judges, cases, kind):
    judge, n = np.repeat(np.arange(judges), cases), judges * cases
    leniency, (v, u, z) = rng.normal(size=judges) * 0.05**0.5, rng.normal(size=(3, n))
    own = leniency[judge] + v * 0.95**0.5
    x = np.round(3 * own) / 3 if kind == "X rounded" else own + z * (kind == "net of a control")
    averaged = x - z * (z @ x) / (z @ z) if kind == "net of a control" else x
    w = (np.bincount(judge, averaged)[judge] - averaged) / (cases - 1)
    if kind == "a shared shock, no leave-out":
        w = leniency[judge] + 0.02 * rng.normal(size=n)
        x = x + rng.normal(size=judges)[judge] / 2
    data, found = {"y": x + 0.7 * v + 0.7 * u, "x": x, "w": w, "z": z}, []
    for name in CURVES[:2]:
        result = nk.fit("y ~ x | w", data, controls="z", rng=0, jobs=1, **FITS[name])
        slope = result.average_derivative()
        found.append([slope.lower <= 1 <= slope.upper, has(result, "leave-out-mean")])
    return np.transpose(found)


def leave_out(reps):
    table("Judges and cases (lepski / bayes)", "Average slope covered", "`leave-out-mean`")
    sizes = [(*size, "") for size in ((30, 100), (200, 50), (1000, 20))]
    kinds = ("X rounded", "net of a control", "a shared shock, no leave-out")
    for judges, cases, kind in [*sizes, *((200, 50, kind) for kind in kinds)]:
        name = f"{judges:,} with {cases}" + (f", {kind}" if kind else "")
        row(name, *rates(judges_sample, reps, judges, cases, kind))


def apart_sample(rng, kind, n=1500):
    w1, w2, v1, v2, e = rng.normal(size=(5, n))
    second = {"in step": w1 + w2, "apart": w1 - w2, "apart by a bend": w1 + w2 + w2**2}[kind]
    x1, x2 = w1 + w2 + v1, second + v2
    data = {"y": x1 + x2 + 0.5 * v1 + 0.3 * e, "x1": x1, "x2": x2, "w1": w1, "w2": w2}
    results = (
        nk.fit("y ~ s(x1) + s(x2) | s(w1) + s(w2)", data, rng=0, jobs=1, **FITS[name])
        for name in ("line", "lepski", "bayes")
    )
    return [has(result, "inseparable-regressors") for result in results]


def apart(reps):
    table("Two regressors move", "`inseparable-regressors` (line / lepski / bayes)")
    for kind in ("in step", "apart", "apart by a bend"):
        row(kind, rates(apart_sample, reps, kind))


def battery_sample(rng, name, n):
    """Only a fit that bends a control differs from the same under `bend_controls=False`."""
    known = design(name)
    data = known.sample(n, rng)
    result = before = nk.fit(known.formula, data, rng=0, jobs=1, **known.options)
    if is_bent := has(result, "bent-controls"):
        before = nk.fit(known.formula, data, rng=0, jobs=1, bend_controls=False, **known.options)
    noted = any(note.code in NEW_NOTES for note in result.notes)
    return noted, is_bent, covers(before.band(), known.truth), covers(result.band(), known.truth)


def batteries(reps):
    """A regression with no controls meets none of the checks."""
    table("Design", "New warnings", "`bent-controls`", "Covered, straight", "Covered")
    for setting, designs in BATTERY_ROWS.items():
        for name, n in designs.items() if "regression" not in setting else ():
            row(f"`{setting}/{name}`", *rates(battery_sample, reps, f"{setting}/{name}", n))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (weak, direct, leave_out, apart, batteries)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--reps", type=int, default=300)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.reps)
