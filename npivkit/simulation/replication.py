"""One replication: draw a sample, fit it, and compare with the truth."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from npivkit.api import fit
from npivkit.kernel import registry
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import listening
from npivkit.methods import IgnoredOption
from npivkit.procedures.grid import axis_grid
from npivkit.questions.band import Band
from npivkit.report.result import Result
from npivkit.simulation.designs import Design

TARGETS = ("curve", "derivative")


@attrs.frozen
class Outcome:
    """How one fit did on the curve, or on its derivative."""

    loss: float  # in the sup norm
    covers_90: bool
    covers_95: bool
    width: float  # the largest, of the 95% band
    half_width: float  # its median
    least_a: float | None  # the least A for which z* + A theta* covers at 95%
    rejects_constant: bool


@attrs.frozen
class Fitted:
    dim: int
    outcomes: Mapping[str, Outcome]
    capped: bool
    warned: bool


def replicate(
    design: Design, n: int, seed: np.random.SeedSequence
) -> dict[int | None, Fitted | str]:
    """The main fit, under None, and each fixed dimension's. A failure gives its message."""
    for_sample, for_draws = seed.spawn(2)
    fits: dict[int | None, Fitted | str] = {}
    options: dict[str, Any] = {**design.options, "rng": for_draws, "progress": False}
    data = None
    with listening(quietly=True):
        for dim in (None, *design.fixed_dims):
            try:
                if data is None:
                    data = design.sample(n, np.random.default_rng(for_sample))
                result = fit(design.formula, data, **(_fixed(options, dim) if dim else options))
                fits[dim] = _judge(result, design)
            except Exception as error:  # a user's component may fail in any way
                fits[dim] = f"{type(error).__name__}: {error}"
    return fits


def _fixed(options: dict[str, Any], dim: int) -> dict[str, Any]:
    """A fixed dimension is the same comparison under every rule, but a ladder's q still sets K."""
    rule = options.get("selection")
    has_ladder = rule is not None and registry.rule(rule).ladder_q is not None
    return options | {"dim": dim, "selection": rule if has_ladder else None}


def _judge(result: Result, design: Design) -> Fitted:
    outcomes = {"curve": _outcome(result, 0, design.truth)}
    try:
        outcomes["derivative"] = _outcome(result, 1, design.derivative)
    except NpivError:
        if any(np.any(band.deriv) for band in result.bands()):
            raise  # otherwise the basis has no derivative, and the study reports the curve alone
    selection = result.selection
    # A line ignores the design's own basis, which says nothing of the sample.
    warned = any(not isinstance(note, IgnoredOption) for note in result.notes)
    return Fitted(result.dim, outcomes, bool(selection and selection.capped), warned)


def _outcome(result: Result, deriv: int, truth_at: Any) -> Outcome:
    band = result.band(deriv=deriv)
    truth = truth_at(band.x)
    errors = np.abs(band.estimate - truth)
    theta = result.selection.theta if result.selection else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        least_a = (np.max(errors / band.se) - band.z) / theta
    return Outcome(
        loss=float(errors.max()),
        covers_90=_covers(result.band(deriv=deriv, alpha=0.1), truth),
        covers_95=_covers(band, truth),
        width=float(np.max(band.upper - band.lower)),
        half_width=_half_width(result, band),
        least_a=None if result.selection and not theta else float(least_a),
        rejects_constant=not band.admits("constant"),
    )


def _half_width(result: Result, band: Band) -> float:
    """The median at points that are the same under every rule, though their grids differ."""
    widths = band.upper - band.lower
    if band.x.ndim == 1:
        (variable,) = result._fit.sample.smooth
        x = axis_grid(variable, np.unique(variable.quantile(np.linspace(0, 1, 26))))[:, 0]
        x, order = np.interp(x, x[[0, -1]], [band.x.min(), band.x.max()]), np.argsort(band.x)
        widths = np.interp(x, band.x[order], widths[order])
    return float(np.median(widths) / 2)


def _covers(band: Band, truth: Any) -> bool:
    return bool(np.all((band.lower <= truth) & (truth <= band.upper)))
