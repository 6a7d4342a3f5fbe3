"""The rule `lepski`: its options, and its answer in words. `procedures.lepski` has the steps."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import attrs

from npivkit.engine import limits
from npivkit.kernel.errors import NpivError, whole_number
from npivkit.kernel.notes import Note
from npivkit.kernel.problem import Draws, Problem
from npivkit.kernel.registry import hookimpl
from npivkit.kernel.rule import Choice, Evidence, Rule
from npivkit.procedures.defaults import SECOND_RULE, may_offer_second_rule
from npivkit.procedures.lepski import safeguards
from npivkit.procedures.lepski.candidates import Candidates, Search
from npivkit.procedures.lepski.procedure import Selected, procedure_1

PAPER = "Chen, Christensen and Kankanala, 2024"
NOT_COVERED = (
    "A sparse product is not the paper's basis, and its guarantees do not cover one. The bands can "
    "be too narrow, above all in IV and for slopes."
)


class OneCandidate(Note):
    """Only one sieve fits these data, so J could not be chosen from them. The band is that of a
    fixed J, and makes no allowance for bias.

    Say so. The note gives the reason: often a variable has few values, or the sample is small.
    """

    code, severity = "one-candidate", "caution"


class ShortLadder(Note):
    """The paper's bound on J admits fewer than two sieves, so the two smallest were compared
    anyway. The instruments are weak for a curve this flexible, or the sample is small.

    Say so, and report the line beside the curve.
    """

    code, severity = "short-ladder", "caution"


def _non_negative(_: object, field: attrs.Attribute[Any], value: object) -> None:
    if value is None and field.default is None:
        return
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise NpivError(f"`{field.name}` must be a finite number, zero or more, not {value!r}.")


@attrs.frozen(kw_only=True)
class Lepski(Rule):
    """The paper's rule: the smallest J whose curve no larger one contradicts.

    The defaults are the paper's constants.

    Attributes:
        q: The instruments' level exceeds the regressors' by q.
        ladder_constant: The 10 in J sqrt(log J) / s_J <= 10 sqrt(n).
        floor_constant: The 0.1 in J >= 0.1 (log J_max)^2.
        threshold: The 1.1 that multiplies theta* in Lepski's rule.
        A: A constant to use in place of log log J in the bands.
        smoothness: p, the least smoothness assumed in the second critical value. By default the
            smallest integer above both the derivative's order and d / 2.
        bias_scale: The scale of the second critical value's bias term. By default the standard
            deviation of Y; 1 gives the formula as printed.
        max_dim: Search no J above this.
        safeguards: Guard against thin cells, too many instruments and small samples. False is
            the paper as printed.
    """

    q: int = attrs.field(default=2)
    ladder_constant: float = attrs.field(default=10.0, validator=_non_negative)
    floor_constant: float = attrs.field(default=0.1, validator=_non_negative)
    threshold: float = attrs.field(default=1.1, validator=_non_negative)
    A: float | None = attrs.field(default=None, validator=_non_negative)
    smoothness: float | None = attrs.field(default=None, validator=_non_negative)
    bias_scale: float | None = attrs.field(default=None, validator=_non_negative)
    max_dim: int | None = None
    safeguards: bool = True

    def __attrs_post_init__(self) -> None:
        whole_number("q", self.q, 0, 8)
        if self.safeguards not in (True, False):
            raise NpivError(f"`safeguards` must be True or False, not {self.safeguards!r}.")
        if self.max_dim is not None:
            whole_number("max_dim", self.max_dim, 1, limits.REGRESSOR_COLUMNS)

    @property
    def wants_typed_instruments(self) -> bool:
        """The paper as printed has no index."""
        return not self.safeguards

    @property
    def ladder_q(self) -> int:
        return self.q

    def default_vcov(self, problem: Problem) -> str:
        is_chosen = self.safeguards and problem.dim is None
        return "HC3" if is_chosen and safeguards.is_small(problem) else "HC0"

    def choose(self, problem: Problem) -> Choice:
        search = Search(
            problem,
            self.q,
            self.ladder_constant,
            self.floor_constant,
            self.max_dim,
            self.safeguards,
        )
        found = procedure_1(search, self.threshold)
        if len(found.candidates.system.levels) == 1:
            choice = _only_candidate(problem, found.candidates, found.draws)
        else:
            choice = _choice(self, problem, found)
        if self.default_vcov(problem) == "HC3":
            units = "effective clusters" if problem.units < problem.nobs else "rows"
            size = f"{problem.effective_units:.0f} {units}"
            note = f"A safeguard chose it in place of HC0, as there are only {size}"
            choice = attrs.evolve(choice, variance_notes={"HC3": note})
        if choice.system.levels[0].sieve.is_reduced:
            return attrs.evolve(choice, reasons=[*choice.reasons, NOT_COVERED])
        return choice


@attrs.frozen(eq=False, kw_only=True)
class _LepskiChoice(Choice):
    smoothness: float | None
    bias_scale: float

    def bias_bound(self, order: int) -> float:
        """J^((|a| - p) / d) of the second critical value."""
        sieve = self.system.levels[self.chosen].sieve
        least = max(order, sieve.arity / 2)
        smoothness = math.floor(least) + 1 if self.smoothness is None else self.smoothness
        if smoothness <= least:
            raise NpivError(
                f"`smoothness={smoothness:g}` must exceed both the order of the derivative, "
                f"{order}, and half the number of regressors, {sieve.arity / 2:g}. Raise it, or "
                "leave it out."
            )
        return float(self.bias_scale * sieve.dim ** ((order - smoothness) / sieve.arity))


def _only_candidate(problem: Problem, candidates: Candidates, draws: Draws) -> Choice:
    dim = candidates.system.levels[0].dim
    reason, warnings = f"J = {dim} was fixed by the user.", []
    if problem.dim is None:
        reason = (
            f"J = {dim} is the only candidate. No larger one was tried, because {candidates.stop}."
        )
        headline = f"Only one sieve, J = {dim}, is available, so J could not be chosen."
        cause = (
            f"No larger one was tried, because {candidates.stop}. These are fixed-dimension "
            "bands, with no allowance for bias."
        )
        warnings.append(OneCandidate(headline, cause, "Say so when you report them."))
    return Choice(
        system=candidates.system,
        draws=draws,
        source=PAPER,
        reasons=[reason],
        band_note="Each band is the estimate +/- z* standard errors, valid only if J undersmooths.",
        warnings=warnings,
    )


def _choice(rule: Lepski, problem: Problem, found: Selected) -> Choice:
    """What Procedure 2 needs to allow for the choice, and what the summary says of it."""
    candidates, levels = found.candidates, found.candidates.system.levels
    dim, count = levels[found.chosen].dim, len(levels)
    multiplier = math.log(max(1.0, math.log(dim))) if rule.A is None else rule.A
    note = "The bands are widened to allow for that choice"
    note += ", and for bias." if found.capped else "."
    if problem.instruments is not None and may_offer_second_rule(problem):
        note += f' At a small J they can be too narrow: check with `plot(compare="{SECOND_RULE}")`.'
    formula = (
        f"Each band is the estimate +/- (z* + A theta*) standard errors; A = {multiplier:.3f}."
    )
    reasons, warnings = [_reason(candidates, found)], []
    if found.unguarded != found.chosen:
        reasons.append(
            f"A safeguard lowered J from {levels[found.unguarded].dim} to {dim}: the larger "
            "candidates rest on few rows or clusters, so their distances were also judged at the "
            "smaller one's residuals. `nk.Lepski(safeguards=False)` is the paper's rule as printed."
        )
    if candidates.is_short:
        warnings.append(
            ShortLadder(
                "The instruments are weak for a curve this flexible, or the sample is small.",
                "The bound on J leaves fewer than two candidates, so the two smallest were kept.",
                'Report a line beside the curve, with `method="linear"`.',
            )
        )
    return _LepskiChoice(
        system=candidates.system,
        draws=found.draws,
        chosen=found.chosen,
        # The paper's set J-hat-minus, extended where needed so that it holds the chosen J.
        supremum_over=range(count if found.capped else max(count - 2, found.chosen + 1)),
        theta=found.theta,
        multiplier=multiplier,
        capped=found.capped,
        smoothness=rule.smoothness,
        bias_scale=problem.outcome.scale if rule.bias_scale is None else rule.bias_scale,
        source=PAPER,
        reasons=reasons,
        details=[_in_the_papers_terms(rule, candidates, found), formula],
        band_note=note,
        evidence=Evidence(
            "Lepski statistic",
            found.statistics[:-1],
            rule.threshold * found.theta,
            f"Passes below {rule.threshold:g} \N{GREEK SMALL LETTER THETA}*",
        ),
        warnings=warnings,
    )


def _reason(candidates: Candidates, found: Selected) -> str:
    dims = [level.dim for level in candidates.system.levels]
    tried = f"Curves with {dims[0]} to {dims[-1]} parameters were tried."
    if found.capped:
        return (
            f"{tried} The data asked for the largest, which nothing larger could check, so the "
            f"rule took the next: J = {dims[found.chosen]}."
        )
    return f"{tried} The simplest that no larger one contradicts has J = {dims[found.chosen]}."


def _in_the_papers_terms(rule: Lepski, candidates: Candidates, found: Selected) -> str:
    dim, largest = candidates.system.levels[found.chosen].dim, candidates.system.levels[-1].dim
    limit = f"{rule.threshold:g} x theta* = {rule.threshold * found.theta:.3f}"
    if found.capped:
        why = (
            f"Every candidate below J = {largest} differs from a larger one by more than {limit} "
            f"standard errors, so J is capped at the second largest, {dim}."
        )
    else:
        why = (
            f"J = {dim} is the smallest candidate whose curve lies within {limit} standard errors "
            "of every larger one."
        )
    return (
        f"{why} theta* = {found.theta:.3f} is the bootstrap's {1 - found.alpha:.3f} quantile. "
        f"J_max = {largest}. The ladder ends there because {candidates.stop}."
    )


@hookimpl
def npivkit_components() -> dict[str, type]:
    return {"lepski": Lepski}
