"""The fast path against a plain transcription of the paper."""

import attrs
import dense
import numpy as np
import pytest
from samples import assert_close, sample

import npivkit as nk

N = 600
PRINTED = nk.Lepski(safeguards=False)
GRID = np.linspace(0.05, 0.95, 60)


@attrs.frozen(eq=False)
class Given(nk.Bootstrap):
    """Multipliers shared with the transcription, so that critical values agree exactly."""

    multipliers: np.ndarray

    def draw(self, scores, draws, rng):
        return scores.sum(lambda units, block: block.T @ self.multipliers[units])


def data(name):
    frame = sample(N)
    y, x, w = (frame[column].to_numpy() for column in "yxw")
    if name == "capped":  # too wiggly for any candidate, with a strong instrument
        x = 0.97 * w + 0.03 * x
        y = 5 * np.sin(70 * x) + 0.1 * y
    return y, x, None if name == "regression" else w


@pytest.mark.parametrize("knots", ["quantile", "uniform"])
@pytest.mark.parametrize("name", ["iv", "regression", "capped"])
def test_same_multipliers_give_the_same_bands(name, knots):
    y, x, w = data(name)
    multipliers = np.random.default_rng(1).normal(size=(N, 300))
    expected = dense.procedures(y, x, w, GRID, multipliers, knots)
    basis = nk.basis("bspline", knots=knots)
    result = nk.fit_arrays(
        y, x, w, basis=basis, grid=GRID, selection=PRINTED, bootstrap=Given(multipliers), draws=300
    )

    table = result.selection.to_frame()
    assert result.selection.candidates == list(expected.statistics)
    assert_close(table.s_hat, [level.s for level in expected.levels])
    assert_close(table.statistic, list(expected.statistics.values()), 1e-6)
    assert result.selection.theta == pytest.approx(expected.theta, rel=1e-6)
    assert result.dim == expected.J
    assert result.selection.capped == expected.capped == (name == "capped")
    for deriv, wanted in enumerate(expected.bands):
        band = result.band(deriv=deriv)
        assert_close(band.estimate, wanted.estimate)
        assert_close(band.se, wanted.se)
        assert_close(band.upper, wanted.estimate + wanted.cv * wanted.se, 1e-6)
        assert_close(band.lower, wanted.estimate - wanted.cv * wanted.se, 1e-6)
        second = result.band(deriv=deriv, kind="conservative")
        assert_close(second.critical_value, wanted.second_cv, 1e-6)


@pytest.mark.parametrize("bootstrap", ["gaussian", "rademacher", "mammen"])
def test_each_bootstrap_approaches_the_papers_critical_values(bootstrap):
    y, x, w = data("iv")
    expected = dense.procedures(y, x, w, GRID, np.random.default_rng(1).normal(size=(N, 10_000)))
    result = nk.fit_arrays(
        y, x, w, grid=GRID, selection=PRINTED, bootstrap=bootstrap, draws=10_000, rng=0
    )
    assert result.selection.theta == pytest.approx(expected.theta, rel=0.025)
    assert result.band().critical_value == pytest.approx(expected.bands[0].cv, rel=0.025)
