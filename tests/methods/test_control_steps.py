"""The control function, against a dense transcription, linear IV, and curves that are known."""

from functools import partialmethod

import dense_control
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from samples import allow_warnings, assert_close, assert_same_bands

import npivkit as nk
from npivkit.engine.rows import Block
from npivkit.engine.sandwich import passes
from npivkit.methods.control_function import generated, independence, scale, shift
from npivkit.simulation import design

METHOD = {"method": "control_function", "rng": 0}


def stretched(n=1500, seed=0):
    """Either instrument shifts and stretches X."""
    rng = np.random.default_rng(seed)
    w, v, e, z, z2 = rng.normal(size=(5, n))
    data = pd.DataFrame({"w": w, "b": 1.0 * (w > 0), "z": z, "z2": z2})
    data["x"] = 0.3 * w + 0.5 * data.b + 0.4 * z + (1 + 0.2 * data.b) * v
    data["y"] = np.tanh(data.x) + 0.3 * z + 0.4 * v + 0.1 * (v**2 - 1) + 0.3 * e
    return data.assign(weight=rng.uniform(0.3, 3, n), group=rng.integers(120, size=n))


DATA = stretched()


def transcribed(result, data, instruments, controls, points, options):
    n = len(data)
    return dense_control.fit(
        data.y.to_numpy(),
        data.x.to_numpy(),
        data[instruments].to_numpy(),
        data[controls].to_numpy(),
        points,
        scores=stage(result).scores is not None,
        weights=data.weight.to_numpy() if "weights" in options else np.ones(n),
        clusters=data.group.to_numpy() if "cluster" in options else np.arange(n),
    )


@allow_warnings
@pytest.mark.parametrize("scores", [True, False])
@pytest.mark.parametrize("instruments", [["b"], ["w"], ["w", "b"]])
@pytest.mark.parametrize("controls", [[], ["z", "z2"]])
@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"cluster": "group"}])
def test_the_dense_recipe(scores, instruments, controls, options, monkeypatch):
    choose(monkeypatch, scores=scores)
    points, formula = np.linspace(-1.5, 2, 7), f"y ~ x | {' + '.join(instruments)}"
    result = nk.fit(formula, DATA, controls=controls, dim=5, vcov="HC0", **options, **METHOD)
    dense = transcribed(result, DATA, instruments, controls, points, options)
    for deriv, expected in enumerate(dense.bands):
        band = result.band(points, deriv=deriv)
        assert_close(band.estimate, expected.estimate, 1e-6)
        assert_close(band.se, expected.se, 1e-6)
    assert list(result.linear.index) == controls
    if controls:
        assert_close(result.linear.estimate, dense.linear.estimate, 1e-6)
        assert_close(result.linear.se, dense.linear.se, 1e-6)
    checked = stage(result).checked
    assert_close(checked.statistic / (1 - checked.shortfall), dense.statistic, 1e-6)


@allow_warnings
def test_the_influence_on_the_stretch_is_its_derivative_in_the_weights(monkeypatch):
    """But for terms whose mean is zero under the assumption, which fall with the root of n."""
    choose(monkeypatch, scores=False)
    w, v, e = np.random.default_rng(0).normal(size=(3, 20_000))
    w, v, step = 1.0 * (w > 0), np.exp(v / 2), 1e-5
    x = w + (1 + w) * v
    plain, moved = (
        stage(nk.fit_arrays(x + v + e, x, w, weights=weights, dim=4, **METHOD)).checked
        for weights in (np.ones(len(x)), 1 + step * x)
    )
    (before,), (after,) = plain.sample.smooth, moved.sample.smooth
    derivative = (moved.scale.b * before.scale / after.scale - plain.scale.b) / step

    def predicted(block):
        equations = plain.scale.equations(block)
        on_b = plain.scale.loading(np.eye(equations.shape[1])[:, -1:])[:, 0]
        return block.column(before.column) @ (equations @ on_b)

    assert abs(plain.sample.rows.sum(predicted, len(x), "") - derivative) < 4 / np.sqrt(len(x))


def stage(result):
    return generated.stage_of(result._fit.sample)


def choose(monkeypatch, scores):
    """Take the instruments as typed, with no product, and T as asked."""
    monkeypatch.setattr("npivkit.procedures.first_stage.form.least_bic", lambda *_: 0)
    monkeypatch.setattr(shift, "least_bic", lambda *_: 0)
    if scores:
        monkeypatch.setattr(independence, "DOUBTFUL", 0)
        return

    def of_x(sample, vcov):
        pool = generated.FeaturePool.of(sample, sample.smooth)
        shifted = generated.Shift.of(pool, sample.smooth[0], vcov)
        return generated.ControlStage(generated.Checked.of(shifted, vcov), None)

    monkeypatch.setattr(generated, "first_stage", of_x)


@allow_warnings
@pytest.mark.parametrize("instruments", ["b", "w", "w + b"])
@pytest.mark.parametrize("controls", [[], ["z", "z2"]])
@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"cluster": "group"}])
def test_lines_with_no_stretch_are_two_stage_least_squares(
    instruments, controls, options, monkeypatch
):
    choose(monkeypatch, scores=False)
    sums = scale._sums

    def without_stretch(functions, block):
        total, signs, _, tilt = sums(functions, block)
        return total, signs, 0.0, tilt

    loading = scale.Scale.loading

    def with_known_b(self, response):
        return loading(self, response * (np.arange(len(response)) < len(response) - 1)[:, None])

    monkeypatch.setattr(scale, "_sums", without_stretch)
    monkeypatch.setattr(scale.Scale, "loading", with_known_b)
    monkeypatch.setattr(generated, "BENDS", ())
    monkeypatch.setattr(independence, "DEGREE", 1)
    monkeypatch.setattr(independence, "SEGMENTS", 1)
    line = {"basis": nk.basis("bspline", degree=1), "dim": 2, "vcov": "HC0"}
    result = nk.fit(f"y ~ x | {instruments}", DATA, controls=controls, **line, **options, **METHOD)

    formula = f"y ~ {' + '.join(['1', *controls])} + [x ~ {instruments}]"
    model = IV2SLS.from_formula(formula, DATA, weights=DATA.get(options.get("weights")))
    clusters = {"cov_type": "clustered", "clusters": DATA.group} if "cluster" in options else {}
    expected, slope = model.fit(**clusters), result.average_derivative()
    names = ["x", *controls]
    assert_close([slope.estimate, *result.linear.estimate], expected.params[names])
    assert_close([slope.se, *result.linear.se], expected.std_errors[names])


@allow_warnings
@pytest.mark.parametrize("options", [{"selection": "lepski"}, {"dim": 6, "vcov": "HC3"}, {}])
def test_the_variance_is_the_same_before_loading(options, monkeypatch):
    data = stretched(5000)
    fast = nk.fit("y ~ x | w", data, controls="z", weights="weight", **options, **METHOD)
    monkeypatch.setattr(
        passes, "_cheapest", lambda stack, _, sample, way: in_full(stack, sample, way)
    )
    slow = nk.fit("y ~ x | w", data, controls="z", weights="weight", **options, **METHOD)
    assert_same_bands(fast, slow)


def in_full(stack, sample, way):
    return passes._by_units(stack, passes._outer_products, sample, way)


@allow_warnings
@pytest.mark.parametrize("rule", ["bayes", "lepski"])
@pytest.mark.parametrize("name", ["skewed", "binary-skewed", "binary-stretch", "wrong-control"])
def test_curves_that_a_plain_residual_misses(name, rule):
    case = design(f"control/{name}")
    data = case.sample(20_000, np.random.default_rng(0))
    result = nk.fit("y ~ x | w", data, selection=rule, rng=0, **case.options)
    band = result.band(np.quantile(data["x"], np.linspace(0.05, 0.95, 19)))
    assert np.all(np.abs(band.estimate - case.truth(band.x)) < 4 * band.se)
    assert np.median(band.se) < 0.1


def test_a_first_stage_that_bends_is_fitted_in_x_itself():
    w, v, e = np.random.default_rng(0).normal(size=(3, 5000))
    x = 0.3 * w + 0.4 * w**2 + 0.8 * v
    result = nk.fit_arrays(x + 0.3 * v**2 + 0.4 * e, x, w, **METHOD)
    assert stage(result).scores is None
    skewed = design("control/bounded").sample(5000, np.random.default_rng(0))
    assert stage(nk.fit_arrays(**skewed, **METHOD)).scores


@allow_warnings
@pytest.mark.parametrize("seed", range(4))
def test_a_censored_regressor_is_fitted_in_its_normal_scores(seed):
    w, v, e = np.random.default_rng(seed).normal(size=(3, 5000))
    w = 1.0 * (w > 0)
    x = np.maximum(0.6 * w + v, -0.5)
    result = nk.fit_arrays(np.tanh(x) + 0.3 * v + 0.4 * e, x, w, **METHOD)
    band = result.band()
    assert stage(result).scores
    assert np.all(np.abs(band.estimate - np.tanh(band.x)) < 4 * band.se)


def test_the_check_holds_in_the_far_tails_of_a_large_sample():
    data = design("control/bounded").sample(600_000, np.random.default_rng(0))
    assert nk.fit("y ~ x | w", data, dim=4, **METHOD).test("independence").pvalue > 0.05


@pytest.mark.parametrize("options", [{}, {"selection": "lepski"}])
def test_units_change_nothing(options):
    moved = DATA.assign(y=3 * DATA.y + 1, x=100 * DATA.x + 1e4, w=5 - DATA.w / 7, z=DATA.z * 1e3)
    one, other = (nk.fit("y ~ x | w", d, controls="z", **options, **METHOD) for d in (DATA, moved))
    points = np.linspace(-1, 2, 5)
    expected, found = one.band(points, deriv=1), other.band(100 * points + 1e4, deriv=1)
    assert_close(found.estimate / 0.03, expected.estimate, 1e-5)
    assert_close(found.se / 0.03, expected.se, 1e-5)


def test_threads_and_blocks_change_nothing(monkeypatch):
    options = {"controls": "z", "absorb": "group", "weights": "weight", **METHOD}
    whole = nk.fit("y ~ x | w + b", DATA, jobs=1, **options)
    monkeypatch.setattr(Block, "split", partialmethod(split_finely, Block.split))
    assert_same_bands(nk.fit("y ~ x | w + b", DATA, jobs=2, **options), whole)


def split_finely(block, split, size):
    return split(block, 211)


@pytest.mark.parametrize("instrument", [np.sign, np.asarray])
def test_a_bent_control_does_not_pass_for_an_instrument(instrument):
    """The instrument's effect grows with the control, so D squared holds the control's square."""
    w, v, e, z = np.random.default_rng(0).normal(size=(4, 20_000))
    w = instrument(w)
    x = 0.4 * w * (1 + 0.3 * z) + 0.7 * (z + v)
    y = 0.5 * x + 0.3 * (z**2 - 1) + 0.3 * v + 0.4 * e
    result = nk.fit_arrays(y, x, w, controls=z, **METHOD)
    band = result.band(np.linspace(-1.5, 1.5, 7))
    assert np.all(np.abs(band.estimate - band.x / 2) < 4 * band.se) and band.se.max() < 0.1
    assert result.test("linear").pvalue > 0.01


def test_a_control_that_changes_the_spread_of_x_keeps_its_coefficient():
    w, z, v, e = np.random.default_rng(0).normal(size=(4, 40_000))
    w, z = 1.0 * (w > 0), 1.0 * (z > 0)
    x = 0.7 * w + z + (0.6 + 0.8 * z) * v
    y = 0.5 * x + z + 0.5 * v + 0.3 * (v**2 - 1) + 0.4 * e
    (term,) = nk.fit_arrays(y, x, w, controls=z, **METHOD).linear.itertuples()
    assert abs(term.estimate - 1) < 3 * term.se < 0.1


def test_a_binary_instrument_times_a_bent_control():
    w, v, e, z, z2 = np.random.default_rng(0).normal(size=(5, 10_000))
    data = pd.DataFrame({"w": 1.0 * (w > 0), "z": z, "z2": z2})
    data["x"] = data.w * (0.8 + 0.4 * z2) + 0.7 * (z + v)
    data["y"] = data.x / 2 + 0.3 * (z2**2 - 1) + 0.3 * v + 0.4 * e
    band = nk.fit("y ~ x | w + w:z2", data, controls="z + z2", bend_controls=False, **METHOD).band()
    assert np.all(np.abs(band.estimate - band.x / 2) < 4 * band.se) and band.se.max() < 0.2


@allow_warnings
@pytest.mark.parametrize("formula", ["y ~ x | b + z", "y ~ s(x) + z | s(b) + s(z)"])
def test_a_control_among_the_instruments_stays_a_control(formula):
    expected = nk.fit("y ~ x | b", DATA, controls="z", **METHOD)
    assert_same_bands(nk.fit(formula, DATA, controls="z", **METHOD), expected)


@allow_warnings
def test_errors_under_a_strong_stretch_are_those_of_the_jackknife(monkeypatch):
    """Leaving out the error of the first stage's constant makes them 20% to 30% too large."""
    choose(monkeypatch, scores=False)
    w, v, e = np.random.default_rng(0).normal(size=(3, 6000))
    w, group = 1.0 * (w > 0), np.arange(6000) % 40
    x = 2 * w + (1 + 2 * w) * v
    y, options = x / 2 + v + 0.3 * e, {"dim": 4, "draws": 20, **METHOD}
    slopes = [
        nk.fit_arrays(y[kept], x[kept], w[kept], **options).predict([1.0], deriv=1)
        for kept in (group != left_out for left_out in range(40))
    ]
    band = nk.fit_arrays(y, x, w, cluster=group, **options).band([1.0], deriv=1)
    assert band.se[0] == pytest.approx(np.sqrt(39) * np.std(slopes), rel=0.1)


def test_a_continuous_instrument_keeps_its_powers_beside_a_binary_one():
    result = nk.fit("y ~ x | w + b", DATA, controls="z", dim=4, **METHOD)
    assert "add 8 instruments" in " ".join(result.summary().split())
