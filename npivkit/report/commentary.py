"""The sentences of a comparison. Each states the figure that it follows from."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from npivkit.diagnostics.controls import BEND_CONTROLS
from npivkit.diagnostics.instruments import are_weak
from npivkit.methods import method_of
from npivkit.procedures.first_stage.strength import LEAST_F
from npivkit.questions.agreement import (
    Ranges,
    Reading,
    conflicts,
    lacks_instruments,
    largest_gap,
    signs,
)
from npivkit.questions.robustness import Robustness
from npivkit.report.sensitivity import in_words
from npivkit.report.summary import BOTH_TRUE, BRIEF
from npivkit.text.digits import f_text, p_clause, x_text
from npivkit.text.lists import joined

CHECK_LEVEL = 0.05  # of a method's tests of its own assumption

Readings = Mapping[str, Reading]


def commentary(found: Readings, alpha: float) -> list[str]:
    """A paragraph on each matter. Nothing is read into the fits if no instrument is relevant."""
    if nothing := _nothing_to_learn(found):
        return [nothing]
    curves = {name: one for name, one in found.items() if one.linearity}
    paragraphs = [
        _strength(found),
        _widths(curves),
        chain(_linearity(curves, alpha), _assumption(curves)),
        _slopes(curves),
        _agreement(found),
    ]
    return list(filter(None, map(" ".join, paragraphs)))


def would_it_survive(
    found: Mapping[str, Robustness], has_instruments: bool, alpha: float
) -> list[str]:
    """For the fits that reject a line. What was not worked out gets the call that would."""
    tested = {k: one.bent_pvalue for k, one in found.items() if one.bent_pvalue is not None}
    untested = [k for k, one in found.items() if one.has_straight_controls and k not in tested]
    controls = [f"Once the controls may bend, {_rejections(tested, alpha)}"] if tested else []
    if tested:
        controls.append("No product of two controls was tried.")
    if untested:
        controls.append(f"To see if that survives bent controls, compare with {BEND_CONTROLS}.")
    direct = [
        f"Under {k}, the rejection {in_words(*one.direct)}."
        for k, one in found.items()
        if one.direct
    ]
    if has_instruments and (rest := [name for name, one in found.items() if not one.direct]):
        direct.append(
            f'For the direct effect of an instrument that would undo it, call `["{rest[0]}"]'
            ".sensitivity()`, and name the `instrument` if there are several."
        )
    return list(filter(None, map(" ".join, [controls, direct])))


def _rejections(pvalues: Mapping[str, float], alpha: float) -> str:
    def under(names: Iterable[str]) -> str:
        return "under " + joined(f"{name} ({p_clause(pvalues[name])})" for name in names)

    rejected = [name for name, pvalue in pvalues.items() if pvalue < alpha]
    kept = [name for name in pvalues if name not in rejected]
    if not rejected:
        return f"a line is not rejected {under(kept)}."
    return f"a line is rejected {under(rejected)}" + (f", and not {under(kept)}." if kept else ".")


def _nothing_to_learn(found: Readings) -> str | None:
    fits = [one.fit for one in found.values()]
    if not all(map(lacks_instruments, fits)):
        return None
    (x,), typed = fits[0].sample.endogenous, fits[0].typed_strengths[0]
    return (
        f"Nothing can be learnt here about the effect of `{x.name}`, by a line or by a curve. The "
        f"instruments hardly predict it: the first-stage F is {f_text(typed.F)} "
        f"({p_clause(typed.pvalue)}), where {LEAST_F} is the usual least{_for_curves(found, 0)}. "
        "The intervals and tests above are then not valid."
    )


def _strength(found: Readings) -> Iterator[str]:
    first = next(iter(found.values())).fit
    for j, variable in enumerate(first.sample.endogenous):
        typed = first.typed_strengths[j]
        if math.isnan(typed.F):
            yield f"The instruments' strength for `{variable.name}` cannot be measured."
            continue
        sieves = [method_of(one.fit).strengths(one.fit)[j] for one in found.values()]
        verdict = "weak for a line in" if typed.F < LEAST_F else "strong enough for a line in"
        if all(are_weak(typed, sieve) for sieve in sieves):
            verdict = "weak for"
        yield (
            f"The instruments are {verdict} `{variable.name}`: the first-stage F is "
            f"{f_text(typed.F)}, where {LEAST_F} is the usual least{_for_curves(found, j)}."
        )
        if any(sieve.F < LEAST_F for sieve in sieves):
            yield f"A fit with F under {LEAST_F} may lean towards least squares."


def _for_curves(found: Readings, j: int) -> str:
    figures = [
        f"{f_text(method_of(one.fit).strengths(one.fit)[j].F)} for {name}"
        for name, one in found.items()
        if one.linearity
    ]
    return (
        f". With the instruments as each curve uses them, it is {joined(figures)}"
        if figures
        else ""
    )


def _widths(curves: Readings) -> Iterator[str]:
    def half_widths(names: Iterable[str]) -> str:
        figures = joined(width_text(curves[name].width.half) for name in names)
        return f"{figures} standard deviations"

    empty = [name for name, one in curves.items() if one.width.says_nothing]
    wide = [name for name, one in curves.items() if one.width.half > 1 and name not in empty]
    if empty:
        yield (
            f"Under {joined(empty)}, the band is too wide to say anything. It admits a flat "
            f"curve, and its half-width is {half_widths(empty)}."
        )
    if wide:
        yield (
            f"Under {joined(wide)}, the band rules out a flat curve, but is wide: its half-width "
            f"is {half_widths(wide)}."
        )
    if curves and not empty and not wide:
        widest = max(curves, key=lambda name: curves[name].width.half)
        yield f"No band is too wide to read: the largest half-width is {half_widths([widest])}."


def _linearity(curves: Readings, alpha: float) -> Iterator[str]:
    tests = {name: one.linearity for name, one in curves.items() if one.linearity}
    figures = {name: one.pvalue for name, one in tests.items() if one.pvalue is not None}
    rejected = [name for name in figures if tests[name].rejects(alpha)]
    kept = [name for name in figures if name not in rejected]
    if figures:
        yield f"At {100 * alpha:g}%, {_rejections(figures, alpha)}"
    if rejected and kept:
        yield "The fits differ in their assumptions or variances, so no p-value picks among them."
    elif kept:
        yield "That does not show that the curve is one: noise may hide a bend."
    if brief := [name for name, test in tests.items() if test.is_open]:
        yield f"Under {joined(brief)}, the test was brief. {BRIEF}"
    if flat := [n for n in rejected if (slope := curves[n].slope) and slope.admits("constant")]:
        yield f"Yet under {joined(flat)} the slope's band admits a constant. {BOTH_TRUE}"
    if untested := [name for name in tests if name not in figures]:
        yield f'Under {joined(untested)} there is no test of a line; `test("linear")` says why.'


def _assumption(curves: Readings) -> Iterator[str]:
    for name, one in curves.items():
        pvalues = [test(one.fit).pvalue for test in method_of(one.fit).tests.values()]
        if (pvalue := min(pvalues, default=1.0)) < CHECK_LEVEL:
            yield (
                f"The extra assumption of {name} fails its check ({p_clause(pvalue)}), so its "
                "curve and its test are in doubt."
            )


def _slopes(curves: Readings) -> Iterator[str]:
    unsigned = []
    for name, one in curves.items():
        if one.slope and (found := signs(one.slope)):
            where = "; and ".join(f"{sign} {_at(one, ranges)}" for sign, ranges in found.items())
            yield f"Under {name}, the slope's whole band is {where}."
        elif one.slope and not one.width.says_nothing:
            unsigned.append(name)
    if unsigned:
        yield f"Under {joined(unsigned)}, the slope's band holds zero everywhere."


def _agreement(found: Readings) -> Iterator[str]:
    if len(found) < 2:
        return
    gap, first = largest_gap(found), next(iter(found.values()))
    yield (
        f"The estimates differ most {_at(first, [(gap.x, gap.x)])}, where {joined(gap.names)} are "
        f"{gap.size:.3g} apart."
    )
    apart = [
        f"the {one.what}s of {joined(one.names)}, {_at(first, one.ranges)}"
        for one in conflicts(found)
    ]
    if apart:
        yield f"Two fits conflict where their bands do not overlap: {'; '.join(apart)}."
    else:
        yield "But all the bands overlap everywhere."


def _at(reading: Reading, ranges: Ranges) -> str:
    (x,) = reading.fit.sample.smooth
    ends = (dict.fromkeys(x_text(end, x.scale) for end in pair) for pair in ranges)
    return f"at `{x.name}` = {joined(map(' to '.join, ends))}"


def width_text(width: float) -> str:
    return f"{width:.2f}" if width < 10 else f"{width:,.0f}"
