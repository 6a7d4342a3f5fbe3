"""Every shipped component passes the conformance checks, and faulty ones do not."""

import attrs
import numpy as np
import pytest
from samples import assert_close, sample

import npivkit as nk
from npivkit import testing
from npivkit.kernel.registry import registry
from npivkit_legendre import Legendre
from npivkit_overid import Overid
from npivkit_plugins.bspline import BSpline
from npivkit_plugins.gaussian import Gaussian
from npivkit_plugins.tsls import TwoStage

VARIANTS = [
    Overid(),
    Legendre(),
    nk.basis("bspline", degree=0),
    nk.basis("bspline", degree=1, knots="uniform", support=(0, 1)),
    *(nk.basis("cdv", order=order) for order in (2, 3, 8)),
    nk.basis("cdv", order=6, spacing="asinh"),
    nk.basis("tensor", basis="fourier"),
    nk.basis("additive", basis="cdv"),
    nk.basis("sparse", basis=nk.basis("bspline", degree=2, knots="uniform")),
    nk.basis("partially_linear", basis="sparse"),
    nk.solver("monotone", direction="decreasing"),
]


@testing.parametrize_with_checks([*(c.factory() for c in registry().components), *VARIANTS])
def test_shipped_components_conform(component, check):
    check(component)


@attrs.frozen
class Powers(nk.UnitBasis):
    """A plain dense basis, with no refinement."""

    def dim(self, resolution):
        return resolution + 3

    def values(self, u, dim, deriv):
        return Legendre().values(u, dim, deriv)


@attrs.frozen
class WrongDerivative(Powers):
    def values(self, u, dim, deriv):
        return super().values(u, dim, deriv) / 2**deriv


@attrs.frozen
class NotNested(BSpline):
    def sieve(self, variables, resolution):
        return super().sieve(variables, resolution + 1)


@attrs.frozen
class TooWide(Gaussian):
    def draw(self, scores, draws, rng):
        return 1.1 * super().draw(scores, draws, rng)


@attrs.frozen
class WrongInfluence(TwoStage):
    def solve(self, levels, variances):
        return [nk.Solution(s.coef, 2 * s.influence) for s in super().solve(levels, variances)]


@attrs.frozen
class DrawsTooNarrow(Overid):
    def choose(self, problem):
        choice = super().choose(problem)
        return attrs.evolve(
            choice, draws=attrs.evolve(choice.draws, errors=choice.draws.errors / 2)
        )


@attrs.frozen
class OwnSeed(Overid):
    def choose(self, problem):
        return super().choose(attrs.evolve(problem, rng=np.random.default_rng()))


@attrs.frozen
class ForgetsToKeep(Overid):
    def choose(self, problem):
        choice = super().choose(problem)
        return attrs.evolve(choice, system=choice.system.keep([0]))


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (DrawsTooNarrow(), "check_draws_have_the_stated_covariance: .* deviations"),
        (OwnSeed(), "check_seed_decides_the_band: .* `problem.rng`"),
        (ForgetsToKeep(), "check_fits: .* does not match its system"),
        (WrongDerivative(), "check_derivatives_match_values: .* chain rule"),
        (NotNested(), "check_spans_are_nested: .* every earlier knot"),
        (TooWide(), "check_draws_have_the_scores_variance: .* variance one"),
        (WrongInfluence(), "check_influence_matches_coefficients"),
    ],
)
def test_faults_are_caught(component, message):
    with pytest.raises(AssertionError, match=message):
        testing.check(component)


def test_an_unpackaged_dense_basis_conforms_and_fits_like_a_spline():
    testing.check(Powers())
    data, formula = sample(), "y ~ s(x) + s(x2) + z | s(w) + s(w2) + z"
    options = {"instrument_basis": nk.basis("bspline", degree=4), "selection": nk.Lepski(max_dim=7)}
    dense, local = (nk.fit(formula, data, basis=b, rng=0, **options) for b in (Powers(), "bspline"))
    assert dense.dim == local.dim == 4  # both are the cubics
    ours, theirs = (result.band([0.1, 0.5, 0.8], term="x") for result in (dense, local))
    assert_close(ours.estimate, theirs.estimate)
    assert_close(ours.se, theirs.se)
