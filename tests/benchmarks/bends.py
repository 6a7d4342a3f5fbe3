"""Controls that bend: how often a fit is fooled, says so, and is cured.

python tests/benchmarks/bends.py [--reps 300] [DESIGN ...]

Prints the Markdown tables of docs/validation.md. Each cell has lepski / bayes / control function.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import npivkit as nk

FITS = ({}, {"selection": "bayes"}, {"method": "control_function"})


def nothing(z):
    return 0 * z[0]


def first(z):
    return z[0]


def normal(rng, n):
    return rng.normal(size=(1, n))


def skewed(rng, n):
    return np.exp(0.8 * normal(rng, n))


def correlated(count):
    return lambda rng, n: (rng.normal(size=(count, n)) + rng.normal(size=n)) / np.sqrt(2)


def mostly_zero(rng, n):
    return (rng.random(n) < 0.4) * rng.exponential(2, size=(1, n))


def total(z):
    return z.sum(axis=0) / np.sqrt(len(z) * (len(z) + 1) / 2)


class Design(NamedTuple):
    """W = in_w + S, X = W + in_x + V / 2, and Y = h(X) + in_y + V / 2 + E."""

    in_y: object
    in_x: object = nothing
    in_w: object = first
    controls: object = normal
    h: object = lambda x: x
    rows: int = 2000
    apart: float = 1.0  # the spread of S
    is_panel: bool = False  # 100 firms, with effects, clustered errors and weights

    def draw(self, rng):
        n, z = self.rows, self.controls(rng, self.rows)
        (s, v, e), data, options = rng.normal(size=(3, n)), {"weight": np.ones(n)}, {}
        if self.is_panel:
            data = {"firm": np.arange(n) % 100, "weight": rng.uniform(0.5, 2, n)}
            effect, of_z, slope = rng.normal(size=(3, 100))[:, data["firm"]]
            z, s = z + of_z / 2, s + effect / 2
            e = 0.8 * e + 0.3 * slope * rng.normal(size=n // 100).repeat(100)
            options = {"absorb": "firm", "cluster": "firm", "weights": "weight"}
        held = self.in_y(z) + (effect if self.is_panel else 0)
        w = self.in_w(z) + self.apart * s
        x = w + self.in_x(z) + v / 2
        # The curve is drawn at the sample's mean of what the controls add.
        y = self.h(x) + held - np.average(held, weights=data["weight"]) + v / 2 + e
        controls = {f"z{j}": own for j, own in enumerate(z)}
        return data | controls | {"y": y, "x": x, "w": w}, options | {"controls": list(controls)}


BENT = {
    "a slight square in Y": Design(lambda z: 0.12 * z[0] ** 2),
    "a square in Y": Design(lambda z: 0.3 * z[0] ** 2),
    "a kink in Y": Design(lambda z: np.abs(z[0] - 0.5)),
    "a square in X": Design(first, in_x=lambda z: 0.4 * z[0] ** 2),
    "in Y and X": Design(lambda z: 1.5 * np.tanh(z[0]), in_x=lambda z: 0.3 * z[0] ** 2),
    "in Y and W": Design(lambda z: 0.2 * z[0] ** 2, in_w=lambda z: z[0] + 0.3 * z[0] ** 2),
    "skewed, a root in Y": Design(lambda z: 3 * np.sqrt(z[0]), controls=skewed),
    "mostly zero, a log in Y": Design(lambda z: 2 * np.log1p(z[0]), controls=mostly_zero),
    "three of five, correlated": Design(
        lambda z: 0.2 * z[0] ** 2 + 0.5 * np.abs(z[1]) + np.exp(z[2] / 2) + z[3],
        in_w=total,
        controls=correlated(5),
    ),
    "W close to the control": Design(lambda z: 0.15 * z[0] ** 2, apart=0.25),
    "effects, clusters, weights": Design(lambda z: 0.25 * z[0] ** 2, is_panel=True),
}
HARMLESS = {
    "linear": Design(first),
    "linear, h a sine": Design(first, h=lambda x: 1.5 * np.sin(x)),
    "linear, skewed": Design(first, controls=skewed),
    "linear, in a panel": Design(first, is_panel=True),
    "linear, W close to it": Design(first, apart=0.25),
    "the same, h a sine": Design(first, apart=0.25, h=lambda x: 1.5 * np.sin(x)),
    "five linear": Design(total, in_w=total, controls=correlated(5)),
    "ten linear, 400 rows": Design(total, in_w=total, controls=correlated(10), rows=400),
    "a square, W unrelated": Design(lambda z: 0.5 * z[0] ** 2, in_w=nothing),
}
DESIGNS = BENT | HARMLESS
NOTES = ("unbent-control", "ambiguous-bend")
COLUMNS = {
    "rejects": "Line rejected, as typed",
    "covers": "Covered, by default",
    "note": "Warned of a control",
    "silent": "Missed in silence",
    "bent rejects": "Line rejected, bent",
    "bent covers": "Covered, bent",
    "width": "Width, bent over default",
}


def replicate(name, seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    design, found = DESIGNS[name], []
    data, options = design.draw(np.random.default_rng([seed, *name.encode()]))
    for own in FITS:
        figures, bands = {}, []
        for prefix, bend in (("", None), ("bent ", True)):
            fit = nk.fit("y ~ x | w", data, bend_controls=bend, rng=seed, jobs=1, **options, **own)
            bands.append(band := fit.band())
            truth = design.h(band.x)
            figures[prefix + "covers"] = np.all((band.lower <= truth) & (truth <= band.upper))
            figures[prefix + "rejects"] = fit.test("linear").pvalue < 0.05
            if not bend:
                figures["note"] = any(note.code in NOTES for note in fit.notes)
                is_quiet = all(note.severity == "info" for note in fit.notes)
                figures["silent"] = is_quiet and not figures["covers"]
        plain, bent = (np.median(band.upper - band.lower) for band in bands)
        figures["width"] = bent / plain
        found.append([figures[column] for column in COLUMNS])
    return found


def main(names, reps):
    header = ["Controls", *COLUMNS.values()]
    print(f"| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    for name in names or DESIGNS:
        found = np.array(Parallel(-1)(delayed(replicate)(name, seed) for seed in range(reps)))
        figures = [*found.mean(axis=0).T[:-1], np.median(found, axis=0).T[-1]]
        cells = [" / ".join(f"{value:.3f}" for value in column) for column in figures]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--reps", type=int, default=300)
    arguments = parser.parse_args()
    main(arguments.designs, arguments.reps)
