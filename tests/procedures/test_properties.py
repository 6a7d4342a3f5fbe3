"""Properties that hold exactly in every sample, checked on what the library returns.

Hypothesis draws each sample's size, margins, ties and weights. Each test's docstring says when its
property is exact. A sample that the library refuses, as it may one with many ties, is drawn again.
"""

from itertools import islice, pairwise

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from samples import allow_warnings, assert_close, assert_same_bands, sample
from scipy.special import ndtri

import npivkit as nk
from npivkit.kernel.registry import registry

pytestmark = allow_warnings

seeds = st.integers(0, 2**32 - 1)
scales = st.floats(1e-3, 1e3)
shifts = st.floats(-100, 100)
few = settings(max_examples=5)  # the first is always the plainest

MARGINS = {  # of a uniform variable
    "uniform": lambda u: u,
    "normal": ndtri,
    "skewed": lambda u: -np.log(1.02 - u),
    "long left tail": lambda u: -1 / (u + 0.3),
    "two humps": lambda u: u + np.tanh(4 * (u - 0.5)),
}
TIES = {
    "none": lambda u: u,
    "rounded": lambda u: (np.floor(u * 97) + 0.5) / 97,
    "mass at the bottom": lambda u: np.maximum(u, 0.2),
    "mass in the middle": lambda u: np.where(abs(u - 0.5) < 0.015, 0.5, u),
}
WEIGHTS = {
    "equal": lambda rng, n: np.ones(n),
    "counts": lambda rng, n: rng.integers(1, 4, n),
    "skewed": lambda rng, n: rng.lognormal(sigma=0.7, size=n),
}


@st.composite
def tables(draw):
    seed, n = draw(seeds), draw(st.integers(400, 900))
    data = sample(n, seed)
    for name in ("x", "x2", "w", "w2"):
        margin, ties = (draw(st.sampled_from(list(table))) for table in (MARGINS, TIES))
        data[name] = MARGINS[margin](TIES[ties](data[name]))
    weights = WEIGHTS[draw(st.sampled_from(list(WEIGHTS)))]
    data["weight"] = weights(np.random.default_rng(seed), n)
    data["z"] += np.exp(data.x2.rank(pct=True))  # a control that is skewed, and correlated
    return data


def fit(formula, data, **options):
    try:
        return nk.fit(formula, data, **{"weights": "weight", "rng": 0, "draws": 100} | options)
    except nk.NpivError:
        reject()


# Ladders

LINES = nk.basis("bspline", degree=1)
# Each basis, and the degree of polynomials that it holds.
SCALAR = {
    "bspline": (nk.basis("bspline"), 3),
    "uniform": (nk.basis("bspline", degree=2, knots="uniform"), 2),
    "cdv": (nk.basis("cdv"), 0),  # it may bend the axis
    "cdv, even": (nk.basis("cdv", spacing="uniform"), 3),
    "cdv6": (nk.basis("cdv", order=6, spacing="uniform"), 5),
    "fourier": (nk.basis("fourier"), 0),
}
LADDERS = {name: ("y ~ x | w", {"basis": basis}) for name, (basis, _) in SCALAR.items()} | {
    "tensor": ("y ~ x + x2 | w + w2", {"basis": LINES}),
    "sparse": ("y ~ x + x2 | w + w2", {"basis": "sparse"}),
    "additive": ("y ~ s(x) + s(x2) | s(w) + s(w2)", {}),
    "partially_linear": ("y ~ s(x) + z + C(region) | s(w) + z + C(region)", {}),
    "more instruments than regressors": ("y ~ s(x) | s(w, w2)", {"basis": LINES}),
    "index": ("y ~ x | w + w2", {}),
    "control function": ("y ~ x | w", {"method": "control_function"}),
}
ladders = pytest.mark.parametrize("name", LADDERS)
regressions = pytest.mark.parametrize("name", list(LADDERS)[:-3])


@attrs.frozen
class Step(nk.Rule):
    """Step j of the ladder's sieves with step k of its instruments, fitted with j's neighbours."""

    j: int
    k: int
    beside: int = 0  # how many of the next pairs share its pass over the rows

    def choose(self, problem):
        pairs = list(islice(problem.ladder(q=1), 3))
        own = (pairs[self.j][0], pairs[self.k][1])
        system = problem.system([own, *pairs[self.j + 1 :][: self.beside]])
        solutions = problem.solver.solve(system.equations, system.variances)
        return nk.Choice(system=system, draws=system.draw(solutions))


def step(name, data, j, k, beside=0, is_iv=True):
    formula, options = LADDERS[name]
    formula = formula if is_iv else formula.partition("|")[0]
    return fit(formula, data, selection=Step(j, k, beside), draws=2, **options)


def has_no_empty_cell(result):
    """Otherwise a function may barely reach a row, and its coefficient is mostly rounding."""
    level, rows = result._fit.level, result._fit.sample
    sides = [(level.sieve, rows.regressors), (level.instrument_sieve, rows.instruments or ())]
    return all(
        np.histogram(variable.ordered, edges)[0].all()
        for sieve, variables in sides
        for variable, edges in zip(variables, sieve.breaks, strict=False)
    )


def standard_errors(results, data):
    """At some rows away from the ends."""
    inside = data[data.x.between(*data.x.quantile([0.05, 0.95]))][:60]
    return np.array([result.band(inside).se for result in results])


def with_equal_variances(data):
    """Each row twice, with Y = +/- 1 / sqrt(weight).

    Every sieve then fits zero, and has these as its residuals. So the sandwich is exactly
    psi' (Psi' P Psi)^-1 psi, where P projects on the instruments.
    """
    return pd.concat([data.assign(y=sign / np.sqrt(data.weight)) for sign in (1, -1)])


def assert_rising(results, data):
    assert len({(one.dim, one.instrument_dim) for one in results}) > 1
    errors = standard_errors(results, data)
    assert np.all(np.diff(errors, axis=0) >= -1e-6 * errors[1:])


def test_every_shipped_basis_has_its_ladder_here():
    shipped = {
        component.name
        for component in registry().components
        if issubclass(component.factory, nk.Basis)
        and component.factory.__module__.startswith("npivkit_plugins")
    }
    assert len(shipped) > 5 and shipped <= set(LADDERS)


@regressions
@few
@given(data=tables())
def test_spans_are_nested(name, data):
    """Always, for the dyadic resolutions of a ladder. Sizes that `dim` fixes need not nest."""
    matrices = [step(name, data, j, j, is_iv=False).basis_at(data) for j in range(3)]
    for coarse, fine in pairwise(matrices):
        assert fine.shape[1] > coarse.shape[1]
        assert_close(fine @ np.linalg.lstsq(fine, coarse, rcond=None)[0], coarse, 1e-8)


@ladders
@few
@given(data=tables(), j=st.integers(0, 1))
def test_a_level_is_the_same_alone_and_beside_finer_ones(name, data, j):
    """If no cell is empty. Beside them, its moments come from theirs, by refinement matrices."""
    alone, among = step(name, data, j, j), step(name, data, j, j, beside=2)
    assume(has_no_empty_cell(alone))
    assert_close(among.predict(data), alone.predict(data), 1e-5)
    assert_close(*standard_errors([among, alone], data), 1e-5)


@ladders
@few
@given(data=tables())
def test_variance_rises_with_j_and_falls_with_k(name, data):
    """At every point, under HC0, if the weighted residuals have one size and the other is fixed.

    With unequal variances it can fail, and so it can along a ladder, where J and K rise together.
    """
    data = with_equal_variances(data)
    assert_rising([step(name, data, j, 2) for j in (0, 1)], data)
    assert_rising([step(name, data, 0, k) for k in (2, 1, 0)], data)


@regressions
@few
@given(data=tables())
def test_in_regression_variance_rises_along_the_ladder(name, data):
    """At every point, under HC0, if the weighted residuals have one size."""
    data = with_equal_variances(data)
    assert_rising([step(name, data, j, j, is_iv=False) for j in range(3)], data)


@ladders
@few
@given(data=tables())
def test_strength_is_a_correlation_that_falls_with_j(name, data):
    """Always, if K is fixed."""
    coarse, fine = (step(name, data, j, 2)._fit.level.strength for j in (0, 1))
    assert 0 <= fine <= coarse + 1e-9 <= 1 + 2e-9


@pytest.mark.parametrize("name", SCALAR)
@few
@given(data=tables(), seed=seeds, level=st.integers(0, 2))
def test_polynomials_are_reproduced_with_their_derivatives(name, data, seed, level):
    """Up to the basis's degree, if no cell is empty."""
    _, degree = SCALAR[name]
    polynomial = np.polynomial.Polynomial(np.random.default_rng(seed).normal(size=degree + 1))
    result = step(name, data.assign(y=polynomial(data.x)), level, level, is_iv=False)
    assume(has_no_empty_cell(result))
    size = np.abs(polynomial(data.x)).max()
    for deriv in (0, 1):
        expected = polynomial.deriv(deriv)(data.x)
        np.testing.assert_allclose(result.predict(data, deriv=deriv), expected, atol=1e-6 * size)


@few
@given(data=tables())
def test_wrappers_reproduce_polynomials_with_their_derivatives(data):
    data = data.eval("product = x**2 * x2**3\ntotal = x**3 - x2**2 + 2 * z")
    tensor = fit("product ~ x + x2 | w + w2", data, dim=16)
    assert_close(tensor.predict(data, deriv=(1, 2)), 12 * data.x * data.x2, 1e-7)
    additive = fit("total ~ s(x) + s(x2) + z | s(w) + s(w2) + z", data, dim=4)
    assert_close(additive.predict(data), data.total)
    assert_close(additive.predict(data, deriv=(0, 1)), -2 * data.x2)


# Whole fits, with the rule's own choice

MODELS = LADDERS | {
    "regression": ("y ~ x", {}),
    "grouped": ("y ~ x | w", {"cluster": "firm", "absorb": "year"}),
    "gmm": ("y ~ x | w", {"solver": "gmm"}),
    "line": ("y ~ z | year | x + x2 ~ w + w2", {"method": "linear"}),
    "bayes": ("y ~ x | w", {"selection": "bayes"}),
    "bayes, clustered": ("y ~ x | w", {"selection": "bayes", "cluster": "firm"}),
    "bayes, regression": ("y ~ x", {"selection": "bayes"}),
    "bayes, additive": ("y ~ s(x) + s(x2) | s(w) + s(w2)", {"selection": "bayes"}),
    "bayes, tensor": ("y ~ x + x2 | w + w2", {"selection": "bayes"}),
}
models = pytest.mark.parametrize("name", MODELS)
fewer = settings(max_examples=4)


def before_and_after(name, data, changed):
    """If the first is fitted, the second must be.

    Every invariance needs the largest candidate to be well conditioned. Where ties leave it nearly
    a function for each value, its variances are differences of huge numbers, and rounding moves
    theta*.
    """
    formula, options = MODELS[name]
    before = fit(formula, data, **options)
    if "regression" in name and before.edf == before.dim:
        assume(np.linalg.cond(before._fit.system.levels[-1].equations.gram) < 1e6)
    return before, nk.fit(formula, changed, weights="weight", rng=0, draws=100, **options)


@models
@fewer
@given(data=tables(), scale=scales, shift=shifts, sign=st.sampled_from([-1, 1]))
def test_affine_changes_of_y_carry_along(name, data, scale, shift, sign):
    """Always, unless the solver restricts the curve's shape."""
    before, after = before_and_after(name, data, data.assign(y=sign * scale * data.y + shift))
    assert after.dim == before.dim
    for old, new in zip(before.bands(), after.bands(), strict=True):
        moved = shift if old.term is None and not np.any(old.deriv) else 0
        assert_close((new.estimate - moved) / scale, sign * old.estimate, 1e-7)
        assert_close((new.upper - new.lower) / scale, old.upper - old.lower, 1e-5)


@models
@fewer
@given(data=tables(), x_scale=scales, w_scale=scales, shift=shifts)
def test_increasing_affine_changes_of_x_and_w_carry_along(name, data, x_scale, w_scale, shift):
    """Always, unless `support` or `grid` is given. A reflection would reorder the draws."""
    changed = data.assign(x=x_scale * (data.x + shift), w=w_scale * (data.w - shift))
    before, after = before_and_after(name, data, changed)
    assert after.dim == before.dim
    for deriv in (0, 1):
        old, new = before.band(deriv=deriv), after.band(deriv=deriv)
        assert_close(new.lower * x_scale**deriv, old.lower, 1e-5)
        assert_close(new.upper * x_scale**deriv, old.upper, 1e-5)


@models
@fewer
@given(data=tables(), seed=seeds, scale=scales)
def test_neither_the_order_of_rows_nor_the_unit_of_weights_matters(name, data, seed, scale):
    """Always, with Gaussian draws. Multipliers are drawn for each row in turn."""
    changed = data.assign(weight=scale * data.weight).sample(frac=1, random_state=seed)
    assert_same_bands(*before_and_after(name, data, changed), 1e-5)


@pytest.mark.parametrize(
    "name", ["tensor", "sparse", "additive", "more instruments than regressors", "index", "line"]
)
@fewer
@given(data=tables())
def test_the_order_of_instruments_does_not_matter(name, data):
    """Always, unless `dim` gives each variable a size, which pairs them with regressors."""
    assert_same_bands(*before_and_after(name, data, data.assign(w=data.w2, w2=data.w)), 1e-5)


@pytest.mark.parametrize("name", ["partially_linear", "line"])
@fewer
@given(data=tables(), slope=shifts)
def test_a_multiple_of_a_control_in_y_leaves_the_slope(name, data, slope):
    """Always."""
    before, after = before_and_after(name, data, data.assign(y=data.y + slope * data.z))
    assert after.dim == before.dim
    old, new = before.band(deriv=1), after.band(deriv=1)
    assert_close([new.estimate, new.se], [old.estimate, old.se], 1e-6)


@models
@fewer
@given(data=tables(), alphas=st.lists(st.floats(0.02, 0.5), min_size=2, max_size=2).map(sorted))
def test_bands_are_nested_in_alpha(name, data, alphas):
    """Always, since all levels of confidence share their draws."""
    formula, options = MODELS[name]
    result = fit(formula, data, **options)
    wide, narrow = (result.band(alpha=alpha) for alpha in alphas)
    assert np.all((wide.lower <= narrow.lower) & (narrow.upper <= wide.upper))


@given(data=tables())
def test_degree_one_is_linear_two_stage_least_squares(data):
    result = fit("y ~ x | w", data, basis=LINES, instrument_basis=LINES, dim=2, instrument_dim=2)
    y, x, w = (data[name] - np.average(data[name], weights=data.weight) for name in "yxw")
    w = w * data.weight
    slope = w @ y / (w @ x)
    band = result.band(deriv=1)
    assert_close(band.estimate, np.full(100, slope))
    assert_close(band.se, np.full(100, np.linalg.norm(w * (y - slope * x)) / abs(w @ x)))
