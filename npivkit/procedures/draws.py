"""The draws of `System.draw`, with what else their pass found, and a rule's way back to them."""

from collections.abc import Mapping, Sequence

import attrs

from npivkit.engine.sandwich.terms import Score
from npivkit.kernel.problem import Draws, Level


@attrs.frozen(eq=False, kw_only=True)
class SampleDraws(Draws):
    levels: Sequence[Level]  # those of the system that drew them
    # For each level:
    scores: Sequence[Score]  # each row's part in its errors
    freedoms: Sequence[float]  # of its own t quantiles; the draws share the least
    warnings: Sequence[Sequence[str]]  # of its solution
    # By endogenous regressor, the p-value of its first stage, which shares the pass.
    relevance: Mapping[str, float]


def source_of(
    draws: Draws, levels: Sequence[Level], drawn: Sequence[SampleDraws]
) -> SampleDraws | None:
    """Which of the draws that a rule asked for lie behind its answer, if any for these levels do.

    A rule may answer with them, with an altered copy, or with draws of its own that name a
    `source`. Only if it does none of these is the last taken.
    """
    if isinstance(draws.source, SampleDraws):
        return draws.source if draws.source.levels is levels else None
    candidates = [one for one in drawn if one.levels is levels]
    for one in candidates:
        is_copy = isinstance(draws, SampleDraws) and draws.scores is one.scores
        if is_copy or draws.covariance is one.covariance:
            return one
    return candidates[-1] if candidates else None
