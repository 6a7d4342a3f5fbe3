"""The form of the first stage, chosen by BIC. It is ours, and not the paper's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.engine.moments import Moments
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich import Sandwich
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.procedures.first_stage.features import (
    FARTHEST_SCORE,
    SEGMENTS,
    Feature,
    Features,
    NormalScores,
    feature_moments,
    product_features,
    spline_features,
)
from npivkit.procedures.first_stage.regression import Regression, inner, net_of, orthonormal, sizes

MOST_MULTIPLIED = 10  # instruments, for their pairwise products to be tried
MOST_BENT = 30  # instruments, for their splines to have knots
ROWS_PER_COLUMN = 10
CONTROL_SEGMENTS = 4  # of an exogenous smooth regressor


class Form(NamedTuple):
    """One form for all the instruments. Those that have no scores stay as they are."""

    base: str  # "value" or "score"
    segments: int  # of the cubic splines in the scores that are added, if any are
    products: str | None  # "value product" or "score product"

    def __str__(self) -> str:
        parts = ["the instruments" if self.base == "value" else "the instruments' normal scores"]
        if self.segments:
            pieces = f" with {self.segments} segments" if self.segments > 1 else ""
            parts.append(f"cubics in their normal scores{pieces}")
        if self.products:
            parts.append(f"the pairwise products of their {self.products.split()[0]}s")
        return ", and ".join(parts)


# The simplest comes first, and wins a tie.
FORMS = [
    Form(base, segments, products)
    for products in (None, "value product", "score product")
    for base, segments in [("value", 0), ("score", 0), *(("value", s) for s in SEGMENTS)]
]


@attrs.frozen(eq=False)
class FeaturePool:
    """Every function that some form uses, with their moments. A position is an index among them."""

    sample: Sample
    variables: Sequence[Variable]  # those of the features, and then the linear terms
    features: Features
    segments: int  # the most that a form can have
    moments: Moments
    functions: Array  # the constant, the features, and the linear terms

    @classmethod
    def of(
        cls, sample: Sample, targets: Sequence[Variable], farthest: float = FARTHEST_SCORE
    ) -> FeaturePool:
        """One pass, which serves the first stage of each of `targets`."""
        variables = _arranged(sample)
        own = [variable for variable in variables if not variable.linear]
        scores = [
            NormalScores.of(v, sample.nobs, farthest) if v.distinct > 2 else None for v in own
        ]
        excluded = [j for j, variable in enumerate(own) if not sample.is_exogenous(variable)]
        most = _most_segments(sum(scores[j] is not None for j in excluded), sample.nobs)
        extra = product_features(excluded) if len(excluded) <= MOST_MULTIPLIED else []
        for j, (variable, score) in enumerate(zip(own, scores, strict=True)):
            if score:
                segments = most if j in excluded else CONTROL_SEGMENTS
                extra += spline_features(j, variable, score, segments)
        features = Features.of(own, scores, extra)
        moments, functions = feature_moments(sample, targets, variables, features)
        return cls(sample, variables, features, most, moments, functions)

    @cached_property
    def is_control(self) -> Array:
        """For each position, whether its function is of exogenous variables."""
        exogenous = [self.sample.is_exogenous(variable) for variable in self.variables]
        of_features = [exogenous[feature.axes[0]] for feature in self.features.features]
        return np.array([True, *of_features, *exogenous[len(self.features.means) :]])

    @cached_property
    def controls(self) -> Array:
        """(columns of B, rank): orthonormal functions that span the controls."""
        controls = self.functions[:, self.is_control]
        return orthonormal(controls, sizes(controls, self.moments), self.moments)

    @cached_property
    def net(self) -> Array:
        """The functions, net of the controls."""
        return net_of(self.controls, self.functions, self.moments)

    @cached_property
    def gram(self) -> Array:
        """The (functions, functions) cross-products of `net`."""
        return inner(self.net, self.net, self.moments)

    def positions(self, form: Form) -> Array:
        """The positions of the form's functions of the excluded instruments."""
        is_used = np.ones(len(self.is_control), bool)
        is_used[1 : self.features.size] = [self._uses(form, f) for f in self.features.features]
        return np.flatnonzero(is_used & ~self.is_control)

    def factor(self, positions: Array) -> Factor:
        """The factor of the functions at these positions, net of the controls."""
        norms = sizes(self.functions[:, positions], self.moments)
        return Factor.of(self.gram[np.ix_(positions, positions)], norms)

    def regression(self, positions: Array, target: Variable) -> Regression:
        instruments = self.factor(positions).whiten(self.net[:, positions].T).T
        position = self.moments.columns.plain_position(target)
        return Regression(self.moments, position, self.controls, instruments)

    def features_of(self, form: Form) -> Features:
        used = [feature for feature in self.features.features if self._uses(form, feature)]
        return attrs.evolve(self.features, features=used, dim=1 + len(used), size=1 + len(used))

    def _uses(self, form: Form, feature: Feature) -> bool:
        if feature.kind == "value":
            return form.base == "value" or self.features.scores[feature.axes[0]] is None
        if feature.kind in ("value product", "score product"):
            return feature.kind == form.products
        is_base = feature.kind == "score" and form.base == "score"
        return is_base or feature.segments <= form.segments


def best_form(pool: FeaturePool, target: Variable, vcov: Vcov) -> Form:
    """The form whose regression of `target` has the least BIC. It may cost a pass."""
    fits = dict(_fits(pool, target))
    return list(fits)[least_bic(list(fits.values()), pool.sample, vcov)]


def least_bic(fits: Sequence[Regression], sample: Sample, vcov: Vcov) -> int:
    """The position of the regression with the least BIC, among some whose first is the simplest.

    BIC is m log(1 - R2) + k log m, for k instruments and m = n / d effective rows. The design
    effect d costs a pass, so it is measured only if a richer form wins at d = 1.
    """
    n, simplest = sample.nobs, fits[0]

    def best(design_effect: float) -> int:
        effective = max(n / design_effect, math.e**2)  # no penalty is lighter than AIC's

        def bic(fit: Regression) -> float:
            left = max(1 - fit.explained / simplest.total, TOLERANCE)
            return n / design_effect * math.log(left) + fit.count * math.log(effective)

        # Forms with one span differ by rounding, which must not decide.
        scores = np.array(list(map(bic, fits)))
        return int(np.argmax(scores <= scores.min() + 1e-7 * n))

    if not simplest.count or simplest.total <= 0:
        return 0
    position = best(1.0)
    if fits[position].count <= simplest.count:
        return position
    return best(_design_effect(simplest, fits[position], sample, vcov))


def _most_segments(instruments: int, nobs: int) -> int:
    """For this many with scores. Cubics that the rows cannot bear are not even summed."""
    if ROWS_PER_COLUMN * 3 * instruments > nobs:
        return 0
    return SEGMENTS[-1] if instruments <= MOST_BENT else 1


def _fits(pool: FeaturePool, target: Variable) -> Iterator[tuple[Form, Regression]]:
    """The forms that differ from the earlier ones, and that the rows can bear."""
    seen: list[Array] = []
    for form in (form for form in FORMS if form.segments <= pool.segments):
        positions = pool.positions(form)
        added = len(positions) - len(seen[0]) if seen else 0
        is_new = not any(np.array_equal(positions, other) for other in seen)
        if is_new and ROWS_PER_COLUMN * added <= pool.sample.nobs:
            seen.append(positions)
            yield form, pool.regression(positions, target)


def _design_effect(simplest: Regression, richer: Regression, sample: Sample, vcov: Vcov) -> float:
    """How many times more the richer form's functions fit by chance than BIC assumes; at least 1.

    Without it, clusters, weights or unequal variances would have BIC take noise for a first stage.
    """
    moments = simplest.moments
    added = net_of(simplest.instruments, richer.instruments, moments)
    sandwich = Sandwich(moments, sample, vcov if vcov.kind == "HAC" else Vcov())
    (variance,) = sandwich.covariances([[simplest.score(added)]], definite=False)
    residual_variance = (simplest.total - simplest.explained) / sample.nobs
    assumed = residual_variance * np.trace(inner(added, added, moments))
    return max(1.0, float(np.trace(variance) / assumed))


def _arranged(sample: Sample) -> list[Variable]:
    """Each instrument once: those that get features, and then the linear terms.

    Features include the products of a few numbers that were typed as linear terms.
    """
    by_column: dict[int, Variable] = {}
    for variable in sample.instruments or ():
        by_column.setdefault(variable.column, variable)
    numbers = {v.column for v in sample.excluded if v.scale and v.column not in sample.dummies}
    for column in numbers if len(numbers) <= MOST_MULTIPLIED else ():
        by_column[column] = attrs.evolve(by_column[column], linear=False)
    return sorted(by_column.values(), key=lambda variable: variable.linear)
