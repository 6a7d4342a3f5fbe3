"""Tables, and the estimates in a summary."""

import re

import pytest
from linearmodels.iv import IV2SLS
from samples import sample

import npivkit as nk

DATA = sample()
AWKWARD = "a_b%c&d|e"
FITS = [
    nk.fit("y ~ x | w", DATA.assign(**{AWKWARD: DATA.z}), controls=[AWKWARD], rng=0),
    nk.fit("y ~ x | w", DATA, selection="bayes", cluster="firm", rng=0),
]


def test_latex():
    lines = nk.table(FITS, format="latex").splitlines()
    estimate = f"{FITS[0].linear.estimate.iloc[0]:#.3g}"
    assert (lines[0], lines[-1]) == (r"\begin{tabular}{lcc}", r"\end{tabular}")
    assert any(line.startswith(r"a\_b\%c\&d\textbar{}e & " + estimate) for line in lines)
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines if line.endswith(r"\\")} == {2}


def test_markdown():
    text = nk.table({"paper": FITS[0], "smooth": FITS[1]})
    rows = [re.split(r" ?(?<!\\)\| ?", line)[1:-1] for line in text.splitlines() if line[:1] == "|"]
    cells = {label: values for label, *values in rows}
    assert rows[0] == ["", "paper", "smooth"]
    assert cells[r"a\_b\%c\&d\|e"][1] == ""
    assert cells["Average slope in x"] == [f"{r.average_derivative().estimate:#.3g}" for r in FITS]
    assert (cells["Rule"], cells["Clusters"]) == (["Lepski", "Bayes"], ["", "firm"])


def test_bad_input():
    with pytest.raises(nk.NpivError, match="markdown"):
        nk.table(FITS, format="html")
    with pytest.raises(nk.NpivError, match="one or more results"):
        nk.table([])


def test_the_summary_shows_the_answer():
    result = nk.fit("y ~ x | w", DATA, rng=0)
    lines = {line[:15].strip(): line.split() for line in result.summary().splitlines()}
    quantiles = DATA.x.quantile([0.1, 0.25, 0.5, 0.75, 0.9]).to_numpy()
    curve, slope = (result.band(quantiles, deriv=deriv) for deriv in (0, 1))
    median = next(words for words in lines.values() if words[:1] == ["50%"])
    expected = [v[2] for b in (curve, slope) for v in (b.estimate, b.lower, b.upper)]
    assert list(map(float, median[2:])) == pytest.approx(expected, rel=1e-3)
    linear = IV2SLS.from_formula("y ~ 1 + [x ~ w]", DATA).fit(debiased=False)
    expected = [linear.params.x, linear.std_errors.x]
    assert list(map(float, lines["Linear IV slope"][3:5])) == pytest.approx(expected, rel=1e-3)
    assert float(lines["Average slope i"][4]) == pytest.approx(
        result.average_derivative().estimate, rel=1e-3
    )
