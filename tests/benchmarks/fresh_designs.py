"""The prior of `bayes`, tried on margins, curves and errors that the battery does not have.

python tests/benchmarks/fresh_designs.py [--reps 300] [POWER ...]

Prints a Markdown table for docs/validation.md, with a figure for each power of the prior, and
one for Lepski's rule.
"""

import argparse
from functools import partial

import numpy as np
from scipy import special, stats

import npivkit as nk
from npivkit.simulation import Design, simulate

ERRORS = {
    "t(4)": lambda rng, n: rng.standard_t(4, n) / np.sqrt(2),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "uniform": lambda rng, n: rng.uniform(-1, 1, n) * np.sqrt(3),
}
# The law of X, the curve, the law of the errors, the instrument's correlation, and the rows.
DESIGNS = {
    "beta(2, 5), bump": (
        stats.beta(2, 5),
        lambda x: np.exp(-30 * (x - 0.3) ** 2),
        "t(4)",
        0.8,
        1500,
    ),
    "U-shaped, cosine": (stats.beta(0.6, 0.6), lambda x: np.cos(5 * x), "skewed", 0.7, 800),
    "gamma(3), log": (stats.gamma(3), np.log, "uniform", 0.6, 3000),
    "Laplace, rounded V": (stats.laplace(), lambda x: np.sqrt(x**2 + 0.5), "skewed", 0.8, 2000),
    "logistic, step": (stats.logistic(), lambda x: special.ndtr(x - 1), "t(4)", 0.9, 5000),
    "Pareto(3), power": (stats.pareto(3), lambda x: 2 / x**1.5, "uniform", 0.7, 1000),
    "Gumbel, wave on a trend": (
        stats.gumbel_r(),
        lambda x: x / 2 + np.sin(2 * x) / 3,
        "t(4)",
        0.9,
        4000,
    ),
    "triangular, cubic": (stats.triang(0.2), lambda x: 8 * (x - 0.5) ** 3, "skewed", 0.5, 400),
    "Weibull, decay": (stats.weibull_min(1.5), lambda x: 2 * np.exp(-2 * x), "t(4)", 0.6, 300),
    "normal, shoulder": (stats.norm(), lambda x: x + special.expit(5 * x), "uniform", 0.8, 10_000),
}


def draw(name, n, rng):
    law, truth, error, rho, _ = DESIGNS[name]
    z, v = rng.normal(size=(2, n))
    x = law.ppf(special.ndtr(rho * z + np.sqrt(1 - rho**2) * v))
    u = (0.6 * v + 0.8 * ERRORS[error](rng, n)) * (0.3 + 0.4 * special.ndtr(-z))
    return {"y": truth(x) + u, "x": x, "w": z + z**3 / 10}


def slope(truth, x):
    return (truth(x + 1e-7) - truth(x - 1e-7)) / 2e-7


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("powers", type=float, nargs="*", default=[1.0, 0.7])
    arguments = parser.parse_args()
    columns = [
        ("95% coverage", "curve"),
        ("95% coverage", "derivative"),
        ("median half-width", "curve"),
    ]
    powers = " / ".join(map(str, arguments.powers))
    print(f"| Power {powers} / lepski | n | Curve | Slope | Half-width |")
    print("| --- " * 5 + "|")
    for name, (_, truth, _, _, n) in DESIGNS.items():
        design = Design(sample=partial(draw, name), truth=truth, derivative=partial(slope, truth))
        rules = [nk.rule("bayes", power=power) for power in arguments.powers] + ["lepski"]
        studies = [simulate(design, n, arguments.reps, jobs=-1, selection=rule) for rule in rules]
        cells = [" / ".join(f"{s.value(*column):.3f}" for s in studies) for column in columns]
        print(f"| {name} | {n:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
