"""Checks of a `Bootstrap`, on a small matrix of scores."""

import numpy as np

from npivkit.kernel.arrays import Array
from npivkit.kernel.bootstrap import Bootstrap, Scores
from npivkit.testing.common import require, require_pickles, require_sound_fit

UNITS, DRAWS = 300, 10_000


def _unit_scores() -> Array:
    """Correlated and of unequal scale. As in real fits, their covariance is singular."""
    a, b, c = np.random.default_rng(0).normal(size=(3, UNITS))
    return np.column_stack([a, 10 * (a + b), 0.1 * c + 0.05, a])


def _draw(bootstrap: Bootstrap, draws: int = DRAWS, seed: int = 1, blocks: int = 1) -> Array:
    scores = _unit_scores()
    pieces = np.array_split(np.arange(UNITS), blocks)[::-1]
    offered = Scores(scores.T @ scores, lambda f: np.sum([f(i, scores[i]) for i in pieces], axis=0))
    return bootstrap.draw(offered, draws, np.random.default_rng(seed))


def check_draws_have_the_stated_shape(bootstrap: Bootstrap) -> None:
    draws = _draw(bootstrap, 7)
    require(
        draws.shape == (4, 7) and np.isfinite(draws).all(),
        f"Seven draws of four scores gave shape {draws.shape}. Return finite values of shape "
        "(scores, draws), even when the covariance is singular.",
    )


def check_draws_have_mean_zero(bootstrap: Bootstrap) -> None:
    draws = _draw(bootstrap)
    require(
        np.all(np.abs(draws.mean(axis=1)) < 5 * draws.std(axis=1) / np.sqrt(DRAWS)),
        "The draws do not average zero. Use multipliers with mean zero.",
    )


def check_draws_have_the_scores_variance(bootstrap: Bootstrap) -> None:
    scores, draws = _unit_scores(), _draw(bootstrap)
    wanted, found = scores.T @ scores, np.cov(draws)
    scale = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    require(
        # Five standard errors of a variance estimated from normal draws.
        np.abs((found - wanted) / scale).max() < 5 * np.sqrt(2 / DRAWS),
        "The draws do not have the scores' covariance; their variance is "
        f"{np.mean(found.diagonal() / wanted.diagonal()):.2f} times it. Use independent "
        "multipliers of variance one, and the same multiplier for all the scores of a unit.",
    )


def check_seed_decides_the_draws(bootstrap: Bootstrap) -> None:
    first, again, other = (_draw(bootstrap, 20, seed) for seed in (1, 1, 2))
    require(
        np.array_equal(first, again) and not np.allclose(first, other),
        "The draws do not follow the seed. Take all randomness from the `rng` argument.",
    )


def check_blocks_do_not_matter(bootstrap: Bootstrap) -> None:
    require(
        np.allclose(_draw(bootstrap, 20), _draw(bootstrap, 20, blocks=7)),
        "The draws change when the units are split into blocks. Derive each unit's multipliers "
        "from one seed and the unit's number, not from the order of the calls.",
    )


def check_pickles(bootstrap: Bootstrap) -> None:
    require_pickles(bootstrap)


def check_fits(bootstrap: Bootstrap) -> None:
    require_sound_fit(bootstrap=bootstrap)
