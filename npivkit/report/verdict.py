"""The end of a comparison: which fits to report, which not, and whether to claim a bend.

It follows the fits' notes and the table in docs/report.md. No p-value helps to choose a fit.
"""

from collections.abc import Mapping, Sequence

import attrs

from npivkit.diagnostics.controls import AmbiguousBend, UnbentControl
from npivkit.diagnostics.curve import SkewedRegressor, UninformativeBand
from npivkit.diagnostics.instruments import IrrelevantInstruments
from npivkit.kernel.notes import gravest_first
from npivkit.methods import LINE, method_of
from npivkit.procedures import defaults
from npivkit.procedures.first_stage.strength import LEAST_F
from npivkit.questions.agreement import Reading
from npivkit.questions.anderson_rubin import AndersonRubin
from npivkit.questions.intervals import Effect
from npivkit.questions.robustness import Robustness
from npivkit.text.digits import f_text, p_clause
from npivkit.text.lists import joined, sentences

NEAR_TEN = 2 * LEAST_F  # an F that carries a line, and no curve
SAFE_F = 104.7  # below it, the usual t test can reject too often
FRAGILE = 0.5  # of the reduced form: a direct effect within the default range of `sensitivity`


@attrs.frozen(eq=False)
class Case:
    """The figures of a comparison, on which its summary and its verdict rest."""

    readings: Mapping[str, Reading]
    refused: Sequence[str]
    least_squares: Effect | None
    anderson_rubin: AndersonRubin | None
    robustness: Mapping[str, Robustness]  # of each fit that rejects a line
    overidentified: Sequence[str]  # the curves that, like the line, cannot suit all the instruments
    alpha: float

    @property
    def line(self) -> Reading | None:
        return self.readings.get(LINE.name)


def verdict(case: Case) -> str:
    faults = {name: why for name, one in case.readings.items() if (why := _fault(one))}
    faults |= dict.fromkeys(case.overidentified, "the instruments disagree even on a curve")
    if _is_skewed(case.readings) and defaults.SECOND_RULE in (*faults, *case.refused):
        # The paper's rule may then stand beside the other, but not alone.
        faults.setdefault(defaults.RULE, "its band covers too seldom with so skewed a regressor")
    curves = _in_order({k: one for k, one in case.readings.items() if one.linearity}, faults)
    notes = [note for one in case.readings.values() for note in one.notes]
    last = _shape(case, curves)
    if unbent := [note for note in notes if isinstance(note, UnbentControl)]:
        last = f"Before you claim any shape, {_as_clause(unbent[0].remedy)}."
    return sentences(_to_report(case, curves), _not_to_report(faults, case.refused), last)


def _fault(one: Reading) -> str:
    """Why a fit should not be reported, if there is a reason."""
    for note in gravest_first(one.notes):
        if note.travels:
            return _as_clause(note.headline)
    if not one.linearity:
        return ""
    if (x := one.fit.sample.smooth[0]).distinct < defaults.MANY_VALUES:
        return f"`{x.name}` takes only {x.distinct} values"
    if one.width.says_nothing:
        return "the band is too wide to say anything"
    if weak := [s.F for s in method_of(one.fit).strengths(one.fit) if s.F < LEAST_F]:
        return f"the curve's own first-stage F is only {f_text(min(weak))}"
    # The paper's model may lean on a bend in the first stage. One that assumes more may not.
    if _belief(one) and any(typed.F < NEAR_TEN for typed in one.fit.typed_strengths):
        return f"the first-stage F, being under {NEAR_TEN}, is too small for a curve"
    return ""


def _as_clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].removesuffix(".")


def _in_order(curves: Mapping[str, Reading], faults: Mapping[str, str]) -> list[str]:
    """Those that can be reported, the leading one first. Fewer assumptions come before more."""
    sound = [name for name in curves if name not in faults]
    leader = defaults.SECOND_RULE if _is_skewed(curves) or not _is_iv(curves) else defaults.RULE
    return sorted(sound, key=lambda name: (bool(_belief(curves[name])), name != leader))


def _is_skewed(readings: Mapping[str, Reading]) -> bool:
    paper = readings.get(defaults.RULE)
    return paper is not None and any(isinstance(note, SkewedRegressor) for note in paper.notes)


def _is_iv(readings: Mapping[str, Reading]) -> bool:
    return any(one.fit.sample.endogenous for one in readings.values())


def _belief(one: Reading) -> str:
    return method_of(one.fit).belief


def _to_report(case: Case, curves: Sequence[str]) -> str:
    line = _line(case)
    plain = [name for name in curves if not _belief(case.readings[name])]
    if plain:
        beside = [*plain[1:], *filter(None, [line])]
        text = f"Report {plain[0]}" + (f", and beside it {joined(beside)}" if beside else "")
    else:
        text = f"Report {line}" if line else ""
    reported = [*curves, *([LINE.name] if line else [])]
    cautions = (n for k in reported for n in case.readings[k].notes if n.severity == "caution")
    if text and any(not isinstance(note, UninformativeBand) for note in cautions):
        text += ", stating the cautions above"
    if more := [name for name in curves if name not in plain]:
        text += f"; add {joined(more)}" if text else f"Report {joined(more)}"
        text += f" only if you believe that {_belief(case.readings[more[0]])}"
    if text:
        return f"{text}."
    doubts = {type(note) for note in (case.line.notes if case.line else ()) if note.travels}
    if case.anderson_rubin and doubts == {IrrelevantInstruments}:
        return "Report only the reduced form and the Anderson-Rubin set."
    return "No fit can be reported as it stands."


def _line(case: Case) -> str:
    """The words for it, if it can be reported."""
    if not case.line or _fault(case.line):
        return ""
    if not (found := case.anderson_rubin):
        return "the line"
    if not found.intervals:
        return "the line, saying that no one slope suits all its instruments"
    strength = case.line.fit.typed_strengths[0].F
    if strength < LEAST_F:
        return f"the line with its Anderson-Rubin set for an interval, as F is {f_text(strength)}"
    return "the line with its Anderson-Rubin set" if strength < SAFE_F else "the line"


def _not_to_report(faults: Mapping[str, str], refused: Sequence[str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in faults.items():
        by_reason.setdefault(reason, []).append(name)
    clauses = [f"{joined(names, 'or')}, since {reason}" for reason, names in by_reason.items()]
    if not clauses:
        return f"These data allow no fit by {joined(refused, 'or')}." if refused else ""
    unfitted = f"; {joined(refused)} could not be fitted" if refused else ""
    return f"Do not report {'; nor '.join(clauses)}{unfitted}."


def _shape(case: Case, curves: Sequence[str]) -> str:
    """By the test of the fit that leads, whatever the others' p-values."""
    test = case.readings[curves[0]].linearity if curves else None
    if not test or test.pvalue is None:
        return "These fits cannot tell whether the effect is a line."
    under = f"Under {curves[0]}"
    if not test.rejects(case.alpha):
        return f"{under}, a line is not rejected ({p_clause(test.pvalue)}), so do not claim a bend."
    rejected = f"{under}, a line is rejected ({p_clause(test.pvalue)})"
    found = case.robustness[curves[0]]
    if found.bent_pvalue is not None and found.bent_pvalue >= case.alpha:
        return f"{rejected}, but not once the controls may bend, so do not claim a bend."
    if any(isinstance(note, AmbiguousBend) for note in case.readings[curves[0]].notes):
        return f"{rejected}, but that may be the bend of a control."
    if found.has_straight_controls and found.bent_pvalue is None:
        return f"{rejected}; try `bend_controls=True` before you claim a bend."
    if found.bent_pvalue is not None:
        rejected += ", also with bent controls"
    if not found.direct:
        return f"{rejected}; try `sensitivity()` too." if _is_iv(case.readings) else f"{rejected}."
    points, refits = found.direct
    nearest = min(points, key=abs)
    if abs(share := nearest / refits.reduced_form) < FRAGILE:
        size = f"{nearest:.3g}, or {share:.0%} of the reduced form"
        return f"{rejected}, but a direct effect of {size}, would undo that."
    size = f"{FRAGILE * abs(refits.reduced_form):.3g}, which is half of the reduced form"
    return f"{rejected}, and no linear direct effect smaller than {size}, undoes that."
