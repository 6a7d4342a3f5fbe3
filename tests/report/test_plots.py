"""Plots draw the numbers that the result reports."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import assert_close, sample

import npivkit as nk


@pytest.fixture(scope="module")
def data():
    return sample()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_curve_and_derivative_with_overlays(data):
    result = nk.fit("y ~ x | w", data, rng=0)
    axes = result.plot(data=True, linear_iv=True, regression=True)
    regression = nk.fit("y ~ x", data, rng=0)
    for ax, band in zip(axes, result.bands(), strict=True):
        assert_close(line(ax, "Estimate").get_ydata(), band.estimate)
        shade = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert_close([shade.min(), shade.max()], [band.lower.min(), band.upper.max()])
        expected = regression.predict(band.x, deriv=band.deriv)
        assert_close(line(ax, "Regression").get_ydata(), expected)
    slope = np.cov(data.w, data.y)[0, 1] / np.cov(data.w, data.x)[0, 1]
    assert_close(line(axes[1], "Linear IV").get_ydata(), np.full(100, slope))
    shown = data[data.x.between(*result.band().x[[0, -1]])]
    assert_close(axes[0].collections[-1].get_offsets(), shown[["x", "y"]])


def test_given_axes_are_used_and_returned(data):
    result = nk.fit("y ~ x", data, dim=5, rng=0)
    for count in (1, 2):
        axes = plt.subplots(1, count)[1]
        assert result.plot(axes) is axes
    assert result.band().plot(axes[0]) is axes[0]
    with pytest.raises(nk.NpivError, match="takes 2 axes"):
        result.plot(plt.subplots(1, 3)[1])


@pytest.mark.parametrize(
    ("formula", "shades"),
    [("y ~ x + x2 | w + w2", 3), ("y ~ s(x) + s(x2) + z | s(w) + s(w2) + z", 1)],
)
def test_several_regressors_get_a_row_each(data, formula, shades):
    result = nk.fit(formula, data, absorb="year", rng=0)
    axes = result.plot(data=True, linear_iv=True, regression=True)
    assert [ax.get_xlabel() for ax in axes.ravel()] == ["x", "x", "x2", "x2"]
    assert len(axes[0, 1].collections) == shades
    assert len(result.band().plot()) == 3
    assert len(result.selection.plot()) == 3


def test_selection_plot_shows_each_candidate_and_its_statistic(data):
    selection = nk.fit("y ~ x | w", data, rng=0).selection
    curves, bars = selection.plot()
    assert len(curves.lines) == len(selection.candidates)
    assert_close([bar.get_height() for bar in bars.patches], selection.to_frame().statistic[:-1])


def test_a_dollar_sign_stays_text(data):
    name = r"cost $ per \bad{ $"
    axes = nk.fit(f"y ~ `{name}`", data.rename(columns={"x": name}), dim=4).plot()
    axes[0].figure.canvas.draw()
    assert axes[0].get_xlabel() == name.replace("$", r"\$")


def test_a_refused_plot_leaves_no_figure_open():
    result = nk.fit("y ~ x | w", sample(), dim=4)
    for options in ({"alpha": 2}, {"kind": "conservative"}):
        with pytest.raises(nk.NpivError):
            result.plot(**options)
    assert not plt.get_fignums()


def test_an_overlay_never_takes_the_axes():
    data = sample()
    result = nk.fit("y ~ x | w", data.assign(y=data.y + 300 * (data.index % 50 == 0)), dim=4, rng=0)
    band = result.band()
    low, high = result.plot(data=True, regression=True, rug=True, histogram=True)[0].get_ylim()
    assert low <= band.lower.min() and band.upper.max() <= high
    assert high - low < 3 * (band.upper.max() - band.lower.min())


def test_long_names_stay_inside_the_figure():
    name = "household expenditure on food and non-alcoholic drink in pounds"
    axes = nk.fit(
        f"`{name}` ~ `{name}2`", sample().rename(columns={"y": name, "x": f"{name}2"}), dim=4
    ).plot()
    figure = axes[0].figure
    figure.canvas.draw()
    for label in (axis.label for ax in axes for axis in (ax.xaxis, ax.yaxis)):
        assert all(figure.bbox.contains(*corner) for corner in label.get_window_extent().corners())


@pytest.mark.parametrize("periods", [2, 10, 13, 89])
def test_the_rows_drawn_come_evenly_from_every_period_of_a_panel(periods):
    rng = np.random.default_rng(0)
    x = np.tile(np.arange(periods), 2000) + rng.uniform(size=2000 * periods)
    result = nk.fit_arrays(x + rng.normal(size=len(x)), x, dim=4, grid=np.array([x.min(), x.max()]))
    shown = result.plot(data=True)[0].collections[-1].get_offsets()[:, 0]
    counts = np.bincount(shown.astype(int), minlength=periods)
    assert 1980 <= len(shown) <= 2000 and counts.min() > 0.7 * 2000 / periods


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("draw", ["plot", "band"])
def test_a_second_plot_hides_nothing(data, shared, draw):
    low, high = (nk.fit(f"I(y + {shift}) ~ x | w", data, dim=4, rng=0) for shift in (0, 50))
    first, second = plt.subplots(1, 2, sharey=True)[1] if shared else [plt.subplots()[1]] * 2
    low.plot(first)
    (high if draw == "plot" else high.band()).plot(second)
    bottom, top = first.get_ylim()
    assert bottom < low.band().estimate.min() and high.band().estimate.max() < top
    assert shared or len({one.get_color() for one in first.lines}) == 2


def test_many_groups_stay_distinct():
    data = sample(2800).assign(_merge=np.arange(2800) % 14)
    curves, _ = nk.fit_groups("y ~ x", data, "_merge", dim=4, rng=0).plot()
    styles = {(one.get_color(), one.get_linestyle()) for one in curves.lines[:12]}
    assert len(styles) == 12 and curves.lines[12].get_linestyle() != "-"
    labels = [text.get_text().strip() for text in curves.get_legend().get_texts()]
    assert labels == [f"_merge = {group}" for group in range(14)]
