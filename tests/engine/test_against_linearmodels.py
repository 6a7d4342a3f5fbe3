"""At a fixed dimension the fit is linear IV on the basis columns."""

import itertools

import numpy as np
import pandas as pd
import pytest
from dense import splines
from linearmodels.iv import IV2SLS, IVGMM
from samples import allow_warnings, assert_close, sample, shared

import npivkit as nk

GRID = np.linspace(0.05, 0.95, 19)
FIXED = {"dim": 5, "instrument_dim": 8, "grid": GRID, "rng": 0}


def centred(columns, weights=None):
    columns = np.asarray(columns, float)
    return columns - np.average(columns, axis=0, weights=weights)


def dummies(data, names):
    return pd.get_dummies(data[names].astype(str), drop_first=True)


def reference(data, exogenous=None, estimator=IV2SLS, weights=None, cluster=None, **extra):
    psi = splines(data.x, 3, 2)
    endogenous = np.column_stack([psi(data.x), *extra.get("endogenous", [])])
    instruments = np.column_stack([splines(data.w, 4, 4)(data.w), *extra.get("instruments", [])])
    errors = {"cov_type": "robust"}
    options = {}
    if cluster:
        codes = pd.factorize(data[cluster])[0]
        errors = {"cov_type": "clustered", "clusters": codes}
        if estimator is IVGMM:
            options = {"weight_type": "clustered", "clusters": codes}
    model = estimator(data.y, exogenous, endogenous, instruments, weights=weights, **options)
    return psi, model.fit(debiased=False, **errors)


def assert_same_curve(result, psi, fitted, first):
    own = slice(first, first + 5)
    for deriv in (0, 1):
        rows, band = psi(GRID, deriv), result.band(deriv=deriv)
        assert_close(band.estimate, rows @ fitted.params.to_numpy()[own], 1e-6)
        variance = np.diag(rows @ fitted.cov.to_numpy()[own, own] @ rows.T)
        assert_close(band.se, np.sqrt(variance), 1e-6)


@pytest.mark.parametrize(
    ("weights", "cluster", "absorb"),
    list(itertools.product([None, "weight"], [None, "firm"], [[], ["year"], ["firm", "year"]])),
)
def test_weights_clusters_and_effects(weights, cluster, absorb):
    data = sample()
    mass = data[weights] if weights else None
    exogenous = centred(
        pd.concat([data.z, *([dummies(data, absorb)] if absorb else [])], axis=1), mass
    )
    psi, fitted = reference(data, exogenous, weights=mass, cluster=cluster)
    result = nk.fit(
        "y ~ s(x) + z | s(w) + z", data, weights=weights, cluster=cluster, absorb=absorb, **FIXED
    )
    assert_same_curve(result, psi, fitted, exogenous.shape[1])
    assert_close(result.linear.estimate, fitted.params.iloc[:1], 1e-6)
    assert_close(result.linear.se, fitted.std_errors.iloc[:1], 1e-6)


def test_categories_and_an_endogenous_linear_term():
    data = sample()
    exogenous = centred(dummies(data, ["region"]))
    psi, fitted = reference(data, exogenous, endogenous=[centred(data.x2)], instruments=[data.w2])
    result = nk.fit("y ~ s(x) + C(region) + x2 | s(w) + C(region) + w2", data, **FIXED)
    assert_same_curve(result, psi, fitted, 2)
    assert list(result.linear.index) == ["C(region)[T.north]", "C(region)[T.west]", "x2"]
    terms = [0, 1, -1]
    assert_close(result.linear.estimate, fitted.params.iloc[terms], 1e-6)
    assert_close(result.linear.pvalue, fitted.pvalues.iloc[terms], 1e-6)
    assert_close(result.linear[["lower", "upper"]], fitted.conf_int().iloc[terms], 1e-6)
    assert "x2 (endogenous)" in result.summary()


@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("weight", "firm")])
def test_gmm(weights, cluster):
    data = sample()
    mass = data[weights] if weights else None
    psi, fitted = reference(data, centred(data[["z"]], mass), IVGMM, mass, cluster)
    result = nk.fit(
        "y ~ s(x) + z | s(w) + z", data, solver="gmm", weights=weights, cluster=cluster, **FIXED
    )
    assert_same_curve(result, psi, fitted, 1)


@allow_warnings
def test_china_shock():
    data = pd.read_csv(shared("data/china_shock.csv"))
    controls = " + ".join(["t2", *data.filter(regex="^l_"), "C(division)"])
    formula = f"d_sh_empl_mfg ~ s(shock) + {controls} | s(IV) + {controls}"
    design = {"weights": "weights", "cluster": "statefip", "rng": 0}
    line = nk.basis("bspline", degree=1)
    linear = nk.fit(
        formula, data, basis=line, instrument_basis=line, dim=2, instrument_dim=2, **design
    )
    slope = linear.average_derivative()
    assert (slope.estimate, slope.se) == pytest.approx((-0.596360, 0.098774), abs=1e-6)
    default = nk.fit(formula, data, **design)
    assert np.isfinite(default.band().upper).all()
    assert not any("irrelevant" in note for note in default.notes)
