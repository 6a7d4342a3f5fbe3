"""The sparse product beside the additive model and the tensor product, and its tests' size.

python tests/benchmarks/sparse.py [--reps 50] [five] [three] [tests]

Samples have 5,000 rows and errors with a standard deviation of 0.5. Regressors are uniform and
independent. In IV each is endogenous, and its normal index has correlation 0.8 with its own
instrument's. Loss is the root mean squared error at 500 fixed points of [0.05, 0.95]^d. A band
covers if it holds the truth on all of its default grid. Prints Markdown tables for
docs/validation.md.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.special import ndtr

import npivkit as nk

ROWS, NOISE, CORRELATION = 5000, 0.5, 0.8
SETTINGS = {"regression": False, "IV": True}


def five(x):
    """Two interactions. It is linear in x4, and not in x2."""
    x1, x2, x3, x4, x5 = x.T
    return np.sin(2 * np.pi * x1) + np.sin(np.pi * x1 * x2) + np.exp(x3) * x4 + np.abs(2 * x5 - 1)


def pair(x):
    """Curved in each regressor, with one gentle interaction."""
    x1, x2, x3 = x.T
    return np.sin(2 * np.pi * x1) + np.sin(np.pi * x1 * x2) + np.abs(2 * x3 - 1)


def bump(x):
    """All interaction, which suits the tensor product."""
    return 2 * np.exp(-8 * np.sum((x - 0.5) ** 2, axis=1))


def sample(truth, d, seed, endogenous):
    rng = np.random.default_rng(seed)
    z, v = rng.standard_normal((2, ROWS, d))
    x, error = ndtr(CORRELATION * z + np.sqrt(1 - CORRELATION**2) * v), rng.standard_normal(ROWS)
    if endogenous:
        error = 0.6 * v.sum(axis=1) / np.sqrt(d) + 0.8 * error
    return truth(x) + NOISE * error, x, ndtr(z)


def fitted(truth, d, seed, is_iv, basis):
    """The fit, its loss, and the seconds that it took."""
    y, x, w = sample(truth, d, seed, is_iv)
    start = time.process_time()
    result = nk.fit_arrays(y, x, w if is_iv else None, basis=basis, rng=seed, jobs=1)
    seconds = time.process_time() - start
    points = np.random.default_rng(0).uniform(0.05, 0.95, (500, d))
    return result, np.sqrt(np.mean((result.predict(points) - truth(points)) ** 2)), seconds


def header(*names):
    print(f"\n| {' | '.join(names)} |\n{'| --- ' * len(names)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def covers(band, truth):
    return np.all((band.lower <= truth) & (truth <= band.upper))


def five_regressors(reps):
    header("Five regressors (sparse / additive)", "Median loss", "Sparse is closer", "Seconds")
    for setting, is_iv in SETTINGS.items():
        found = [
            [fitted(five, 5, seed, is_iv, basis)[1:] for basis in ("sparse", "additive")]
            for seed in range(reps)
        ]
        losses, seconds = np.transpose(found, (2, 1, 0))
        row(
            setting,
            " / ".join(f"{value:.3f}" for value in np.median(losses, axis=1)),
            f"{np.sum(losses[0] < losses[1])} of {reps}",
            " / ".join(f"{value:.2f}" for value in np.median(seconds, axis=1)),
        )


def judged(truth, seed, is_iv, basis):
    """J, the loss, whether the curve and its slope in x1 are covered, and the half-width."""
    result, loss, _ = fitted(truth, 3, seed, is_iv, basis)
    curve, slope, step = result.band(), result.band(deriv=(1, 0, 0)), np.array([1e-6, 0, 0])
    true_slope = (truth(slope.x + step) - truth(slope.x - step)) / 2e-6
    covered = covers(curve, truth(curve.x)), covers(slope, true_slope)
    return result.dim, loss, *covered, np.median(curve.upper - curve.lower) / 2


def three_regressors(reps):
    columns = {
        "Median J": (np.median, ".0f"),
        "Median loss": (np.median, ".3f"),
        "Curve covered": (np.mean, ".2f"),
        "Slope covered": (np.mean, ".2f"),
        "Median half-width": (np.median, ".2f"),
    }
    header("Three regressors (sparse / tensor)", *columns)
    for setting, is_iv in SETTINGS.items():
        for truth in (pair, bump):
            found = [
                [judged(truth, seed, is_iv, basis) for basis in ("sparse", "tensor")]
                for seed in range(reps)
            ]
            cells = [
                " / ".join(format(summary(values), form) for values in both)
                for (summary, form), both in zip(columns.values(), np.transpose(found), strict=True)
            ]
            row(f"`{truth.__name__}`, {setting}", *cells)


def pvalues(seed):
    """For each test, under a true null and then a false one."""
    y, x, w = sample(five, 5, seed, endogenous=False)
    regression, exogenous = (nk.fit_arrays(y, x, b, basis="sparse", rng=seed) for b in (None, w))
    iv = nk.fit_arrays(*sample(five, 5, seed, endogenous=True), basis="sparse", rng=seed)
    return {
        "linear, regression": [regression.test("linear", regressor=j).pvalue for j in (3, 1)],
        "linear, IV": [iv.test("linear", regressor=j).pvalue for j in (3, 1)],
        "exogeneity": [result.test("exogeneity").pvalue for result in (exogenous, iv)],
    }


def tests(reps):
    records = [pvalues(seed) for seed in range(reps)]
    header("5% tests, five regressors", "True null rejected", "False null rejected")
    for name in records[0]:
        shares = np.mean(np.array([record[name] for record in records]) < 0.05, axis=0)
        row(name, *(f"{share:.2f}" for share in shares))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=50)
    parser.add_argument("parts", nargs="*", default=["five", "three", "tests"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nk.NpivWarning)
    for part in arguments.parts:
        {"five": five_regressors, "three": three_regressors, "tests": tests}[part](arguments.reps)
