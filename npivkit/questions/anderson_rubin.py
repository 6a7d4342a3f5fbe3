"""The slopes that the test of Anderson and Rubin (1949) does not reject.

With rho and pi the instruments' coefficients for Y and for X, and V(b) the variance of rho - b pi,

    AR(b) = (rho - b pi)' V(b)^-1 (rho - b pi).

Its law under the null does not depend on how strong the instruments are.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from itertools import pairwise

import attrs
import numpy as np
from scipy import linalg
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from npivkit.engine.columns import Columns
from npivkit.engine.products import row_squares
from npivkit.engine.rows import Block
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.terms import RowValues, Score
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.regression import Regression
from npivkit.questions.hypotheses.problems import settings_for_tests
from npivkit.questions.shared.targets import check_alpha, coverage
from npivkit.text.digits import p_clause, x_text
from npivkit.text.lists import listed

MOST_INSTRUMENTS = 100  # for a set that nobody asked for; the roots take the cube of their number
TOLERABLE = 0.07  # with independent rows, the chi-square serves until a 5% test would reject more
ROUNDING = 1e-15  # of a variance, beside the largest


@attrs.frozen(repr=False)
class AndersonRubin:
    """A confidence set for a line's slope, which holds however weak the instruments are.

    `b in it` says whether it holds a slope. Printed, it is a few sentences.

    Attributes:
        intervals: Its pieces, each (low, high), from left to right. An end may be infinite, and an
            empty set has none.
        pvalue: Of no effect: that the instruments do not move the outcome at all.
        alpha: What was asked for.
        term: The endogenous term, whose coefficient is the slope.
    """

    intervals: tuple[tuple[float, float], ...]
    pvalue: float
    alpha: float
    term: str

    def __contains__(self, slope: float) -> bool:
        return any(low <= slope <= high for low, high in self.intervals)

    @property
    def is_bounded(self) -> bool:
        """Whether it has no infinite end."""
        return bool(np.isfinite(self.intervals).all())

    @property
    def _meaning(self) -> str:
        if not self.intervals:
            return (
                "No one slope suits all the instruments. That rejects the model, not the slope: "
                "an instrument is invalid, or the effect is not a line."
            )
        if self.intervals == ((-math.inf, math.inf),):
            return "That is every slope: the instruments are too weak to rule out any."
        if not self.is_bounded:
            return "It has no bounds, since the instruments may not move the regressor at all."
        if len(self.intervals) > 1:
            return "It is in pieces, as it can be with several weak instruments."
        return "This interval holds however weak the instruments are."

    def __repr__(self) -> str:
        head = (
            f"The {coverage(self.alpha)} Anderson-Rubin set for `{self.term}` is {set_text(self)}."
        )
        return f"{head} {self._meaning} The test of no effect has {p_clause(self.pvalue)}."


def set_text(found: AndersonRubin) -> str:
    """The set alone, as a table has it."""
    ends = [end for piece in found.intervals for end in piece if math.isfinite(end)]
    spread = np.ptp(ends) if ends else 0.0
    pieces = (
        ("(-inf" if math.isinf(low) else f"[{x_text(low, spread)}")
        + (", inf)" if math.isinf(high) else f", {x_text(high, spread)}]")
        for low, high in found.intervals
    )
    return " or ".join(pieces) or "empty"


def anderson_rubin(fit: Estimate, alpha: float) -> AndersonRubin:
    """One pass, after the first stage's."""
    check_alpha(alpha)
    _require_one_slope(fit)
    statistic, law = _statistic_and_law(fit)
    (x,) = fit.sample.endogenous
    unit = fit.sample.unit / (x.scale or 1.0)
    pieces = statistic.below(law.critical_value(alpha))
    intervals = tuple((low * unit, high * unit) for low, high in pieces)
    return AndersonRubin(intervals, law.pvalue(statistic(0.0)), alpha, x.name)


def set_for_tables(fit: Estimate, alpha: float) -> AndersonRubin | None:
    """The set, if the fit has one that is quickly found."""
    with suppress(NpivError):
        if len(fit.sample.excluded) <= MOST_INSTRUMENTS:
            return anderson_rubin(fit, alpha)
    return None


def _require_one_slope(fit: Estimate) -> None:
    endogenous = fit.sample.endogenous
    if not endogenous:
        raise NpivError("A regression has no instruments, which Anderson-Rubin needs. Add some.")
    if method_of(fit).fits_curve:
        raise NpivError(
            "Anderson-Rubin gives a set for the slope of a line, and this is a curve. Fit with "
            '`method="linear"`, or take `nk.compare(...)["linear"]`. That set\'s `pvalue` needs no '
            "line: it tests that the curve is flat."
        )
    if len(endogenous) > 1:
        raise NpivError(
            f"Anderson-Rubin gives a set for one slope, and {listed(endogenous)} are endogenous. "
            "Keep one, or read `conditional_F` in `first_stage`."
        )
    if not fit.typed_stages.regressions[0].count:
        raise NpivError("Every instrument repeats the controls. Add one that does not.")


@attrs.frozen(eq=False)
class _Statistic:
    """AR, for the standardised Y and X, on orthonormal instruments."""

    rho: Array
    pi: Array
    variance: Array  # of rho above pi

    def __call__(self, angle: float) -> float:
        """At the slope tan(`angle`). A right angle is the infinite slope, which tests pi alone."""
        weights = np.kron([math.cos(angle), -math.sin(angle)], np.eye(len(self.rho)))
        values, vectors = np.linalg.eigh(weights @ self.variance @ weights.T)
        floor = ROUNDING * np.trace(self.variance) + 1e-20
        gaps = vectors.T @ weights @ np.concatenate([self.rho, self.pi])
        return float(np.sum(gaps**2 / np.maximum(values, floor)))

    def below(self, critical: float) -> list[tuple[float, float]]:
        """The intervals of slopes on which it is at most `critical`."""
        from scipy.optimize import brentq  # it is slow to load

        # Between two roots it stays on one side. The estimate finds a piece that rounding hid.
        roots = np.r_[-math.pi / 2, np.sort(np.arctan(self._roots(critical))), math.pi / 2]
        estimate = math.atan2(self.pi @ self.rho, self.pi @ self.pi)
        probes = np.sort([roots[0], *(roots[1:] + roots[:-1]) / 2, estimate, roots[-1]])
        holds = [self(angle) <= critical for angle in probes]
        ends = [-math.inf] if holds[0] else []
        for (a, b), (at_a, at_b) in zip(pairwise(probes), pairwise(holds), strict=True):
            if at_a != at_b:
                ends.append(math.tan(brentq(lambda t: self(t) - critical, a, b, xtol=1e-15)))
        ends += [math.inf] if holds[-1] else []
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _roots(self, critical: float) -> Array:
        """AR(b) = c just where c V(b) - (rho - b pi)(rho - b pi)' is singular.

        That matrix is M0 + b M1 + b^2 M2, so the roots are the eigenvalues of a pencil.
        """
        k, both = len(self.rho), np.concatenate([self.rho, self.pi])
        whole = critical * self.variance - np.outer(both, both)
        whole /= np.abs(whole).max() or 1.0
        m0, m1, m2 = whole[:k, :k], -whole[:k, k:] - whole[k:, :k], whole[k:, k:]
        zero, one = np.zeros((k, k)), np.eye(k)
        values = linalg.eigvals(np.block([[zero, one], [-m0, -m1]]), linalg.block_diag(one, m2))
        values = values[np.isfinite(values)]
        roots: Array = values.real[np.abs(values.imag) <= 1e-3 * (1 + np.abs(values))]
        return roots


@attrs.frozen
class _Law:
    """AR times `shrink` is Hotelling's T^2, of `count` instruments and `freedom`; or chi-square."""

    count: int
    freedom: float = math.inf
    shrink: float = 1.0

    @property
    def _to_f(self) -> float:
        return self.shrink * (self.freedom - self.count + 1) / (self.freedom * self.count)

    def pvalue(self, statistic: float) -> float:
        if math.isinf(self.freedom):
            return float(chdtrc(self.count, statistic))
        return float(fdtrc(self.count, self.freedom - self.count + 1, statistic * self._to_f))

    def critical_value(self, alpha: float) -> float:
        if math.isinf(self.freedom):
            return float(chdtri(self.count, alpha))
        return float(fdtri(self.count, self.freedom - self.count + 1, 1 - alpha) / self._to_f)


def _statistic_and_law(fit: Estimate) -> tuple[_Statistic, _Law]:
    (of_x,), sample = fit.typed_stages.regressions, fit.sample.as_typed
    of_y = attrs.evolve(of_x, target=of_x.moments.columns.outcome)
    sandwich = Sandwich(of_x.moments, sample, settings_for_tests(fit).vcov)
    scores = [one.score(one.instruments) for one in (of_y, of_x)]
    variance, squares = sandwich.covariances([scores, [_leverages(of_x)]], definite=False)
    if sandwich.vcov.may_be_indefinite(sample):
        variance = _with_positive_roots(variance)
    return _Statistic(of_y.coef, of_x.coef, variance), _law(of_x.count, squares.item(), sandwich)


def _law(k: int, squares: float, sandwich: Sandwich) -> _Law:
    """Allow for a variance that rests on few clusters, or on few of their instruments' values.

    `squares` is the sum over the units of their squared leverages, which themselves add up to k.
    The variance is about as noisy as a Wishart matrix with k (k + 1) / (2 `squares`) degrees of
    freedom. Unless HC2 or HC3 restores it, the residuals have also lost `squares` / k of it to the
    instruments; and one unit's share to the constant, which HC1 restores too.
    """
    sample, freedom = sandwich.sample, k * (k + 1) / (2 * squares)
    if not freedom > k + 1:
        raise NpivError(
            f"Anderson-Rubin needs the variance of {k:,} instruments' coefficients, and too few of "
            f"these {sample.units:,} {sample.unit_name}s carry their variation to give it. Use "
            "fewer instruments, or finer clusters if the design allows."
        )
    lost = squares / k + (0.0 if sandwich.vcov.needs_hat else 1 / sample.effective_units)
    law = _Law(k, freedom, 1.0 if sandwich.vcov.power else 1 - lost)
    is_needless = not sample.clusterings and law.pvalue(chdtri(k, 0.05)) < TOLERABLE
    return _Law(k) if is_needless else law


def _leverages(regression: Regression) -> Score:
    """Each row's squared norm on the orthonormal instruments."""
    moments = regression.moments
    wide = np.zeros((moments.columns.size, regression.count))
    wide[moments.columns.b] = regression.instruments
    values = partial(_squared_norms, moments.columns, moments.net_of_effects(wide))
    return Score((RowValues(values, np.eye(1)),))


def _squared_norms(columns: Columns, coef: Array, block: Block) -> Array:
    return row_squares(columns.evaluate(block).combine(coef))[:, None]


def _with_positive_roots(variance: Array) -> Array:
    """Negative eigenvalues change sign. Set to zero, they would make any gap look certain."""
    scales = np.sqrt(np.abs(variance.diagonal()).reshape(2, -1).mean(axis=1).clip(1e-30))
    scales = np.repeat(scales, len(variance) // 2)
    values, vectors = np.linalg.eigh(variance / scales / scales[:, None])
    result: Array = (vectors * np.abs(values) @ vectors.T) * scales * scales[:, None]
    return result
