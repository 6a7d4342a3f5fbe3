"""Checks of a `Rule`, on fits of a small sample."""

import pickle
import warnings
from typing import Any

import numpy as np

from npivkit.api import fit_arrays
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import NpivWarning
from npivkit.kernel.rule import Rule
from npivkit.report.result import Result
from npivkit.testing.common import require, require_pickles, require_sound_fit

ROWS = 1500


def _sample(noise: float = 0.5) -> dict[str, Array]:
    w, v, error = np.random.default_rng(0).uniform(-1, 1, size=(3, ROWS))
    x = 0.9 * w + 0.1 * v
    return {"y": x**2 + noise * (v + error), "x": x, "w": w}


def _fit(rule: Rule, **arguments: Any) -> Result:
    with warnings.catch_warnings(action="ignore", category=NpivWarning):
        return fit_arrays(**{**_sample(), "rng": 0, "selection": rule, **arguments})


def _bounds(result: Result) -> Array:
    band = result.band()
    return np.array([band.lower, band.upper])


def _agree(a: Array, b: Array) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-4 * np.ptp(b))


def check_recovers_a_smooth_curve(rule: Rule) -> None:
    band = _fit(rule, **_sample(noise=1e-3)).band()
    require(
        np.abs(band.estimate - band.x**2).max() < 0.01,
        "With almost no noise, the estimate misses a parabola. `Draws.coefs` must hold each "
        "level's coefficients on the columns `kept`, for the standardised Y.",
    )


def check_draws_have_the_stated_covariance(rule: Rule) -> None:
    fit = _fit(rule, draws=4000)._fit
    at = fit.curves.at(fit.chosen, fit.grid, fit.whole_curve)
    ratio = np.sqrt(np.mean(fit.curves.bootstrap(at) ** 2, axis=1) / at.variance)
    require(
        np.all((ratio > 0.8) & (ratio < 1.25)),
        f"The draws of the curve spread {np.median(ratio):.2f} times as far as its standard error. "
        "`Draws.errors` must be deviations from the estimate, with variance `Draws.covariance`.",
    )


def check_seed_decides_the_band(rule: Rule) -> None:
    require(
        np.array_equal(_bounds(_fit(rule)), _bounds(_fit(rule))),
        "The same seed gave two bands. Take all randomness from `problem.rng`, and keep no state.",
    )


def check_units_do_not_matter(rule: Rule) -> None:
    data = _sample()
    moved = _fit(rule, y=1000 * data["y"] + 5, x=50 * data["x"] + 7, w=data["w"] / 20 - 3)
    require(
        _agree((_bounds(moved) - 5) / 1000, _bounds(_fit(rule))),
        "The band changes with the units of Y, X or W. Use no constant that has units.",
    )


def check_row_order_does_not_matter(rule: Rule) -> None:
    backwards = {name: values[::-1] for name, values in _sample().items()}
    require(
        _agree(_bounds(_fit(rule, **backwards)), _bounds(_fit(rule))),
        "The band changes with the order of the rows, which only rounding can tell. Make the "
        "draws continuous in the equations: the signs of singular vectors, for one, are not.",
    )


def check_other_models_fit_or_are_refused(rule: Rule) -> None:
    z = np.random.default_rng(1).normal(size=ROWS)
    models = {"w": None, "controls": z, "cluster": np.arange(ROWS) % 150, "dim": 5}
    for keyword, value in models.items():
        try:
            bounds = _bounds(_fit(rule, **{keyword: value}))
        except NpivError:
            continue
        require(
            np.isfinite(bounds).all(),
            f"With another `{keyword}`, the band is not finite. Serve it, or raise an `NpivError`.",
        )


def check_reports_work(rule: Rule) -> None:
    result = _fit(rule)
    require(0 < result.edf <= result.dim, f"`edf` is {result.edf}. It must lie between 0 and J.")
    require(
        pickle.loads(pickle.dumps(result)).summary() == result.summary(),
        "The summary changes when the result is pickled. Keep plain values in the `Choice`.",
    )
    if result.selection:
        require(len(result.selection.to_frame()), "`Evidence` must hold some values.")


def check_pickles(rule: Rule) -> None:
    require_pickles(rule)


def check_fits(rule: Rule) -> None:
    require_sound_fit(selection=rule)
