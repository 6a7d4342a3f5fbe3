"""Dose-response curves: how often the bands cover, and how often parallel trends are rejected.

python tests/benchmarks/dose.py [--reps 1000] [DESIGN ...]

Prints the Markdown table of docs/validation.md. Trends are parallel in every design.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import npivkit as nk

NEVER = 999
CURVES = {
    "sine": (lambda d: np.sin(2 * d), lambda d: 2 * np.cos(2 * d)),
    "log": (np.log1p, lambda d: 1 / (1 + d)),
    "S": (lambda d: np.tanh(2 * d - 3), lambda d: 2 / np.cosh(2 * d - 3) ** 2),
    "hump": (lambda d: d * np.exp(1 - d), lambda d: (1 - d) * np.exp(1 - d)),
}


def uniform(rng, start):
    return rng.uniform(0.1, 3, len(start))


def lognormal(rng, start):
    return np.exp(0.8 * rng.normal(size=len(start)))


def by_cohort(rng, start):
    return 2 * rng.beta(2, 2, len(start)) + 0.3 * np.minimum(start - 2, 5)


class Design(NamedTuple):
    curve: str = "sine"
    units: int = 600
    periods: int = 8
    starts: tuple = (3, 4, 6)  # counted from 0, and equally likely
    untreated: float = 0.25
    doses: Callable = uniform
    drift: float = 0.0  # the effect gains this in each period after the start
    growth: float = 0.0  # and this share of the curve
    horizons: tuple | None = None
    clusters: int = 0  # of unequal sizes. They share shocks, their start, and half of their dose
    missing: float = 0.0
    has_controls: bool = False  # two, skewed and correlated, with weights
    late: int = 0  # units that start in the last period, and alone reach the earliest horizons
    is_rough: bool = False  # errors are a random walk of t(5) steps, larger at larger doses


DESIGNS = {
    "two periods": Design(units=1000, periods=2, starts=(1,)),
    "three cohorts": Design("S"),
    "skewed doses": Design("log", doses=lognormal),
    "skewed, with rough errors": Design("hump", doses=lognormal, is_rough=True),
    "doses differ by cohort": Design(doses=by_cohort, drift=0.2),
    "effects grow": Design("log", growth=0.3),
    "effects grow, in a window": Design("S", doses=by_cohort, growth=0.3, horizons=(0, 1)),
    "8 untreated, one cohort": Design("hump", 400, starts=(4,), untreated=0.02),
    "12 untreated, three cohorts": Design("log", untreated=0.02),
    "all are treated in the end": Design("hump", untreated=0),
    "40 clusters": Design("log", 1200, clusters=40),
    "missing outcomes": Design("S", drift=0.2, missing=0.08),
    "controls and weights": Design("hump", 1000, has_controls=True),
    "150 units, 20 periods": Design("log", 150, 20, (8, 10, 12, 14, 16), is_rough=True),
    "a late cohort of three": Design("hump", 200, 15, (4,), 0.5, late=3),
    "no comparison units": Design(starts=(4,), untreated=0),
}


def draw(design, rng, units):
    """(units, periods) arrays: the data, and the two parts of each effect."""
    groups = design.clusters or units
    cluster = np.arange(units)
    if design.clusters:
        cluster = rng.choice(
            groups, units, p=np.arange(10, 10 + groups) / sum(range(10, 10 + groups))
        )
    start = rng.choice(design.starts, groups)
    start[rng.permutation(groups)[: round(design.untreated * groups)]] = NEVER
    start[np.flatnonzero(start < NEVER)[: design.late * units // design.units]] = design.periods - 1
    dose = design.doses(rng, start)[cluster]
    start, shape = start[cluster], (units, design.periods)
    noise = rng.normal(size=shape)
    if design.clusters:
        dose = (dose + design.doses(rng, start)) / 2
        noise = noise + 0.5 * rng.normal(size=(groups, design.periods))[cluster]
    data, t = {}, np.arange(design.periods)
    if design.has_controls:
        z = lognormal(rng, start) + 0.3 * (start < NEVER)
        z2, dose = z + rng.normal(size=units), 0.7 * dose + np.log1p(z) / 2
        noise = noise + np.outer(0.4 * z - 0.2 * z2, t)
        data = {"z": z, "z2": z2, "weight": lognormal(rng, start)}
    if design.is_rough:
        noise = 0.4 * np.cumsum(rng.standard_t(5, shape), axis=1) * np.sqrt(0.5 + dose)[:, None]

    since = t - start[:, None]
    scale, shift = (since >= 0) * (1 + design.growth * since), (since >= 0) * design.drift * since
    effects = scale * CURVES[design.curve][0](dose)[:, None] + shift
    y = dose[:, None] + np.sin(t) + effects + 0.5 * noise
    y[rng.random(shape) < design.missing] = np.nan
    data |= {
        "id": np.arange(units),
        "start": start,
        "dose": dose * (start < NEVER),
        "state": cluster,
    }
    arrays = {name: np.broadcast_to(values[:, None], shape) for name, values in data.items()}
    return arrays | {"y": y, "t": np.broadcast_to(t, shape)}, scale, effects


def truth(design):
    """The population's values, from the known effects of very many units."""
    clustered = design._replace(clusters=400_000) if design.clusters else design
    data, scale, effects = draw(clustered, np.random.default_rng(0), 10**6)
    start, dose, t = data["start"][:, 0], data["dose"][:, 0], data["t"]
    end = design.periods if design.untreated or not design.starts[1:] else max(design.starts)
    is_treated, since = (start < end) & (start < NEVER), t - start[:, None]

    def over(horizons):
        """Which units have a gap, and their mean scale and effect."""
        wanted = np.isin(since, horizons) & (t < end)
        needed = wanted | (since == -1)
        has = is_treated & wanted.any(axis=1) & ~(np.isnan(data["y"]) & needed).any(axis=1)
        return has, *((v * wanted)[has].sum(1) / wanted[has].sum(1) for v in (scale, effects))

    has, scales, gaps = over(design.horizons or range(design.periods))
    shift = np.mean(gaps - scales * CURVES[design.curve][0](dose[has]))
    found = {
        "overall": gaps.mean(),
        "scale": scales.mean(),
        "shift": shift,
        "level": {},
        "slope": {},
    }
    for horizon in range(end - min(design.starts)):
        has, _, gaps = over([horizon])
        means = np.bincount(start[has], dose[has]) / np.maximum(np.bincount(start[has]), 1)
        net = dose[has] - means[start[has]]
        found["level"][horizon], found["slope"][horizon] = gaps.mean(), net @ gaps / (net @ net)
    return found


def covers(lower, upper, values):
    is_known = np.isfinite(np.asarray(lower))
    return np.all(((lower <= values) & (values <= upper))[is_known]) if is_known.any() else np.nan


def once(name, true, seed):
    warnings.simplefilter("ignore", nk.NpivWarning)
    design, found = DESIGNS[name], []
    rng = np.random.default_rng([seed, *name.encode()])
    data = {key: values.ravel() for key, values in draw(design, rng, design.units)[0].items()}
    options = {"unit": "id", "time": "t", "start": "start", "horizons": design.horizons}
    options |= {"cluster": "state"} if design.clusters else {}
    options |= {"controls": "z + z2", "weights": "weight"} if design.has_controls else {}
    f, slope = CURVES[design.curve]
    for rule in ("lepski", "bayes"):
        effect = nk.dose_response("y ~ dose", data, **options, selection=rule, rng=seed, jobs=1)
        curve, slopes = effect.bands()
        origin = true["shift"] if effect.overall else -true["scale"] * f(curve.reference[0])
        found += [
            covers(curve.lower, curve.upper, true["scale"] * f(curve.x) + origin),
            covers(slopes.lower, slopes.upper, true["scale"] * slope(slopes.x)),
            any(n.severity != "info" and n.code != "pre-trends" for n in effect.notes),
        ]
    overall, table = effect.overall, effect.by_horizon()
    found.append(overall.lower <= true["overall"] <= overall.upper if overall else np.nan)
    for what in ("level", "slope"):
        values = np.array([true[what].get(horizon, 0.0) for horizon in table.index])
        found.append(covers(table[f"{what}_band_lower"], table[f"{what}_band_upper"], values))
    has_placebos = table.index.min() < 0
    return [*found, effect.test("parallel_trends").pvalue < 0.05 if has_placebos else np.nan]


def row(name, rates):
    text = ["" if np.isnan(rate) else f"{rate:.3f}" for rate in rates]
    pairs = [f"{text[j]} / {text[j + 3]}" for j in range(3)]
    print(f"| {' | '.join([name, *pairs[:2], *text[6:], pairs[2]])} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    header = ["Design", "Curve", "Slope", "Overall", "Levels by horizon", "Slopes by horizon"]
    header += ["Parallel trends rejected", "Another warning"]
    print(f"| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    every = []
    for name in arguments.designs:
        true = truth(DESIGNS[name])
        samples = Parallel(-1)(delayed(once)(name, true, seed) for seed in range(arguments.reps))
        every.append(np.mean(np.array(samples, float), axis=0))
        row(name, every[-1])
    row("Mean", np.nanmean(every, axis=0))
