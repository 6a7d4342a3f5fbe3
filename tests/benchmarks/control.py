"""The control function: coverage, standard errors and tests.

python tests/benchmarks/control.py [--reps 400] [PART ...]

The parts are battery, fresh, hard, dependence and errors. It prints Markdown tables for
docs/validation.md.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import signal, stats

import npivkit as nk
from npivkit.simulation import control

METHOD = {"method": "control_function"}


def of_battery(setting, name, rng):
    design = control.SETTINGS[setting][name]
    options = {"controls": "z"} if design.has_control else {}
    data = control.sample(setting, name, design.rows, rng)
    return "y ~ x | w", data, options, partial(control.evaluate, design.curve, 0)


def battery_cases(setting):
    return {name: partial(of_battery, setting, name) for name in control.SETTINGS[setting]}


def case(rows, curve, columns, formula="y ~ x | w"):
    """`columns` takes a generator and three standard normals, and gives `x`, `u` and the rest."""

    def draw(rng):
        data = columns(rng, *rng.normal(size=(3, rows)))
        options = data.pop("options", {})
        data = {name: np.asarray(values, float) for name, values in data.items()}
        data["y"] = curve(data["x"]) + data.pop("u")
        return formula, data, options, curve

    return draw


def student(rng, w, v, e):
    v, e = rng.standard_t(5, size=(2, len(w)))
    return {"w": w, "x": 0.5 * w + 0.7 * v, "u": 0.25 * v + 0.3 * e}


def share(rng, w, v, e):
    dose = rng.integers(3, size=len(w))
    return {"w": dose, "x": stats.logistic.cdf(0.5 * dose + v - 0.5), "u": 0.3 * v + 0.4 * e}


def two_offers(rng, w, v, e):
    first, second = rng.random((2, len(w))) < [[0.5], [0.3]]
    return {"w": first, "w2": second, "x": 0.5 * first + 0.4 * second + v, "u": 0.3 * v + 0.4 * e}


def both_curved(rng, w, v, e):
    u = 0.3 * v + 0.3 * (v**2 - 1) + 0.4 * e
    return {"w": w, "x": 0.3 * w + 0.4 * (w**2 - 1) + 0.8 * v, "u": u}


def plain(rng, w, v, e):
    return {"w": w, "x": 0.5 * w + 0.87 * v, "u": 0.3 * v + 0.4 * e}


def fanning(rng, w, v, e):
    return {
        "w": stats.norm.cdf(w),
        "x": 2 * stats.norm.cdf(w) + v,
        "u": -0.4 * v + 0.3 * np.exp(v / 2) * e,
    }


def counts(rng, w, v, e):
    x = stats.poisson.ppf(stats.norm.cdf(v), 4 + 1.5 * (w > 0))
    return {"w": w > 0, "x": x, "u": 0.3 * v + 0.4 * e}


def rare(rng, w, v, e):
    return {"w": w > 1.28, "x": (w > 1.28) + v, "u": 0.3 * v + 0.4 * e}


def waiting(rng, w, v, e):
    x = 0.6 * (w > 0) + stats.gamma.ppf(stats.norm.cdf(v), 3) / 1.7
    return {"w": w > 0, "x": x, "u": 0.4 * np.sin(1.5 * v) + 0.4 * e}


def judges(rng, w, v, e):
    judge, z = rng.integers(10, size=len(w)), w - w.mean()
    x, u = judge / 6 - 0.75 + 0.5 * z + 0.8 * v, 0.5 * z + 0.3 * v + 0.4 * e
    return {"w": judge, "z": z, "x": x, "u": u, "options": {"controls": "z"}}


FRESH = {
    "heavy-tailed errors": case(2000, np.arctan, student),
    "a share, and three doses": case(2000, lambda x: 2 * x**2, share),
    "two binary instruments": case(3000, lambda x: np.exp(-(x**2)), two_offers, "y ~ x | w + w2"),
    "first stage and λ both curved": case(2000, np.tanh, both_curved),
    "steep in a thin tail": case(2000, lambda x: np.logaddexp(0, 4 * x - 6) / 2, plain),
    "errors that fan out": case(1000, lambda x: -np.sqrt(1 + x**2), fanning),
    "a Poisson count": case(3000, lambda x: np.sqrt(1 + x), counts),
    "one row in ten treated": case(3000, np.cos, rare),
    "a gamma margin, and a wavy λ": case(3000, np.log1p, waiting),
    "ten judges, and a control": case(2000, lambda x: np.hypot(x, 0.5), judges, "y ~ x | C(w)"),
}


def bent(rng, w, v, e, years=False, growing=0.0):
    """A control that bends Y and predicts much of X, beside a binary instrument."""
    z = rng.normal(size=len(w))
    x, bend = 0.4 * (w > 0) * (1 + growing * z) + 0.7 * (z + v), 0.3 * (z**2 - np.mean(z**2))
    x = np.round(2.5 * x).clip(-7, 5) / 2.5 if years else x
    u = bend + 0.3 * v + 0.4 * e
    return {"w": w > 0, "z": z, "x": x, "u": u, "options": {"controls": "z"}}


def censored(limit, rng, w, v, e):
    return {"w": w > 0, "x": np.maximum(0.6 * (w > 0) + v, limit), "u": 0.3 * v + 0.4 * e}


def half_zeros(rng, w, v, e):
    columns = plain(rng, w, v, e)
    return columns | {"x": np.maximum(columns["x"], 0)}


def bent_and_censored(share, rng, w, v, e):
    x = 0.3 * w + 0.4 * w**2 + 0.8 * v
    return {"w": w, "x": np.maximum(x, np.quantile(x, share)), "u": 0.5 * v + 0.4 * e}


def two_controls(rng, w, v, e):
    """One control predicts X. The other bends Y, and changes a binary instrument's effect."""
    z, other = rng.normal(size=(2, len(w)))
    x = (w > 0) * (0.8 + 0.4 * other) + 0.7 * (z + v)
    u = 0.3 * (other**2 - np.mean(other**2)) + 0.3 * v + 0.4 * e
    return {
        "w": w > 0,
        "z": z,
        "other": other,
        "x": x,
        "u": u,
        "options": {"controls": "z + other"},
    }


HARD = {
    "a bent control, and a binary instrument": bent,
    "the same, with an effect that grows with it": partial(bent, growing=0.5),
    "the same, with X rounded and censored": partial(bent, years=True),
    "a second, bent control changes the effect": two_controls,
    "X censored in 12% of the rows": partial(censored, -0.9),
    "X censored in 22% of the rows": partial(censored, -0.5),
    "X censored in 39% of the rows": partial(censored, 0.0),
    "X censored in half, with a continuous instrument": half_zeros,
    "a curved first stage, and X censored in 3%": partial(bent_and_censored, 0.03),
    "the same, in 12%": partial(bent_and_censored, 0.12),
}


def shifted(w, v, e, **options):
    return {"w": w, "x": 0.5 * w + 0.87 * v, "u": 0.3 * v + 0.4 * e, "options": options}


def clustered(rng, w, v, e, between=0.25):
    """Clusters hold a quarter of each error's variance, and `between` of the instrument's."""
    group, shares = np.arange(len(w)) % 50, np.array([[between], [0.25], [0.25]])
    common = rng.normal(size=(3, 50))[:, group]
    return shifted(*(np.sqrt(shares) * common + np.sqrt(1 - shares) * [w, v, e]), cluster=group)


def with_effects(rng, w, v, e):
    group = np.arange(len(w)) // 4
    effect = rng.normal(size=len(w) // 4)[group]
    columns = shifted(w + 0.5 * effect, v, e, absorb=group)
    return columns | {"x": columns["x"] + 0.5 * effect, "u": columns["u"] + effect - effect.mean()}


def weighted(rng, w, v, e):
    return shifted(w, v, e, weights=rng.lognormal(0, 0.8, len(w)))


def serial(rng, w, v, e):
    series = signal.lfilter([np.sqrt(0.75)], [1, -0.5], [w, v, e])
    return shifted(*series, vcov=nk.HAC(time=np.arange(len(w))))


DEPENDENT = {
    "50 clusters": clustered,
    "50 clusters, with an instrument for each": partial(clustered, between=1.0),
    "effects of four rows": with_effects,
    "lognormal weights": weighted,
    "HAC, autocorrelation 0.5": serial,
}


def slope_of(curve, x, step=1e-5):
    return (curve(x + step) - curve(x - step)) / (2 * step)


def covers(band, truth):
    return np.all((band.lower <= truth) & (truth <= band.upper))


def half_width(band):
    return np.median(band.upper - band.lower) / 2


def fitted(draw, seed, **more):
    warnings.simplefilter("ignore", nk.NpivWarning)
    rng = np.random.default_rng(seed)
    formula, data, options, curve = draw(rng)
    return nk.fit(formula, data, rng=rng, jobs=1, **METHOD, **options, **more), data, curve


def coverage(draw, seed, rules=("bayes", "lepski")):
    record = []
    for rule in rules:
        result, _, curve = fitted(draw, seed, selection=rule)
        level, slope = result.bands()
        covered = covers(level, curve(level.x)), covers(slope, slope_of(curve, slope.x))
        record += [*covered, half_width(level)]
    return [*record, result.test("independence").pvalue < 0.05]


def straight(draw, rng):
    """The same sample, with a line in place of the curve."""
    formula, data, options, curve = draw(rng)
    return formula, data | {"y": data["y"] - curve(data["x"]) + data["x"] / 2}, options, None


def linearity(draw, seed):
    fits = (
        fitted(partial(straight, draw), seed, selection=rule)[0] for rule in ("bayes", "lepski")
    )
    return [result.test("linear").pvalue < 0.05 for result in fits]


def both(draw, seed):
    return [*coverage(draw, seed), *linearity(draw, seed)]


def table(*header):
    print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def report(title, cases, run):
    def show(label, figures):
        cells = ["{:.3f} / {:.3f}", "{:.3f}"] * 2 + ["{:.3f}", "{:.3f} / {:.3f}"]
        row(label, " | ".join(cells).format(*figures))

    rules = "`bayes` covers", "Half-width", "Lepski covers", "Half-width"
    table(title, *rules, "Check rejects", "A true line is rejected")
    rows = []
    for label, draw in cases.items():
        columns = run(both, draw).T
        rows.append([np.median(c) if j in (2, 5) else c.mean() for j, c in enumerate(columns)])
        show(label, rows[-1])
    show("Mean", np.mean(rows, axis=0))


def default_rule(title, cases, run):
    table(title, "`bayes` covers", "Half-width", "Check rejects")
    for label, draw in cases.items():
        curve, slope, widths, rejects = run(partial(coverage, rules=["bayes"]), draw).T
        covers = f"{curve.mean():.3f} / {slope.mean():.3f}"
        row(label, covers, f"{np.median(widths):.3f}", f"{rejects.mean():.3f}")


def battery(run):
    report("The assumption holds", battery_cases("control"), run)
    report("The assumption fails", battery_cases("control-broken"), run)


def fresh(run):
    default_rule("Fresh designs", FRESH, run)


def hard(run):
    default_rule(
        "Hard cases", {label: case(3000, np.tanh, one) for label, one in HARD.items()}, run
    )


def dependence(run):
    default_rule("Rows", {label: case(2000, np.tanh, one) for label, one in DEPENDENT.items()}, run)


def estimates_and_errors(draw, points, seed):
    """The curve is a line, which every sieve holds, so no bias varies with the knots."""
    vcov = {} if "vcov" in draw(np.random.default_rng(0))[2] else {"vcov": "HC1"}
    result, _, _ = fitted(partial(straight, draw), seed, dim=5, grid=points, draws=20, **vcov)
    bands = result.bands(kind="pointwise")
    return [np.r_[tuple(getattr(band, name) for band in bands)] for name in ("estimate", "se")]


def errors(run):
    table("Error over spread, at `dim=5`", "Curve, at three quartiles", "Slope, at the same")
    cases = battery_cases("control")
    cases |= {label: case(2000, np.tanh, one) for label, one in DEPENDENT.items()}
    for label, draw in cases.items():
        points = np.quantile(draw(np.random.default_rng(0))[1]["x"], [0.25, 0.5, 0.75])
        estimates, se = run(estimates_and_errors, draw, points).swapaxes(0, 1)
        ratios = np.sqrt(np.mean(se**2, axis=0)) / estimates.std(axis=0, ddof=1)
        row(label, *(", ".join(f"{one:.2f}" for one in part) for part in ratios.reshape(2, 3)))


def main():
    parts = {part.__name__: part for part in (battery, fresh, hard, dependence, errors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    seeds = np.random.SeedSequence(0).spawn(arguments.reps)

    def run(function, *before):
        return np.array(Parallel(-1)(delayed(function)(*before, seed) for seed in seeds), float)

    for name in arguments.parts:
        parts[name](run)


if __name__ == "__main__":
    main()
