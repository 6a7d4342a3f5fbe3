"""Step 1 of Procedure 1: go up the ladder as far as the data allow, to J_max."""

import math
from collections.abc import Sequence
from itertools import pairwise

import attrs

from npivkit.engine.levels import Level, identify, instrument_factor
from npivkit.engine.moments import Moments, collect, narrow, subtract_reduced_form_effects
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.kernel.errors import NotIdentifiedError
from npivkit.procedures.ladder import fixed_rung, rungs
from npivkit.procedures.settings import Settings

BREAKS_BOUND = "breaks the bound on J sqrt(log J)"
WORTH_NARROWING = 200  # columns


@attrs.frozen(eq=False)
class Ladder:
    """The candidates, the paper's set J-hat, with the moments that serve them."""

    levels: tuple[Level, ...]
    moments: Moments
    stop: str = ""  # why it goes no higher
    is_short: bool = False  # the bound left fewer than two candidates


def climb(sample: Sample, settings: Settings) -> Ladder:
    """Find the candidates. A pass over the rows serves several rungs, and one is usually enough."""
    reachable, stop = _reachable(sample, settings)
    count = _first_guess(reachable, sample, settings)
    while True:
        joint = collect(reachable[:count], sample)
        moments = joint.without_effects() if settings.two_step else joint
        levels, failure = _identified(reachable[:count], moments, sample, settings)
        if failure or count == len(reachable):
            break
        count = _next_guess(reachable, levels[-1], sample, settings)

    floor = settings.rule.floor_constant * math.log(levels[-1].dim) ** 2
    candidates = [level for level in levels[:-2] if level.dim >= floor] + levels[-2:]
    is_short = not _within_bound(levels[:2], sample, settings)
    ladder = Ladder(tuple(candidates), moments, failure or stop, is_short)
    if settings.two_step and sample.effect_levels:
        ladder = _remove_effects_from_outcome(ladder, joint, sample)
    if len(levels) < count and moments.columns.size > WORTH_NARROWING:
        # The rung that ended the ladder is the largest, and later passes need not carry it.
        narrower = narrow(ladder.moments, reachable[: len(levels)], sample)
        ladder = attrs.evolve(ladder, moments=narrower)
    return ladder


def _admissible(dim: int, strength: float, sample: Sample, settings: Settings) -> bool:
    """The inequality that defines J_max. Regression has upsilon_n in place of 1 / s_J."""
    n = sample.nobs
    inflation = max(1, (0.1 * math.log(n)) ** 4) if sample.instruments is None else 1 / strength
    bound = settings.rule.ladder_constant * math.sqrt(n)
    return dim * math.sqrt(math.log(dim)) * inflation <= bound


def _within_bound(levels: Sequence[Level], sample: Sample, settings: Settings) -> bool:
    return all(_admissible(level.dim, level.strength, sample, settings) for level in levels)


def _reachable(sample: Sample, settings: Settings) -> tuple[list[Rung], str]:
    """The rungs that even perfect instruments would allow, and why there are no more."""
    if settings.dim is not None:
        return [fixed_rung(sample, settings, settings.dim)], ""
    ladder = rungs(sample, settings)
    found = [next(ladder).within_limits()]
    for rung in ladder:
        dim, max_dim = rung.sieve.dim, settings.rule.max_dim
        if len(found) >= 2 and not _admissible(dim, 1.0, sample, settings):
            return found, f"J = {dim} {BREAKS_BOUND}"
        if max_dim is not None and dim > max_dim:
            return found, f"J = {dim} is past the limit `max_dim={max_dim}`"
        if rung.excess:
            return found, f"J = {dim} {rung.excess}"
        found.append(rung)
    return found, "the basis has no larger sieve on these data"


def _identified(
    ladder: Sequence[Rung], moments: Moments, sample: Sample, settings: Settings
) -> tuple[list[Level], str]:
    """The levels below the first that fails, and its failure. The first two escape the bound."""
    levels: list[Level] = []
    for index, rung in enumerate(ladder):
        name = f"J = {rung.sieve.dim}"
        try:
            level = identify(rung, index, moments, sample)
        except NotIdentifiedError as error:
            if not levels:
                raise NotIdentifiedError(f"The sieve with {name} {error}.") from None
            return levels, f"{name} {error}"
        if levels and _redundancy(level) > _redundancy(levels[0]):
            return levels, f"{name} would reproduce a linear term"
        if index >= 2 and not _within_bound([level], sample, settings):
            return levels, f"{name} {BREAKS_BOUND}"
        levels.append(level)
        if index == 1 and not _within_bound(levels, sample, settings):
            return levels, f"{name} or the level below it {BREAKS_BOUND}"
    return levels, ""


def _redundancy(level: Level) -> int:
    return level.rung.sieve.size - len(level.kept)


def _first_guess(ladder: Sequence[Rung], sample: Sample, settings: Settings) -> int:
    """How many rungs the first pass serves. Any guess gives the same result.

    Sampling noise alone keeps s_J near (sqrt K - sqrt J) / sqrt n, so most IV ladders end where
    that breaks the bound. A close call includes the next rung too, if its moments are cheap.
    """
    if sample.instruments is None:
        return len(ladder)
    for count, (rung, following) in enumerate(pairwise(ladder[1:]), 2):
        dim = rung.sieve.dim
        noise = math.sqrt(rung.instruments.size) - math.sqrt(rung.sieve.size)
        margin = 1.25 if following.instruments.size**2 <= 4 * sample.nobs else 1.0
        if dim * math.sqrt(math.log(dim)) > margin * settings.rule.ladder_constant * noise:
            return count
    return len(ladder)


def _next_guess(ladder: Sequence[Rung], last: Level, sample: Sample, settings: Settings) -> int:
    """Up to the rung that breaks the bound if s_J falls no further, and at most two more."""
    following = ladder[last.index + 1]
    goes_on = _admissible(following.sieve.dim, last.strength, sample, settings)
    return min(last.index + (3 if goes_on else 2), len(ladder))


def _remove_effects_from_outcome(ladder: Ladder, joint: Moments, sample: Sample) -> Ladder:
    """The two-step method: effects from the reduced form at K(J_max)."""
    top = ladder.levels[-1]
    absorbed = attrs.evolve(top, instruments=instrument_factor(top.index, joint))
    fitted = absorbed.instrument_products(joint.columns.outcome, joint)
    moments = subtract_reduced_form_effects(joint, absorbed.instrument_combination(fitted, joint))
    levels = tuple(identify(level.rung, level.index, moments, sample) for level in ladder.levels)
    return attrs.evolve(ladder, levels=levels, moments=moments)
