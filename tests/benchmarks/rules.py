"""The rules side by side: on the paper's designs, and beside binsreg.

pip install ".[bench]"
python tests/benchmarks/rules.py [--reps 300] [paper] [binsreg]

Prints Markdown tables for docs/validation.md.
"""

import argparse
import contextlib
import io
import warnings

import numpy as np
from joblib import Parallel, delayed

import npivkit as nk
from npivkit.simulation import simulate

RULES = {"printed": nk.Lepski(safeguards=False), "lepski": "lepski", "bayes": "bayes"}
SIZES = {"npiv": (1250, 10_000), "engel": (1250, 10_000), "regression": (1250, 5000)}
SIZES["trade-lognormal"] = (1522, 6088)


def paper(reps):
    columns = [("median loss", "curve"), ("95% coverage", "curve"), ("95% coverage", "derivative")]
    columns += [("median loss", "derivative"), ("median half-width", "curve")]
    header = [f"Design ({' / '.join(RULES)})", "n", "Loss", "Curve covered", "Slope covered"]
    print(f"\n| {' | '.join(header)} | Slope's loss | Half-width |\n{'| --- ' * 7}|")
    for name, n in ((name, n) for name, sizes in SIZES.items() for n in sizes):
        studies = [
            simulate(name, n, reps, jobs=-1, fixed_dims=[], selection=r) for r in RULES.values()
        ]
        cells = [" / ".join(f"{s.value(*column):.3f}" for s in studies) for column in columns]
        print(f"| `{name}` | {n:,} | {' | '.join(cells)} |", flush=True)


def bands_of_each(seed):
    """For each method and derivative: whether the band covers, and its mean width."""
    from binsreg import binsreg

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    x = rng.random(1000)
    y = np.sin(2 * np.pi * x) + (0.25 + 0.5 * x) * rng.normal(size=1000)
    low, high = np.quantile(x, [0.01, 0.99])

    def judged(at, lower, upper, deriv):
        at, lower, upper = (
            np.asarray(v, float)[(at >= low) & (at <= high)] for v in (at, lower, upper)
        )
        truth = (2 * np.pi) ** deriv * np.sin(2 * np.pi * at + deriv * np.pi / 2)
        return not np.any((truth < lower) | (truth > upper)), np.nanmean(upper - lower)

    found = {}
    for rule in ("bayes", "lepski"):
        bands = nk.fit_arrays(y, x, selection=rule, rng=rng).bands()
        found[f"`{rule}`"] = [judged(b.x, b.lower, b.upper, b.deriv) for b in bands]
    for label, degrees in (("default", {"cb": True}), ("cubic", {"dots": (2, 2), "cb": (3, 3)})):
        with contextlib.redirect_stdout(io.StringIO()):
            fits = [binsreg(y, x, deriv=v, nsims=1000, noplot=True, **degrees) for v in (0, 1)]
        frames = [fit.data_plot[0].cb for fit in fits]
        found[f"binsreg, {label}"] = [judged(f.x, f.cb_l, f.cb_r, v) for v, f in enumerate(frames)]
    return found


def binsreg(reps):
    records = Parallel(-1)(map(delayed(bands_of_each), np.random.SeedSequence(0).spawn(reps)))
    print(
        f"\n| Method | Curve covered | Mean width | Slope covered | Mean width |\n{'| --- ' * 5}|"
    )
    for method in records[0]:
        means = np.mean([record[method] for record in records], axis=0).ravel()
        print(f"| {method} | {' | '.join(f'{value:.3f}' for value in means)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("parts", nargs="*", default=["paper", "binsreg"])
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"paper": paper, "binsreg": binsreg}[part](arguments.reps)
