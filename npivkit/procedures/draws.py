"""What the pass of `System.draw` found, and the way back to it from a rule's answer."""

from collections.abc import Sequence

import attrs

from npivkit.engine.sandwich.terms import Score
from npivkit.kernel.problem import Draws, Level
from npivkit.procedures.first_stage.strength import Strength


@attrs.frozen(eq=False, kw_only=True)
class DrawPass:
    draws: Draws
    levels: Sequence[Level]  # those of the system that drew them
    # For each level:
    scores: Sequence[Score]  # each row's part in its errors
    freedoms: Sequence[float]  # of its own t quantiles; the draws share the least
    warnings: Sequence[Sequence[str]]  # of its solution
    # For each endogenous regressor, of the first level's instruments:
    strengths: Sequence[Strength]


def source_of(answer: Draws, levels: Sequence[Level], drawn: Sequence[DrawPass]) -> DrawPass | None:
    """Which of the passes that a rule made for these levels lies behind its answer, if any does.

    A rule may answer with the draws that it got, with an altered copy, or with draws of its own
    that name a `source`. Only if it does none of these is the last pass taken.
    """
    named = answer.source or answer
    candidates = [one for one in drawn if one.levels is levels]
    for one in reversed(candidates):
        if named.covariance is one.draws.covariance or named.coefs is one.draws.coefs:
            return one
    return candidates[-1] if candidates else None


def warnings_about(level: Level, drawn: Sequence[DrawPass]) -> Sequence[str]:
    """Those of the level's last solution. The rule may have drawn it beside other levels."""
    for one in reversed(drawn):
        for other, warnings in zip(one.levels, one.warnings, strict=True):
            if other.sieve is level.sieve:
                return warnings
    return ()
