"""`sensitivity`, against fits of Y - gamma W that are made by hand."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import allow_warnings, assert_close

import npivkit as nk

pytestmark = allow_warnings

FITS = [{"method": "linear"}, {}, {"selection": "bayes"}, {"method": "control_function"}]


def made(n=1500):
    """The truth is a line, and `w` has a direct effect of 0.2."""
    rng = np.random.default_rng(0)
    w, w2, v, e, z = rng.normal(size=(5, n))
    x = np.exp(0.4 * w + 0.1 * w2 + 0.3 * v)
    data = {"y": x + 0.2 * w + 0.15 * v + 0.21 * e + z - z.mean(), "x": x, "w": w, "w2": w2, "z": z}
    return pd.DataFrame(data | {"firm": np.arange(n) % 100, "weight": rng.uniform(0.5, 2, n)})


DATA = made()


def fit(gamma=0.0, formula="y ~ x | w", data=DATA, **options):
    data = data.assign(y=data.y - gamma * data.w) if gamma else data
    return nk.fit(formula, data, controls="z", **{"rng": 0, **options})


@pytest.mark.parametrize("own", FITS)
def test_the_union_is_of_refits_and_holds_the_truth(own):
    result = fit(**own)
    doubt = result.sensitivity((-0.05, 0.33))
    refits = [fit(gamma, **own) for gamma in doubt._union.gammas]
    assert 0 in doubt._union.gammas and doubt.direct_effect == (-0.05, 0.33)
    for at, deriv in ((None, 0), ([0.8, 1.5], 1)):
        union, bands = doubt.band(at, deriv), [one.band(at, deriv=deriv) for one in refits]
        assert_close(union.lower, np.min([band.lower for band in bands], axis=0), 1e-6)
        assert_close(union.upper, np.max([band.upper for band in bands], axis=0), 1e-6)
        assert_close(union.estimate, result.predict(union.x, deriv=deriv))
    plain, union, slope = result.band(), doubt.band(), doubt.average_derivative()
    assert np.all((union.lower < union.x) & (union.x < union.upper))
    assert not np.all((plain.lower < plain.x) & (plain.x < plain.upper))
    assert slope.upper == pytest.approx(refits[0].average_derivative().upper) and slope.lower < 1


@pytest.mark.parametrize(
    "own",
    [
        *FITS,
        {"formula": "y ~ x | w + w2", "weights": "weight", "cluster": "firm", "absorb": "firm"},
        {"bend_controls": True, "vcov": "HC3"},
    ],
)
def test_a_finding_flips_at_its_breakdown(own):
    points = fit(**own).sensitivity(instrument="w").breakdown
    assert list(points.index) == (["slope"] if own == FITS[0] else ["slope", "bend"])
    assert list(points.columns) == ["below", "above"] and points.below["slope"] == -np.inf
    holds = {
        "slope": lambda result: result.average_derivative().lower > 0,
        "bend": lambda result: result.test("linear").pvalue < 0.05,
    }
    for finding, gamma in points.above.items():
        assert [holds[finding](fit(gamma * k, **own)) for k in (0.995, 1.005)] == [True, False]


def test_the_default_range_and_a_finding_that_never_held():
    result = fit(0.2)
    doubt, half = result.sensitivity(), result.reduced_form.estimate.item() / 2
    assert doubt.direct_effect == (-half, half) and list(doubt.breakdown.index) == ["slope"]
    assert "a line is not rejected" in doubt.summary() and "50%" in doubt.summary()
    assert doubt.average_derivative().pvalue < 0.001
    assert result.sensitivity((0, 4 * half)).average_derivative().pvalue == 1


def test_an_instrument_far_from_zero_is_held_at_its_mean():
    centred = DATA.assign(w=DATA.w - DATA.w.mean())
    near, far = (fit(data=d).sensitivity().band() for d in (centred, DATA.assign(w=DATA.w + 2000)))
    assert_close(far.lower, near.lower, 1e-6)


def test_a_generator_dask_and_a_pickle():
    expected = fit(selection="bayes").sensitivity()
    others = [
        fit(selection="bayes", rng=np.random.default_rng(0)).sensitivity(),
        fit(selection="bayes", data=dd.from_pandas(DATA, npartitions=2)).sensitivity(),
    ]
    expected.summary()
    for other in (*others, pickle.loads(pickle.dumps(expected))):
        assert_close(other.band().upper, expected.band().upper, 1e-6)


def test_the_plot_and_progress(capsys, monkeypatch):
    monkeypatch.setattr("npivkit.data.progress.DELAY_SECONDS", 0)
    doubt = fit(progress=True).sensitivity()
    curve, slopes = doubt.plot()
    assert "direct effects" in capsys.readouterr().err
    assert curve.collections[1].get_paths()[0].vertices[:, 1].max() == doubt.band().upper.max()
    gamma, slope = slopes.lines[0].get_xydata()[-1]
    assert slope == pytest.approx(fit(gamma).average_derivative().estimate)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x", {}, "has none"),
        ("y ~ x | w + w2", {}, 'several instruments.*instrument="w"'),
        ("y ~ x | w", {"instrument": "z"}, "no excluded instrument 'z'.*`w`"),
        ("y ~ x | w", {"direct_effect": (1, 0)}, "the lower first"),
        ("y ~ x | w", {"direct_effect": 0.1}, r"\(-0.1, 0.1\)"),
        ("y ~ x | w", {"alpha": 5}, "between 0 and 1"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(nk.NpivError, match=message):
        fit(formula=formula).sensitivity(**arguments)


def test_command_line(run, tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    command = ["fit", "y ~ x | w", tmp_path / "data.csv", "--controls", "z", "--bend-controls"]
    command += ["--sensitivity", "-5e-2", "0.3"]
    doubt = fit(bend_controls=True).sensitivity((-0.05, 0.3))
    assert doubt.summary() in run(*command, "--out", tmp_path / "out")[1]
    assert (tmp_path / "out/sensitivity.png").stat().st_size
    found = json.loads(run(*command, "--json")[1])["sensitivity"]
    assert found["breakdown"]["slope"] == {
        "below": None,
        "above": pytest.approx(doubt.breakdown.above["slope"]),
    }
    assert_close(found["bands"][0]["lower"], doubt.band().lower)
    assert "undoes the bend" in run(*command, "--tabulate", "markdown")[1]
