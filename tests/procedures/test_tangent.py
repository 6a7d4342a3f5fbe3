"""`outside="linear"`: along the tangent at the edge."""

import numpy as np
import pytest
from samples import allow_warnings, assert_close, sample

import npivkit as nk

DATA = sample()
LOW, HIGH = DATA.x.min(), DATA.x.max()
LINEAR = {"outside": "linear"}


@allow_warnings
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"selection": "bayes"},
        {"dim": 5, "basis": nk.basis("bspline", degree=1)},
        {"method": "linear"},
        {"method": "control_function"},
        {"solver": "monotone"},
        {"controls": "z", "absorb": "year"},
    ],
)
def test_it_continues_with_the_slope_just_inside(keywords):
    result = nk.fit("y ~ x | w", DATA, rng=0, **keywords)
    edges, inward, at = np.array([LOW, HIGH]), np.array([1e-7, -1e-7]), np.array([-1.0, 3.0])
    slopes = result.predict(edges + inward, deriv=1)
    expected = result.predict(edges) + slopes * (at - edges)
    assert_close(result.predict(at, **LINEAR), expected, 1e-5)
    assert_close(result.predict(at, deriv=1, **LINEAR), result.predict(edges, deriv=1))
    assert_close(result.predict(DATA.x, **LINEAR), result.predict(DATA.x), 0)


def test_no_curvature_outside_and_nothing_at_missing_points():
    result = nk.fit("y ~ x | w", DATA, rng=0)
    bends = result.predict([-1, HIGH, 2], deriv=2, **LINEAR)
    assert list(bends) == [0, pytest.approx(result.predict(HIGH, deriv=2)[0]), 0]
    assert list(np.isnan(result.predict([np.nan, np.inf, 2], **LINEAR))) == [True, True, False]
    assert result.predict([], **LINEAR).shape == (0,)


@pytest.mark.parametrize("formula", ["y ~ s(x, x2) | s(w, w2)", "y ~ s(x) + s(x2) | s(w) + s(w2)"])
def test_derivatives_are_those_of_the_continued_surface(formula):
    result = nk.fit(formula, DATA, rng=0)
    at = np.array([[1.5, 0.4], [0.4, -0.5], [1.5, -0.5], [0.4, 0.6]])
    for base in [(0, 0), (1, 0), (0, 1)]:
        for step in np.eye(2, dtype=int):
            ends = [result.predict(at + s * step, deriv=base, **LINEAR) for s in (-1e-6, 1e-6)]
            slope = result.predict(at, deriv=tuple(base + step), **LINEAR)
            np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-6, atol=1e-5)
    if result.terms:
        parts = [result.predict(at[:, j], term=j, **LINEAR) for j in range(2)]
        assert_close(sum(parts) + DATA.y.mean(), result.predict(at, **LINEAR))


@allow_warnings
def test_the_line_is_in_the_transform_and_linear_terms_stay_as_given():
    result = nk.fit("y ~ s(log(x + 1)) + x:z + z | s(w) + w:z + z", DATA, rng=0)
    smooth = result.predict({"x": [3.0, 7.0, 15.0]}, **LINEAR)
    assert_close(smooth[2] - smooth[1], smooth[1] - smooth[0])
    x, coef = np.array([3.0, 7.0, 15.0]), result.linear.estimate
    added = coef["z"] * (2 - DATA.z.mean()) + coef["x:z"] * (2 * x - (DATA.x * DATA.z).mean())
    assert_close(result.predict({"x": x, "z": 2.0}, **LINEAR), smooth + added)


def test_a_functional_gives_the_continuation_a_band():
    result = nk.fit("y ~ x | w", DATA, rng=0)
    band = result.functional(lambda h: h([2.0], **LINEAR))
    (row,) = result.basis_at(HIGH) + (2 - HIGH) * result.basis_at(HIGH, deriv=1)
    assert_close([*band.estimate, *band.se], [row @ result.coef, np.sqrt(row @ result.cov @ row)])


def test_refusals_name_the_way_out():
    with pytest.raises(nk.NpivError, match=r'outside the support.*outside="linear"'):
        nk.fit("y ~ x | w", DATA, rng=0).predict(2)
    steps = nk.fit("y ~ x", DATA, basis=nk.basis("bspline", degree=0), dim=4, rng=0)
    with pytest.raises(nk.NpivError, match=r'no derivative.*outside="clip"'):
        steps.predict(2, **LINEAR)
