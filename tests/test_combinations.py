"""Identities that hold under any combination of features, for bands, tests and differences."""

import pickle

import dask.dataframe as dd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from samples import allow_warnings, assert_close, sample

import npivkit as nk

pytestmark = allow_warnings

VARIANCES = [
    *({"vcov": kind} for kind in ("HC0", "HC1", "HC2", "HC3")),
    *({"vcov": kind, "cluster": "firm"} for kind in ("HC0", "HC1", "HC2", "HC3")),
    *({"vcov": kind, "cluster": ["firm", "month"]} for kind in ("HC0", "HC1")),
    {"vcov": nk.HAC("t")},
    {"vcov": nk.Conley("lat", "lon", cutoff=150)},
]
FORMULAS = ["y ~ x | w", "y ~ x", "y ~ s(x) + s(x2) | s(w) + s(w2)", "y ~ s(x) + s(x2)"]
MODELS = [
    *((formula, "npiv") for formula in FORMULAS),
    *((formula, "control_function") for formula in ("y ~ x | w + w2", "y ~ x | I(w > 0.5)")),
]
AT = {"x": [0.2, 0.5, 0.8], "x2": 0.5}


@st.composite
def models(draw, flexibility, effects=(None, "year", "firm", ["year", "firm"])):
    """A formula, its rows and its options."""
    data = sample(900, draw(st.integers(0, 2**16)))
    data = data.assign(t=data.index // 3, month=data.index // 12, g=data.index % 2)
    data = data.assign(lat=data.t // 20, lon=170 + data.t % 20)
    options = {
        "controls": draw(st.sampled_from([None, "z", "z + region"])),
        "weights": draw(st.sampled_from([None, "weight"])),
        "absorb": draw(st.sampled_from(effects)),
        **draw(st.sampled_from(VARIANCES)),
        **draw(st.sampled_from(flexibility)),
    }
    formula, method = draw(st.sampled_from(MODELS))
    return formula, data, options | {"method": method, "rng": 0, "draws": 100}


def answers(groups, seeded=True):
    """What the second group and the difference say. Without `seeded`, what needs no draws."""
    result, found = groups[1], {}
    bands = {
        "curve": result.band(AT, kind="uniform" if seeded else "pointwise"),
        "slope": result.band(AT, deriv=1, kind="uniform" if seeded else "pointwise"),
        "difference": groups.difference(0, 1, AT),
        "difference of slopes": groups.difference(0, 1, AT, deriv=1),
    }
    for name, band in bands.items():
        found[name], found[f"se of {name}"] = band.estimate, band.se
        if seeded or band.kind == "pointwise":
            found[f"bound of {name}"] = band.upper
    found["average"] = result.average_derivative(population=True).upper
    if "z" in result.linear.index:
        found["linear term"] = result.linear.loc["z"].to_numpy()
    nulls = ["linear", "concave"]
    if result._fit.sample.instruments:
        nulls += ["exogeneity", "overidentification"]
    if result._fit.sample.generated:
        nulls += ["independence"]
    return found | {null: result.test(null).statistic for null in nulls}


def assert_same_answers(one, other, tolerance, seeded=True):
    found, expected = answers(one, seeded), answers(other, seeded)
    for name in expected:
        try:
            assert_close(found[name], expected[name], tolerance)
        except AssertionError as error:
            pytest.fail(f"{name} differs: {error}")


FIXED = [{"dim": 4}, {"dim": 5}]
CHOSEN = [
    {"selection": nk.Lepski(max_dim=11)},
    {"selection": nk.Lepski(max_dim=7), "solver": "gmm"},
]
ANY = [*FIXED, *CHOSEN, {"selection": "bayes"}]


@given(models(FIXED, effects=[["year"], ["firm"], ["year", "firm"]]))
@settings(max_examples=25)
def test_absorbing_equals_dummies(model):
    """GMM is left out. It also moves the dummies' coefficients, and so the residuals."""
    formula, data, options = model
    # Additive sieves may drop different redundant functions. Where a variance has negative
    # eigenvalues, what their removal adds depends on that.
    is_two_way = isinstance(options.get("cluster"), list)
    assume("x2" not in formula or not (is_two_way or isinstance(options["vcov"], nk.Conley)))
    # A control function adds powers of the controls' index, but none for effects alone.
    assume(options["method"] != "control_function" or options["controls"])
    controls = [options["controls"] or "", *(f"C({name})" for name in options["absorb"])]
    dummies = options | {"absorb": None, "controls": " + ".join(filter(None, controls))}
    fits = [nk.fit_groups(formula, data, "g", **one) for one in (options, dummies)]
    assert_same_answers(*fits, 1e-6, seeded=False)


@given(models(ANY))
def test_the_order_of_the_rows_changes_nothing(model):
    formula, data, options = model
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_answers(
        *(nk.fit_groups(formula, d, "g", **options) for d in (data, shuffled)), 1e-4
    )


@given(models(ANY))
@settings(max_examples=5)
def test_dask_changes_nothing(model):
    formula, data, options = model
    sources = (data, dd.from_pandas(data, 2))
    assert_same_answers(*(nk.fit_groups(formula, d, "g", **options) for d in sources), 1e-4)


@given(models(ANY))
def test_pickling_and_earlier_questions_change_nothing(model):
    formula, data, options = model
    groups = nk.fit_groups(formula, data, "g", **options)
    copy = pickle.loads(pickle.dumps(groups))
    copy[1].test("increasing")
    copy.difference(1, 0, deriv=1)
    copy[0].average_derivative(population=True)
    assert_same_answers(groups, copy, 1e-9)


@given(models(CHOSEN))
@settings(max_examples=25)
def test_a_chosen_j_has_the_errors_of_the_same_j_fixed(model):
    formula, data, options = model
    # Where a two-way variance has negative eigenvalues, GMM's weight depends on the order in which
    # the instruments were made orthonormal, and a ladder's order is not that of one level.
    assume("solver" not in options or not isinstance(options.get("cluster"), list))
    chosen = nk.fit_groups(formula, data, "g", **options)
    fixed = {
        label: nk.fit_groups(formula, data, "g", **options | {"dim": result.dim})[label]
        for label, result in chosen.items()
    }
    assert_same_answers(chosen, nk.Groups("g", fixed, {}), 1e-6, seeded=False)
