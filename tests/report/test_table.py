"""Tables, and the estimates in a summary."""

import re
import shutil
import subprocess

import pytest
from linearmodels.iv import IV2SLS
from samples import sample

import npivkit as nk
from npivkit.text.digits import to_error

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
    assert all(0.1 <= r.average_derivative().se < 1 for r in FITS)
    assert cells["Average slope in x"] == [f"{r.average_derivative().estimate:.2f}" for r in FITS]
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


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (1.004321, 0.00012, "1.00432"),
        (1.004321, 0.0996, "1.00"),
        (-0.0004, 0.3, "0.00"),
        (1234567.8, 4321.0, "1,234,568"),
        (3.21456e-7, 2e-9, "3.215e-07"),
        (2.5, 0.0, "2.5"),
    ],
)
def test_digits_follow_the_standard_error(value, se, text):
    assert to_error(value, se) == text


def test_a_precise_estimate_keeps_its_digits():
    result = nk.fit("I(1.0043 * x + z / 10000) ~ x | w", DATA, dim=4, rng=0)
    effect = result.average_derivative()
    for text in (nk.table([result]), result.summary(), f"Average slope in x {effect}"):
        shown = float(re.search(r"Average slope in x[ |]+(\S+)", text)[1])
        assert abs(shown - effect.estimate) < effect.se / 10


def test_an_effect_prints_readably():
    effect = nk.Effect(0.123456, 0.0456, 0.03408, 0.21283, 0.0068)
    assert str(effect) == "0.123 (se 0.046), interval [0.034, 0.213], p = 0.007"
    assert repr(effect) == f"<Effect: {effect}>"


@pytest.mark.parametrize("term", ["region", "C(region)", "C(region) * z"])
def test_a_row_never_mixes_base_categories(term):
    samples = (DATA, DATA[DATA.region != "east"])
    whole, part = (nk.fit("y ~ x | w", rows, controls=term, dim=4) for rows in samples)
    rows = [
        line.split("|")[1:4] for line in nk.table([whole, part]).splitlines() if "west]" in line
    ]
    assert {label.partition(", against ")[2].strip() for label, *_ in rows} == {"east", "north"}
    assert all(bool(a.strip()) != bool(b.strip()) for _, a, b in rows)
    assert "against" not in nk.table([whole, whole])


def test_latex_for_greek_and_signs(tmp_path):
    name = "Δλ ≥ é₁ ñ"
    result = nk.fit("y ~ x", DATA.assign(**{name: DATA.z}), controls=[name], dim=4)
    text = nk.table({"αβΓΑ": result}, format="latex")
    assert r"$\Delta$$\lambda$ $\geq$ é$_1$ ñ" in text and r"$\alpha$$\beta$$\Gamma$A" in text
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}"
        (tmp_path / "a.tex").write_text(document, "utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.filterwarnings("ignore::npivkit.NpivWarning")
def test_reports_name_components_that_are_not_the_defaults():
    data, options = sample(), {"solver": "monotone", "basis": "cdv", "rng": 0}
    result = nk.fit("y ~ x | w", data, **options)
    comparison = nk.compare("y ~ x | w", data, **options).summary().partition("Not fitted")[0]
    for text in (nk.table([result]), comparison):
        assert "Monotone, constrained" in text and "CDV" in text
    assert "unconstrained fit" in " ".join(result.summary().split())
    assert "Solver" not in nk.table([nk.fit("y ~ x | w", data, rng=0)])


def test_an_estimate_outside_its_interval_draws_a_warning():
    falling = sample().eval("y = y - 20 * x")
    with pytest.warns(nk.NpivWarning, match="outside its own interval"):
        nk.fit("y ~ x | w", falling, solver="monotone", rng=0).contrast(0.2, 0.8)


@pytest.mark.filterwarnings("ignore::npivkit.NpivWarning")
def test_a_figure_that_cannot_be_measured_is_put_in_words():
    result = nk.fit("y ~ x | w", sample().eval("copy = w"), controls="copy", rng=0)
    assert "nan" not in result.summary() + nk.table([result])
