"""Components answer for themselves, so a subclass or a stranger's can get a shipped one's model."""

import attrs
import numpy as np
import pytest
from samples import allow_warnings, assert_same_bands, sample

import npivkit as nk

pytestmark = allow_warnings

DATA = sample(700)
MODELS = [{}, {"selection": "bayes"}, {"method": "control_function"}]


def fit(formula="y ~ x | w", **options):
    return nk.fit(formula, DATA, rng=0, draws=100, **options)


def subclass(component):
    return attrs.frozen(type("Mine", (type(component),), {"__doc__": "Reworded."}))()


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize(
    ("keyword", "component"), [("basis", nk.basis("bspline")), ("solver", nk.solver("tsls"))]
)
def test_a_subclass_of_a_basis_or_solver_gets_the_same_model(keyword, component, options):
    assert_same_bands(fit(**options), fit(**options, **{keyword: subclass(component)}))


@pytest.mark.parametrize("name", ["lepski", "bayes"])
def test_so_does_a_subclass_of_a_rule(name):
    fits = [fit("y ~ x | w + w2", selection=rule) for rule in (name, subclass(nk.rule(name)))]
    assert_same_bands(*fits)


def test_and_of_the_sparse_product():
    formula = "y ~ x + x2 | w + w2"
    ours, theirs = (fit(formula, basis=b) for b in ("sparse", subclass(nk.basis("sparse"))))
    assert_same_bands(ours, theirs)
    assert ours.test("linear").pvalue == theirs.test("linear").pvalue


@attrs.frozen
class Borrowed(nk.ScalarBasis):
    """Cubic splines, in other words."""

    spline_degree: int | None = 3

    def sieve(self, variables, resolution):
        sieve = nk.basis("bspline").sieve(variables, resolution)
        return attrs.evolve(sieve, description="Curves")


def test_a_strangers_basis_says_that_it_is_splines():
    options = {"method": "control_function"}
    assert_same_bands(fit(**options), fit(**options, basis=Borrowed()))
    paper = fit(**options, selection="lepski")
    assert_same_bands(paper, fit(**options, basis=Borrowed(spline_degree=None)))


@attrs.frozen
class Capped(type(nk.basis("bspline"))):
    def sieve(self, variables, resolution):
        return super().sieve(variables, min(resolution, 4))


@pytest.mark.parametrize("basis", [Capped(), Borrowed(spline_degree=None)])
def test_bayes_keeps_instruments_that_only_build_on_the_shipped_splines(basis):
    expected = 7 if isinstance(basis, Capped) else 19
    assert fit(selection="bayes", instrument_basis=basis).instrument_dim == expected


@attrs.frozen
class Pseudoinverse(nk.Solver):
    is_plain_two_stage: bool = True

    def solve(self, levels, variances):
        inverses = [np.linalg.pinv(level.cross) for level in levels]
        return [nk.Solution(m @ v.outcome, m) for m, v in zip(inverses, levels, strict=True)]


def test_a_strangers_solver_says_that_it_is_two_stage_least_squares():
    assert_same_bands(fit(selection="bayes"), fit(selection="bayes", solver=Pseudoinverse()))
    with pytest.raises(nk.NpivError, match="solver"):
        fit(selection="bayes", solver=Pseudoinverse(is_plain_two_stage=False))


@attrs.frozen
class Stiffest(nk.Rule):
    wants_typed_instruments: bool = False

    def require_usable(self, problem):
        if problem.instruments is None:
            raise nk.NpivError("It needs instruments.", remedy="Add some.")

    def choose(self, problem):
        system = problem.system([next(problem.ladder())])
        solutions = problem.solver.solve(system.equations, system.variances)
        return nk.Choice(system=system, draws=system.draw(solutions))


def test_a_strangers_rule_asks_for_the_instruments_as_typed():
    assert fit("y ~ x | w + w2", selection=Stiffest()).instrument_dim == 8
    typed = fit("y ~ x | w + w2", selection=Stiffest(wants_typed_instruments=True))
    assert_same_bands(typed, fit("y ~ x | w + w2", dim=4))


def test_compare_takes_a_strangers_rule_as_one_more_fit():
    rules = [Stiffest(), nk.Lepski(q=1)]
    fits = nk.compare("y ~ x | w", DATA, selection=rules, rng=0, draws=100)
    assert list(fits) == ["linear", "lepski", "bayes", "control_function", "stiffest", "lepski_2"]
    assert_same_bands(fits["stiffest"], fit(selection=Stiffest()))
    assert_same_bands(fits["lepski"], fit())
    assert "stiffest" in fits.summary() and "stiffest" in nk.table(fits)
    assert fits.plot().shape == (2, 5)


def test_a_rule_that_refuses_ends_only_its_own_fit():
    fits = nk.compare("y ~ x", DATA, selection=Stiffest(), rng=0, draws=100)
    assert fits.failures["stiffest"] == "It needs instruments. Add some." and "lepski" in fits
