"""Step 1 of Procedure 1: go up the ladder as far as the data allow, to J_max."""

import math
from collections.abc import Sequence
from itertools import pairwise

import attrs

from npivkit.engine.rung import Rung
from npivkit.kernel.problem import Level, Problem, System
from npivkit.procedures.lepski.safeguards import ROWS_PER_INSTRUMENT, has_too_many_instruments

BREAKS_BOUND = "breaks the bound on J sqrt(log J)"


@attrs.frozen(eq=False)
class Candidates:
    """The candidates, the paper's set J-hat."""

    system: System
    stop: str  # why it goes no higher
    is_short: bool  # the bound left fewer than two candidates


@attrs.frozen(eq=False)
class Search:
    """The search for the candidates, with the constants of `Lepski` that bear on it."""

    problem: Problem
    q: int
    ladder_constant: float
    floor_constant: float
    max_dim: int | None
    safeguards: bool

    def candidates(self) -> Candidates:
        """The paper's set J-hat. One pass serves several rungs, and is usually enough."""
        reachable, stop = self._reachable()
        count = self._first_guess(reachable)
        while True:
            system = self.problem.system(reachable[:count])
            levels, failure = self._within_reach(system)
            if failure or count == len(reachable):
                break
            count = self._next_guess(reachable, levels)

        floor = self.floor_constant * math.log(levels[-1].dim) ** 2
        kept = [i for i, level in enumerate(levels) if level.dim >= floor or i >= len(levels) - 2]
        return Candidates(system.keep(kept), failure or stop, not self._within_bound(levels[:2]))

    def _admissible(self, dim: int, strength: float) -> bool:
        """The inequality that defines J_max. Regression has upsilon_n in place of 1 / s_J."""
        n, is_regression = self.problem.nobs, self.problem.instruments is None
        inflation = max(1, (0.1 * math.log(n)) ** 4) if is_regression else 1 / strength
        return dim * math.sqrt(math.log(dim)) * inflation <= self.ladder_constant * math.sqrt(n)

    def _within_bound(self, levels: Sequence[Level]) -> bool:
        return all(self._admissible(level.dim, level.strength) for level in levels)

    def _reachable(self) -> tuple[list[Rung], str]:
        """The rungs that even perfect instruments would allow, and why there are no more."""
        ladder = map(Rung._make, self.problem.ladder(self.q))
        found = [next(ladder).within_limits()]
        for rung in ladder:
            dim = rung.sieve.dim
            if len(found) >= 2 and not self._admissible(dim, 1.0):
                return found, f"J = {dim} {BREAKS_BOUND}"
            if self.max_dim is not None and dim > self.max_dim:
                return found, f"J = {dim} is past the limit `max_dim={self.max_dim}`"
            if rung.excess:
                return found, f"J = {dim} {rung.excess}"
            if (
                len(found) >= 2
                and self.safeguards
                and has_too_many_instruments(rung.instruments, self.problem)
            ):
                return found, (
                    f"J = {dim} needs more than one instrument for every {ROWS_PER_INSTRUMENT} "
                    "rows, which a safeguard forbids"
                )
            found.append(rung)
        return found, "the basis has no larger sieve on these data"

    def _within_reach(self, system: System) -> tuple[Sequence[Level], str]:
        """The levels below the first that breaks the bound, and why the list ends there.

        The first two levels are always kept, since the rule needs a pair.
        """
        levels = system.levels
        if len(levels) > 1 and not self._within_bound(levels[:2]):
            return levels[:2], f"J = {levels[1].dim} or the level below it {BREAKS_BOUND}"
        for index, level in enumerate(levels[2:], 2):
            if not self._within_bound([level]):
                return levels[:index], f"J = {level.dim} {BREAKS_BOUND}"
        return levels, system.stop

    def _first_guess(self, ladder: Sequence[Rung]) -> int:
        """How many rungs the first pass serves. Any guess gives the same result.

        Sampling noise alone keeps s_J near (sqrt K - sqrt J) / sqrt n, so most IV ladders end
        where that breaks the bound. A close call includes the next rung too, if it is cheap.
        """
        if self.problem.instruments is None:
            return len(ladder)
        sides = (self.problem.regressors, self.problem.instruments)
        linear = min(sum(variable.linear for variable in side) for side in sides)
        for count, (rung, following) in enumerate(pairwise(ladder[1:]), 2):
            dim = rung.sieve.dim
            noise = math.sqrt(rung.instruments.size - linear) - math.sqrt(rung.sieve.size - linear)
            margin = 1.25 if following.instruments.size**2 <= 4 * self.problem.nobs else 1.0
            if dim * math.sqrt(math.log(dim)) > margin * self.ladder_constant * noise:
                return count
        return len(ladder)

    def _next_guess(self, ladder: Sequence[Rung], levels: Sequence[Level]) -> int:
        """How many rungs the next pass serves: one more, or two if the next may be kept."""
        goes_on = self._admissible(ladder[len(levels)].sieve.dim, levels[-1].strength)
        return min(len(levels) + (2 if goes_on else 1), len(ladder))
