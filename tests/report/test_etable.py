"""A result as a column of `maketables.ETable`."""

import pickle

import maketables
import numpy as np
import pytest
from linearmodels import IV2SLS
from samples import allow_warnings, assert_close, sample

import npivkit as nk

DATA = sample()
CONTROLS = "z + I(z**2) + C(region)"


def line(**keywords):
    return nk.fit("y ~ x | w", DATA, controls=CONTROLS, method="linear", **keywords)


def cells(*models, **keywords):
    return maketables.ETable(list(models), **keywords).df.droplevel(0)


def test_a_line_has_the_coefficients_of_linearmodels():
    theirs = IV2SLS.from_formula(f"y ~ 1 + {CONTROLS} + [x ~ w]", DATA, weights=DATA.weight).fit()
    ours = line(weights="weight", vcov="HC0")
    frame = ours.__maketables_coef_table__
    assert set(frame.index) == set(theirs.params.index)
    expected = [theirs.params, theirs.std_errors, theirs.tstats, theirs.pvalues]
    assert_close(frame.loc[theirs.params.index, ["b", "se", "t", "p"]].T, expected)
    assert_close(frame.loc[theirs.params.index, ["ci95l", "ci95u"]], theirs.conf_int())
    assert list(cells(theirs, ours).loc["x"]) == [cells(ours).loc["x"].item()] * 2


@pytest.mark.parametrize("effects", ["", "year"])
def test_a_line_shares_its_rows_with_pyfixest(effects):
    pyfixest = pytest.importorskip("pyfixest")
    formula = " | ".join(filter(None, [f"y ~ {CONTROLS}", effects, "x ~ w"]))
    theirs = pyfixest.feols(formula, DATA, vcov="HC1")
    ours = nk.fit(formula, DATA, method="linear", vcov="HC1")
    table = cells(theirs, ours, model_stats=["N"])
    assert list(table.iloc[:, 0]) == list(table.iloc[:, 1])
    assert ("Intercept" in table.index, "year" in table.index) == (not effects, bool(effects))


@allow_warnings
@pytest.mark.parametrize(
    "keywords", [{}, {"selection": "bayes"}, {"dim": 5}, {"method": "control_function"}]
)
def test_a_curve_has_its_slopes_and_linear_terms(keywords):
    result = nk.fit("y ~ x | w", DATA, controls="z", rng=0, **keywords)
    frame, average = result.__maketables_coef_table__, result.average_derivative()
    quartiles = result._fit.sample.smooth[0].quantile([0.25, 0.5, 0.75])
    slopes = result.band(quartiles, deriv=1, kind="pointwise")
    assert_close(frame.b, [average.estimate, *slopes.estimate, *result.linear.estimate])
    assert_close(frame.ci95u, [average.upper, *slopes.upper, *result.linear.upper])
    table = maketables.ETable([line(), result])
    assert "Slope at the 25th percentile of x" in table.make(type="gt").as_raw_html()
    assert "% " not in "".join(frame.index)
    assert pickle.loads(pickle.dumps(result)).__maketables_coef_table__.equals(frame)


def test_several_regressors_and_a_basis_without_slopes():
    result = nk.fit("y ~ s(x, x2) | s(w, w2)", DATA, rng=0)
    medians = [variable.quantile(0.5) for variable in result._fit.sample.smooth]
    found = result.__maketables_coef_table__.b["Slope at the 50th percentile of x2"]
    assert_close(found, result.predict(medians, deriv=(0, 1)))
    steps = nk.fit("y ~ x", DATA, basis=nk.basis("bspline", degree=0), dim=5, rng=0)
    found = steps.__maketables_coef_table__.b["Curve at the 50th percentile of x"]
    assert_close(found, steps.predict(medians[0]))


def test_the_foot_says_how_it_was_fitted_whichever_model_is_first():
    result = nk.fit("y ~ x | w", DATA, absorb=["year", "region"], cluster="firm", rng=0)
    theirs = IV2SLS.from_formula("y ~ 1 + [x ~ w]", DATA).fit()
    foot = {"year": "x", "region": "x", "Observations": "800", "S.E. type": "by: firm"}
    foot |= {"Rule": "Lepski", "Effective parameters": str(result.dim)}
    for column in (cells(theirs, result).iloc[:, 1], cells(result, theirs).iloc[:, 0]):
        assert column[list(foot)].to_dict() == foot
    statistics = [result.__maketables_stat__(key) for key in ("n_clusters", "fstat_1st", "r2")]
    assert statistics == [60, result.first_stage.F["x"], None]
    assert line(vcov="HC2").__maketables_vcov_info__ == {"vcov_type": "HC2", "clustervar": None}
    assert np.isfinite(result.__maketables_coef_table__).all(axis=None)


@allow_warnings
def test_a_constrained_fit_gets_no_stars_from_the_unconstrained_one():
    falling = nk.fit("y ~ x | w", DATA.assign(y=DATA.y - 9 * DATA.x), solver="monotone", rng=0)
    assert falling.__maketables_coef_table__["p"].isna().all()
    assert not any("*" in cell or "nan" in cell for cell in cells(falling).iloc[:, 0])


def test_a_curves_dummies_with_other_bases_have_other_rows():
    samples = (DATA, DATA[DATA.region != "east"])
    table = cells(*(nk.fit("y ~ x | w", data, controls="region", dim=4) for data in samples))
    assert sum("region[T.west]" in name for name in table.index) == 2
