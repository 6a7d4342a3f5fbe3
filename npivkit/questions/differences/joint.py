"""The joint law of two groups' coefficients, where they may share clusters, periods or places."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from npivkit.data.notes import TimeStep
from npivkit.data.time import Periods
from npivkit.engine.linalg import symmetric_power
from npivkit.engine.sandwich import joint_covariance
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.notes import warn
from npivkit.procedures.estimate import Estimate


def joint_law(models: Sequence[Model], used: Array) -> tuple[Array, Array]:
    """The (D, D) covariance of the groups' coefficients, stacked, and (D, draws) draws of them.

    `used` marks the D coefficients that the difference involves.
    """
    fits, block = [model.fit for model in models], np.ix_(used, used)
    apart = linalg.block_diag(*(fit.covariance for fit in fits))
    # The groups may share a seed, so one's draws are shuffled against the other's.
    draws = np.vstack(
        [fits[0].errors, np.random.default_rng(0).permutation(fits[1].errors, axis=1)]
    )
    sampling = _sampling_covariance(models)
    if sampling is None:
        return apart[block], draws[used]

    # A shock that both groups share cancels only if its variance in each and its covariance
    # between them come from one calculation. So each group's own figure for it is replaced.
    rests, factors = zip(*map(_apart_from_sampling, fits), strict=True)
    spread = np.repeat(np.sqrt(factors), [len(rest) for rest in rests])
    covariance = sampling * spread * spread[:, None] + linalg.block_diag(*rests)
    if any(fit.settings.vcov.may_be_indefinite(fit.sample) for fit in fits):
        # Removing a negative part adds to every variance, so the other coefficients stay out.
        return _mixed(draws[used], apart[block], covariance[block])
    covariance, draws = _mixed(draws, apart, covariance)
    return covariance[block], draws[used]


def _sampling_covariance(models: Sequence[Model]) -> Array | None:
    """The sandwich of both groups' scores; or None, if the groups are independent."""
    encoders = [model.dataset.encoder for model in models]
    layout = encoders[0].layout
    first, second = ([e.levels[key] for key in layout.clusterings] for e in encoders)
    both = [a.append(b).unique() for a, b in zip(first, second, strict=True)]
    is_shared = sum(map(len, both)) < sum(map(len, [*first, *second]))
    if not is_shared and not layout.time and not layout.space:
        return None
    codes = [
        [every.get_indexer(labels) for every, labels in zip(both, own, strict=True)]
        for own in (first, second)
    ]
    periods = _pooled_periods(models, both[0], layout.label(layout.time)) if layout.time else None
    sandwiches = [model.fit.system.sandwich for model in models]
    scores = [model.fit.score() for model in models]
    places = layout.places(both[0], models[0].fit.sample.workers)
    return joint_covariance(sandwiches, scores, codes, periods, places)


def _pooled_periods(models: Sequence[Model], labels: Any, name: str) -> Array:
    pooled, steps = Periods.of(labels, name), [model.dataset.step for model in models]
    if {*steps} != {pooled.step}:
        headline = f"The difference counts the lags of both in steps of {pooled.step}."
        cause = f"The groups' own steps of `{name}` are {' and '.join(steps)}."
        warn(TimeStep(headline, cause, "Number the periods alike in both."))
    return pooled.numbers


def _apart_from_sampling(fit: Estimate) -> tuple[Array, float]:
    """The part of a fit's covariance that is not the sandwich, and the factor on the sandwich.

    For a rule that picks a level, these are zero and one. For one that shrinks, the first is the
    prior's part.
    """
    assert fit.source is not None  # `fit.score` has refused a fit with none
    own = consecutive(score.length for score in fit.source.scores)[fit.chosen]
    draws = fit.choice.draws
    response = np.eye(len(fit.coef)) if draws.response is None else draws.response
    if draws.source is None:
        sandwich = response @ fit.source.draws.covariance[own, own] @ response.T
        return fit.covariance - sandwich, 1.0
    # A covariance that was measured on draws holds their Monte Carlo error, which subtracting the
    # exact sandwich would leave behind. It also holds the extra variance of Student's t.
    rest = fit.errors - response @ draws.source.errors[own]
    factor = _variance_of_t(draws.source.freedom) / _variance_of_t(draws.freedom)
    return rest @ rest.T / rest.shape[1], factor


def _variance_of_t(freedom: float) -> float:
    return freedom / (freedom - 2) if math.isfinite(freedom) else 1.0


def _mixed(draws: Array, apart: Array, covariance: Array) -> tuple[Array, Array]:
    """`covariance` less any negative part, and draws of variance `apart` mixed so as to have it."""
    scale = np.sqrt(np.where(apart.diagonal() > 0, apart.diagonal(), 1.0))[:, None]
    root, inverse = (symmetric_power(apart / scale / scale.T, power) for power in (0.5, -0.5))
    relative = inverse @ (covariance / scale / scale.T) @ inverse
    mixing = scale * root @ symmetric_power(relative, 0.5)
    return mixing @ mixing.T, mixing @ inverse @ (draws / scale)
