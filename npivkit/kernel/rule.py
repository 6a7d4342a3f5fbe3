"""The `Rule` interface: how flexible the curve is, and what its band must allow for."""

import abc
from collections.abc import Mapping, Sequence

import attrs

from npivkit.kernel.arrays import Array
from npivkit.kernel.problem import Draws, Problem, System


@attrs.frozen(eq=False)
class Evidence:
    """What the data said of each option that a rule weighed. Tables and plots show it."""

    name: str  # of the statistic
    values: Sequence[float]  # one for each option; the last levels may go without
    threshold: float | None = None
    threshold_name: str = "Threshold"
    # By default the options are the levels. A rule that shrinks has a scale of its own.
    options: Sequence[float] | None = None
    option_name: str = "Candidate J"
    curves: Mapping[str, Array] = attrs.field(factory=dict)  # more coefficients to draw, by label


@attrs.frozen(eq=False, kw_only=True)
class Choice:
    """A rule's answer.

    The uniform band is the chosen curve +/- (z* + `multiplier` `theta`) standard errors. z* is
    the sup-t quantile of the draws, over the grid and the levels in `supremum_over`.
    """

    system: System
    draws: Draws
    chosen: int = 0  # a position in `system.levels`
    supremum_over: Sequence[int] | None = None  # by default, the chosen level alone
    theta: float = 0.0
    multiplier: float = 1.0
    capped: bool = False  # the rule wanted more flexibility, so the band also uses `bias_bound`
    edf: float | None = None  # the effective number of smooth parameters; by default J

    # For the summary.
    source: str = ""  # whose method this is
    reasons: Sequence[str] = ()  # paragraphs on why this level, and no other
    details: Sequence[str] = ()  # more of them, for `Selection.summary` alone
    band_note: str = "Each band is the estimate +/- its critical value times the standard error."
    evidence: Evidence | None = None  # None if there was nothing to choose
    variance_notes: Mapping[str, str] = attrs.field(factory=dict)  # why a `default_vcov`, by name
    warnings: Sequence[str] = ()  # each a `Note`, or plain text

    def bias_bound(self, order: int) -> float:
        """A floor for `theta` times the standard error, in a capped or conservative band.

        It is for a derivative of this total order, in the units of Y, on a support of width one.
        """
        return 0.0


@attrs.frozen
class Rule(abc.ABC):
    """A way to choose the curve's flexibility. The docstring's first line describes it to users."""

    @property
    def wants_typed_instruments(self) -> bool:
        """Whether several instruments must reach it as typed, and not combined into an index."""
        return False

    @property
    def ladder_q(self) -> int | None:
        """q, if it chooses among the pairs of `problem.ladder(q)`, and so serves a fixed `dim`."""
        return None

    def require_usable(self, problem: Problem) -> None:  # noqa: B027
        """Raise an `NpivError` if it cannot take the problem. It must read no row.

        It runs before `choose`, and whenever npivkit considers using or suggesting the rule.
        """

    def default_vcov(self, problem: Problem) -> str:
        """The variance if the user names none: "HC0" to "HC3". Two-way clusters keep "HC0"."""
        return "HC0"

    @abc.abstractmethod
    def choose(self, problem: Problem) -> Choice:
        """Fit what sieves the rule needs, and choose. Refuse a problem with an `NpivError`."""
