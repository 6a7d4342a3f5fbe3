"""Lines with formulas drawn at random, against dense two-stage least squares."""

import numpy as np
import pytest
from formulas import DIALECTS, TREATMENTS, by_hand, draw, key, table
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import allow_warnings, assert_close

import npivkit as nk

pytestmark = allow_warnings

GRAVE = {"endogenous-control", "reproduced-regressor", "outcome-as-control", "not-instrumented"}


def check(model, dialect, data):
    formula, options = model.typed(dialect)
    result = nk.fit(formula, data, draws=20, **options)
    assert not GRAVE & {note.code for note in result.notes}, formula

    expected, fitted = by_hand(model, data)
    found = {key(name): b for name, b in result.__maketables_coef_table__.b.items()}
    for name, value in expected.items():
        assert found[key(name)] == pytest.approx(value, rel=1e-5, abs=1e-8), (formula, name)
    if not model.effects:
        assert_close(result.predict(data), fitted, 1e-7)

    weights = data[model.weights] if model.weights else None
    for name in [model.variable] * bool(model.variable) + ["age"] * ("age" in model.controls):
        ends = [data[name] + step for step in (-1e-6, 1e-6)]
        if f"bs({name}" in formula:  # it has no value beyond the data
            ends = [end.clip(data[name].min(), data[name].max()) for end in ends]
        below, above = (result.predict(data.assign(**{name: end})) for end in ends)
        slope = np.average((above - below) / (ends[1] - ends[0]), weights=weights)
        found = result.average_derivative(term=name).estimate
        assert found == pytest.approx(slope, rel=1e-5, abs=1e-7), (formula, name)
    return result


@settings(max_examples=90)
@given(seed=st.integers(0, 2**32 - 1), dialect=st.sampled_from(DIALECTS))
def test_coefficients_and_average_slopes(seed, dialect):
    check(draw(np.random.default_rng(seed)), dialect, table(seed))


@pytest.mark.parametrize("number", range(len(TREATMENTS)), ids=[t[0] for t in TREATMENTS])
def test_every_kind_of_treatment_has_its_reports(number):
    endogenous, instruments, needed, variable = TREATMENTS[number]
    model = draw(np.random.default_rng(number))._replace(
        endogenous=endogenous,
        instruments=instruments,
        controls=" + ".join(filter(None, [needed, "age + I(age**2)"])),
        variable=variable,
    )
    result = check(model, DIALECTS[number % 3], table(number))
    text = result.summary() + nk.table([result])
    assert "Average slope in" in text and "nan" not in text and "held fixed" not in text
    assert np.isfinite([band.upper for band in result.bands()]).all()
    assert np.size(result.plot(data=True, regression=True)) >= 2
