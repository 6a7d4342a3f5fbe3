"""Bands and intervals that hold for every direct effect in a range.

At the true gamma the fit is an ordinary one, so the union covers at least as often as its band.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import listening
from npivkit.procedures.bands import grid_for
from npivkit.procedures.curves import Target
from npivkit.questions.band import Band, make_band
from npivkit.questions.intervals import Effect
from npivkit.questions.sensitivity.refits import Refits
from npivkit.questions.shared.targets import main_targets

COUNTS = (5, 9, 17, 33)  # of the values of gamma; each has those before it
SETTLED = 0.02  # of a band's width: the most that more values may still move a bound


@attrs.frozen(eq=False)
class Union:
    refits: Refits
    gammas: list[float]  # rising, with zero among them if it is in the range
    alpha: float

    @classmethod
    def of(cls, refits: Refits, effects: Any, alpha: float) -> Union:
        """With one sieve the ends of the range give the bounds. But the rule may change between."""
        (low, high), before = _range(effects, refits.reduced_form), None
        for count in COUNTS:
            gammas = spaced(low, high, count)
            for gamma in refits.model.fit.sample.workers.track(
                gammas, len(gammas), "direct effects"
            ):
                refits.at(gamma)
            union = cls(refits, gammas, alpha)
            with listening(quietly=True):
                bands = [union.on_grid(target) for target in main_targets(refits.model.fit)]
            if before and all(map(_is_settled, before, bands)):
                break
            before = bands
        return union

    @property
    def centre(self) -> int:
        """The position of the gamma nearest zero, whose estimates stand beside the bounds."""
        return int(np.argmin(np.abs(self.gammas)))

    def on_grid(self, target: Target) -> Band:
        points = grid_for(self.refits.model.fit, target)
        return self.band(lambda model: make_band(model.fit, points, target, self.alpha, "uniform"))

    def band(self, band_of: Callable[[Model], Band]) -> Band:
        with listening():  # which gives each warning once
            bands = [band_of(self.refits.at(gamma)) for gamma in self.gammas]
        own = bands[self.centre]
        lower, upper = np.min([b.lower for b in bands], 0), np.max([b.upper for b in bands], 0)
        ratio = np.divide((upper - lower) / 2, own.se, out=np.zeros(len(lower)), where=own.se > 0)
        return attrs.evolve(own, lower=lower, upper=upper, critical_value=ratio, kind="union")

    def effect(self, effects: Sequence[Effect]) -> Effect:
        """From one for each gamma. The p-value is the largest, or one if the sign changes."""
        estimates = [effect.estimate for effect in effects]
        return attrs.evolve(
            effects[self.centre],
            lower=min(effect.lower for effect in effects),
            upper=max(effect.upper for effect in effects),
            pvalue=1.0 if min(estimates) < 0 < max(estimates) else max(e.pvalue for e in effects),
        )


def spaced(low: float, high: float, count: int) -> list[float]:
    """Even values of gamma, and zero if it is in the range."""
    values = np.linspace(low, high, count)
    values[np.abs(values) < 1e-12 * (high - low)] = 0.0
    return sorted({*values.tolist(), *([0.0] if low <= 0 <= high else [])})


def _range(effects: Any, reduced_form: float) -> tuple[float, float]:
    if effects is None:
        return -abs(reduced_form) / 2, abs(reduced_form) / 2
    try:
        low, high = np.asarray(effects, float).tolist()
        if -np.inf < low <= high < np.inf:
            return low, high
    except (TypeError, ValueError):
        pass
    raise NpivError(
        f"The direct effect must be two finite numbers, the lower first, not {effects!r}. "
        "Give it in units of the outcome for one unit of the instrument, as in `(-0.1, 0.1)`."
    )


def _is_settled(before: Band, after: Band) -> bool:
    moves = np.maximum(before.lower - after.lower, after.upper - before.upper)
    return bool(np.all(moves <= SETTLED * (after.upper - after.lower)))
