"""`reference=`: the curve less its value at one point."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import allow_warnings, assert_close, sample

import npivkit as nk

DATA = sample()
ADDITIVE, TENSOR = "y ~ s(x) + s(x2) | s(w) + s(w2)", "y ~ s(x, x2) | s(w, w2)"
MODELS = {
    "lepski": ("y ~ x | w", {}),
    "bayes": ("y ~ x | w", {"selection": "bayes"}),
    "fixed": ("y ~ x | w", {"dim": 7}),
    "linear": ("y ~ x | w", {"method": "linear"}),
    "control function": ("y ~ x | w", {"method": "control_function"}),
    "effects": ("y ~ x | w", {"controls": "z + region", "absorb": "year", "cluster": "firm"}),
    "monotone": ("x2 ~ x | w", {"solver": "monotone"}),
    "additive": (ADDITIVE, {}),
    "tensor": (TENSOR, {}),
}


def fit(formula="y ~ x | w", data=DATA, **keywords):
    return nk.fit(formula, data, rng=0, **keywords)


@pytest.fixture(scope="module")
def result():
    return fit(controls="z")


def assert_contrasts(result, band, reference, points, **keywords):
    effects = [result.contrast(reference, point, **keywords) for point in points]
    assert_close(band.estimate, [effect.estimate for effect in effects])
    assert_close(band.se, [effect.se for effect in effects])
    return effects


@allow_warnings
@pytest.mark.parametrize("name", MODELS)
def test_it_equals_the_contrast_at_each_point(name):
    result = fit(MODELS[name][0], **MODELS[name][1])
    reference = [0.4, 0.6] if name in ("additive", "tensor") else 0.4
    band = result.band(reference=reference)
    assert_close(band.x, result.band().x, 0)
    effects = assert_contrasts(result, band, reference, band.x)
    pointwise = result.band(reference=reference, kind="pointwise")
    assert_close(pointwise.lower, [effect.lower for effect in effects])
    assert_close(pointwise.upper, [effect.upper for effect in effects])
    there = result.band([reference], reference=reference)
    assert not np.any([there.estimate, there.se, there.lower, there.upper])


def test_components_take_their_own_part_of_the_point():
    result = fit(ADDITIVE)
    band = result.band(term="x2", reference=0.6)
    assert_contrasts(result, band, 0.6, band.x, term="x2")
    curves = result.bands(reference={"x": 0.4, "x2": 0.6})
    assert [curve.reference for curve in curves] == [(0.4,), None, (0.6,), None]
    assert_close(curves[2].upper, band.upper, 0)


def test_a_table_goes_through_the_transforms():
    result = fit("y ~ log(x + 1) | w")
    band = result.band(reference={"x": 0.5})
    assert_close(band.upper, result.band(reference=np.log(1.5)).upper)
    assert band.label == "y, less its value at log(x + 1) = 0.405465"


def test_the_critical_value_is_the_quantile_of_the_largest_ratio():
    result = fit(dim=7, draws=20_000)
    band = result.band(reference=0.4)
    rows = result.basis_at(band.x) - result.basis_at(0.4)
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(7), result.cov, 20_000)
    largest = np.abs(errors @ rows.T / band.se).max(axis=1)
    # Two quantiles of 20,000 draws each differ by about 0.02.
    assert band.z == pytest.approx(np.quantile(largest, 0.95), abs=0.06)


@pytest.mark.parametrize("kind", ["uniform", "conservative"])
def test_the_band_closes_smoothly_at_the_reference(kind):
    result, steps = fit(selection=nk.Lepski(bias_scale=10)), np.array([1e-5, 1e-7, -1e-9])
    near = result.band(0.4 + steps, reference=0.4, kind=kind)
    assert_close(near.se / np.abs(steps), result.band([0.4] * 3, deriv=1).se, 1e-3)
    widths = (near.upper - near.lower) / np.abs(steps)
    assert_close(widths, np.full(3, widths[0]), 1e-3)
    rounded = result.band(0.4 + 1e-16 * np.arange(-20, 20), reference=0.4, kind=kind)
    assert rounded.z == result.band(reference=0.4, kind=kind).z


def test_far_from_the_reference_the_bias_allowance_is_doubled():
    result, style = fit(selection=nk.Lepski(bias_scale=1000)), {"kind": "conservative"}
    level, gain = result.band(0.95, **style), result.band(0.95, reference=0.05, **style)
    allowances = [band.upper - band.estimate - band.z * band.se for band in (level, gain)]
    assert_close(allowances[1], 2 * allowances[0])


def test_the_level_drops_out_and_slopes_stay(result):
    moved = fit(data=DATA.assign(y=DATA.y + 100 + 5 * DATA.z), controls="z", dim=5)
    assert_close(
        moved.band(reference=0.4).upper, fit(controls="z", dim=5).band(reference=0.4).upper
    )
    assert_close(result.band(deriv=1, reference=0.4).upper, result.band(deriv=1).upper, 0)


def test_a_rising_curve_is_above_its_reference_on_the_right():
    band = fit(data=DATA.assign(y=DATA.x2 + 0.05 * DATA.x), solver="monotone").band(reference=0.4)
    assert band.lower[band.x > 0.4].min() == 0 == band.upper[band.x < 0.4].max()


def test_linear_terms_count_where_the_points_give_them(result):
    rows, reference = DATA[["x", "z"]].head(4), {"x": 0.4, "z": 2.0}
    for point in (reference, 0.4):
        band = result.band(rows, controls="given", reference=point)
        assert_contrasts(result, band, point, [row for _, row in rows.iterrows()])
    assert_close(result.band(reference=reference).upper, result.band(reference=0.4).upper, 0)
    with pytest.warns(nk.NpivWarning, match="`at` gives `z`"):
        result.band(rows, reference=reference)


@allow_warnings
def test_a_term_that_holds_the_regressor_needs_its_columns():
    result, rows = fit("y ~ s(x) + x:z + z | s(w) + w:z + z"), DATA[["x", "z"]].head(4)
    band = result.band(rows, reference=rows.iloc[0])
    assert_contrasts(result, band, rows.iloc[0], [row for _, row in rows.iterrows()])
    with pytest.raises(nk.NpivError, match="needs the same columns as `at`"):
        result.band(rows, reference=0.4)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (2, "outside the support.*`reference` inside"),
        ([0.2, 0.4], "holds 2 points"),
        ([], "holds 0 points"),
        (np.nan, "missing or infinite"),
        ("median", "`reference` must be one point"),
        ({"w": 0.4}, "a value for `x`"),
    ],
)
def test_bad_references_are_explained(result, reference, message):
    for call in (result.band, result.bands, result.plot):
        with pytest.raises(nk.NpivError, match=message):
            call(reference=reference)
    assert not plt.get_fignums()


@allow_warnings
@pytest.mark.parametrize("formula", ["y ~ x | w", ADDITIVE])
def test_every_line_of_a_plot_is_shifted_by_its_own_value(formula):
    result, reference = fit(formula), {"x": 0.4, "x2": 0.6}
    overlays = {"data": True, "linear_iv": True, "regression": True, "compare": "bayes"}
    curve, slope = result.plot(reference=reference, **overlays).ravel()[:2]
    plain_curve, plain_slope = result.plot(**overlays).ravel()[:2]
    assert " ".join(curve.get_ylabel().split()).endswith("less its value at x = 0.4")
    lines = {line.get_label(): line.get_xydata().T for line in curve.lines}
    shifts = []
    for line in plain_curve.lines:
        x, y = line.get_xydata().T
        shifts.append(np.interp(0.4, x, y))
        # The tolerance is for interpolating between the points of the grid.
        assert_close(np.interp(x, *lines[line.get_label()]), y - shifts[-1], 2e-3)
    assert len(shifts) == 4
    moved = plain_curve.collections[-1].get_offsets() - curve.collections[-1].get_offsets()
    assert_close(moved[:, 1], np.full(len(moved), shifts[0]), 2e-3)
    shade = curve.collections[0].get_paths()[0].vertices
    assert set(shade[shade[:, 0] == 0.4, 1]) == {0}
    assert_close(*(ax.collections[0].get_paths()[0].vertices for ax in (slope, plain_slope)), 0)


def test_slices_of_a_surface_share_one_reference():
    result = fit(TENSOR)
    x, y = result.plot(reference=[0.4, 0.6])[0, 0].lines[0].get_xydata().T
    held = result._fit.sample.smooth[1].quantile(0.5)
    assert_close(y, result.predict({"x": x, "x2": held}) - result.predict([0.4, 0.6]))


def test_an_overlay_reaches_the_reference():
    result = fit(basis=nk.basis("bspline", support=(-0.1, 1.1)))
    lines = result.plot(reference=1.05, linear_iv=True)[0].lines  # a line reaches everywhere
    x, y = next(line for line in lines if line.get_label() == "Linear IV").get_xydata().T
    assert_close(y, fit(method="linear").average_derivative().estimate * (x - 1.05))


@allow_warnings
def test_groups_each_have_their_own_value_there():
    groups = nk.fit_groups("y ~ x | w", DATA, "region", rng=0)
    lines = {line.get_label(): line for line in groups.plot(reference=0.4)[0].lines}
    for label, result in groups.items():
        x, y = lines[f"region = {label}"].get_xydata().T
        assert_close(y, result.predict(x) - result.predict(0.4))
    with pytest.raises(nk.NpivError, match=r"For region = .*outside the support"):
        groups.plot(reference=DATA.x.max())
    with pytest.raises(nk.NpivError, match="learns from the rows"):
        nk.fit_groups("y ~ scale(x) | w", DATA, "region", rng=0).plot(reference={"x": 0.4})


def test_from_the_command_line(run, tmp_path):
    DATA.to_csv(file := tmp_path / "data.csv", index=False)
    command, band = ("fit", "y ~ x | w", file, "--reference"), fit().band(reference=0.4)
    status, out, _ = run(*command, "0.4", "--json", "--out", tmp_path)
    curve, slope = json.loads(out)["bands"]
    assert (status, curve["reference"], "reference" in slope) == (0, 0.4, False)
    assert_close(curve["upper"], band.upper)
    saved = pd.read_csv(tmp_path / "bands.csv")
    assert list(saved) == ["term", "deriv", "x", "estimate", "se", "lower", "upper"]
    assert_close(saved.upper[saved.deriv == 0], band.upper)
    assert "y, less its value at x = 0.4, 95% uniform band" in run(*command, "x=0.4")[1]
    assert "quantile of x, less at 0.4" in run(*command, "0.4", "--tabulate", "markdown")[1]
    assert run(*command, "0.4", "--by", "region", "--out", tmp_path)[0] == 0
    out = run("fit", TENSOR, file, "--reference", "0.4,0.6", "--json")[1]
    assert json.loads(out)["bands"][0]["reference"] == [0.4, 0.6]
    for text, message in [("7", "outside the support"), ("middle", "neither numbers")]:
        status, _, err = run(*command, text)
        assert status == 2 and message in err
