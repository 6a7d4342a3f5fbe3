"""Agreement with the frozen output of R npiv."""

import json

import numpy as np
import pandas as pd
import pytest
from samples import ROOT, assert_close, shared

import npivkit as nk

SIMULATED = {
    case["name"]: case
    for case in json.loads((ROOT / "tests/reference/r_npiv_simulated.json").read_text())
}
ENGEL = ["food_adaptive_uniform", "food_adaptive_quantile", "food_fixed_uniform"]


def load(name):
    if name in SIMULATED:
        return SIMULATED[name], pd.read_csv(ROOT / "tests/reference/simulated.csv")
    cases = json.loads(shared("reference/r_npiv_engel95.json").read_text())
    case = next(case for case in cases if case["name"] == name)
    return case, pd.read_csv(shared(case["file"])).query(case["query"])


def fit(case, data):
    is_additive = case["structure"] == "additive"
    sides = [case["x"], case["w"]] if case["w"] else [case["x"]]
    terms = [" + ".join(f"s({name})" if is_additive else name for name in side) for side in sides]
    dims = {}
    if not case["data_driven"]:
        for keyword, side, names in zip(("dim", "instrument_dim"), "xw", sides, strict=False):
            size = case[f"{side}_segments"] + case[f"{side}_degree"]
            dims[keyword] = size if is_additive else size ** len(names)
    return nk.fit(
        f"{case['y']} ~ {' | '.join(terms)}",
        data,
        basis=nk.basis("bspline", knots=case["knots"]),
        grid=case["grid"],
        selection=nk.Lepski(safeguards=False),
        draws=20_000,
        rng=0,
        **dims,
    )


@pytest.mark.parametrize("name", [*SIMULATED, *ENGEL])
def test_agrees_with_r(name):
    case, data = load(name)
    result = fit(case, data)
    curve = result.band()
    assert_close(curve.estimate, case["estimate"], 1e-7)
    assert_close(curve.se, case["se"], 1e-7)
    assert curve.critical_value == pytest.approx(case["critical_value"], rel=0.025)
    if case["data_driven"]:
        assert result.selection.candidates == case["candidates"]
        assert result.dim == case["dim"]
        assert result.selection.theta == pytest.approx(case["theta"], rel=0.025)
    if case["structure"] != "additive":  # for that case, see the next test
        slope = result.band(deriv=case["deriv_order"])
        assert_close(slope.estimate, case["deriv"], 1e-7)
        assert_close(slope.se, case["deriv_se"], 1e-7)
        assert slope.critical_value == pytest.approx(case["deriv_critical_value"], rel=0.025)


def test_r_additive_derivative_is_ours_plus_the_other_component():
    """R's "derivative" in x1 varies with x2, which no additive function's does.

    It is the true derivative plus h2(x2) - h2(min x2), left undifferentiated.
    """
    case, data = load("additive_fixed")
    result, grid = fit(case, data), np.array(case["grid"])
    assert np.ptp(np.reshape(case["deriv"], (5, 5)), axis=0).min() > 0.4

    step = [1e-6, 0]
    differences = (result.predict(grid + step) - result.predict(grid - step)) / 2e-6
    assert_close(result.band(deriv=1).estimate, differences, 1e-7)

    at_lowest = np.column_stack([grid[:, 0], np.full(len(grid), data.x2.min())])
    rows = result.basis_at(grid, deriv=1) + result.basis_at(grid) - result.basis_at(at_lowest)
    assert_close(rows @ result.coef, case["deriv"], 1e-7)
    assert_close(np.sqrt(np.diag(rows @ result.cov @ rows.T)), case["deriv_se"], 1e-7)
