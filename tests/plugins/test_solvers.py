"""The monotone and GMM solvers. GMM's values are checked against linearmodels elsewhere."""

import numpy as np
import pandas as pd
import pytest
from dense import splines
from linearmodels.iv import IVGMM
from samples import allow_warnings, assert_close, assert_same_bands, sample
from scipy.optimize import minimize

import npivkit as nk


@pytest.fixture(scope="module")
def data():
    """A curve with a flat stretch, so that the constraint binds."""
    data = sample()
    noise = data.y - np.sin(4 * data.x) - 0.5 * data.z
    return data.assign(y=4 * np.maximum(data.x - 0.6, 0) + noise)


def test_monotone_minimises_the_constrained_objective(data):
    result = nk.fit("y ~ x | w", data, solver="monotone", dim=7, rng=0)
    psi, points = splines(data.x, 3, 4), np.linspace(data.x.min(), data.x.max(), 600)
    q = np.linalg.qr(splines(data.w, 4, 16)(data.w))[0]
    best = minimize(
        lambda coef: np.sum((q.T @ (data.y - psi(data.x) @ coef)) ** 2),
        np.zeros(7),
        constraints={"type": "ineq", "fun": lambda coef: psi(points, 1) @ coef},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert nk.fit("y ~ x | w", data, dim=7).predict(points, deriv=1).min() < -0.1
    assert result.predict(points, deriv=1).min() > -1e-6
    assert_close(result.predict(points), psi(points) @ best.x, 1e-3)  # the check's coarser grid


def test_monotone_band_is_the_unconstrained_band_tightened(data):
    free, rising = (nk.fit("y ~ x | w", data, solver=s, rng=0) for s in ("tsls", "monotone"))
    assert rising.dim == free.dim
    assert_close(rising.band().lower, np.maximum.accumulate(free.band().lower))
    assert_close(rising.band().upper[::-1], np.minimum.accumulate(free.band().upper[::-1]))
    assert_close(rising.band(deriv=1).lower, np.maximum(free.band(deriv=1).lower, 0))
    assert rising.band(rising.band().x[5]).upper[0] == pytest.approx(rising.band().upper[5])


def test_decreasing_mirrors_increasing(data):
    rising = nk.fit("y ~ x | w", data, solver="monotone", rng=0).band()
    solver = nk.solver("monotone", direction="decreasing")
    falling = nk.fit("I(-y) ~ x | w", data, solver=solver, rng=0).band()
    assert_close(falling.estimate, -rising.estimate, 1e-7)
    assert_close(falling.lower, -rising.upper, 1e-7)


def test_a_shape_that_the_data_reject_draws_a_warning(data):
    result = nk.fit("I(-y - 3 * x) ~ x | w", data, solver="monotone", rng=0)
    with pytest.warns(nk.NpivWarning, match="reject"):
        band = result.band()
    assert np.all(band.lower < band.upper)
    assert np.diff(band.estimate).min() > -1e-8


@allow_warnings
@pytest.mark.parametrize(
    ("formula", "basis"),
    [
        ("y ~ x | w", nk.basis("cdv", order=2)),
        ("y ~ x | w", "cdv"),
        ("y ~ s(x) + s(x2) + z | s(w) + s(w2) + z", "bspline"),
        ("y ~ x + x2 | w + w2", "bspline"),
    ],
)
def test_monotone_works_with_every_sieve(data, formula, basis):
    result = nk.fit(formula, data, basis=basis, solver="monotone", rng=0)
    line = {"x": np.linspace(0.01, 0.99, 300), "x2": 0.37}
    assert np.diff(result.predict(line)).min() > -1e-5


def test_gmm_keeps_tsls_where_its_weight_does_not_exist(data):
    options = {"dim": 19, "cluster": "firm", "rng": 0}
    with pytest.warns(nk.NpivWarning, match="GMM weight does not exist with 68"):
        gmm = nk.fit("y ~ x | w", data, solver="gmm", **options)
    assert_same_bands(gmm, nk.fit("y ~ x | w", data, **options))


def test_and_says_so_in_the_notes_and_the_summary(data):
    with pytest.warns(nk.NpivWarning, match="This fit is two-stage least squares"):
        result = nk.fit("y ~ x | w", data, solver="gmm", dim=19, cluster="firm")
    assert result.notes and "but see the warnings" in " ".join(result.summary().split())


def test_gmm_warns_where_its_weight_rests_on_few_clusters(data):
    with pytest.warns(nk.NpivWarning, match="weights of 13 spare.*takes them as known"):
        nk.fit("y ~ x | w", data, solver="gmm", dim=7, cluster="firm")
    assert not nk.fit("y ~ x | w", data, solver="gmm", dim=7).notes


def test_gmm_with_effects_nested_in_the_clusters_is_gmm_on_demeaned_data(data):
    data = data.assign(firm=data.index // 8)
    options = {"absorb": "firm", "cluster": "firm", "dim": 4, "instrument_dim": 6}
    result = nk.fit("y ~ x | w", data, solver="gmm", **options)

    def within(values):
        frame = pd.DataFrame(values)
        return (frame - frame.groupby(data.firm).transform("mean")).to_numpy()

    psi, b = splines(data.x, 3, 1), splines(data.w, 4, 2)(data.w)
    columns = within(data.y), None, within(psi(data.x)[:, 1:]), within(b[:, 1:])
    model = IVGMM(*columns, weight_type="clustered", clusters=data.firm)
    expected = psi([0.2, 0.7], 1)[:, 1:] @ model.fit().params.to_numpy()
    assert_close(result.predict([0.2, 0.7], deriv=1), expected, 1e-7)
