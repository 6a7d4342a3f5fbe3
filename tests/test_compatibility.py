"""A program written against each release. It must keep passing, so add to it and never edit it.

It uses every public name, flag and JSON key of commit 7695861, and then of 53b3f5c, with a
stranger's components. The numbers are those that the release gave.
"""

import csv
import json
import pickle
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import npivkit as nk
from npivkit import simulation, testing
from npivkit.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::npivkit.NpivWarning")

DATA = pd.read_csv(Path(__file__).with_name("reference") / "simulated.csv")
DATA = DATA.assign(g=DATA.index % 200, t=DATA.index % 7, mass=1 + DATA.index % 3)
DATA = DATA.assign(z=np.cos(DATA.index.to_numpy()))
VALUES = ["estimate", "se", "lower", "upper"]


@attrs.frozen
class Powers(nk.UnitBasis):
    """Chebyshev polynomials."""

    def dim(self, resolution):
        return resolution + 2

    def values(self, u, dim, deriv):
        series = np.polynomial.chebyshev.chebder(np.eye(dim), deriv, scl=2)
        return np.polynomial.chebyshev.chebvander(2 * u - 1, len(series) - 1) @ series

    def refinement(self, coarse_dim, dim):
        return sparse.eye_array(dim, coarse_dim)


@attrs.frozen(eq=False, kw_only=True)
class HatSieve(nk.Sieve):
    def evaluate(self, x, deriv):
        edges = self.breaks[0]
        cell = np.searchsorted(edges[1:-1], x[:, 0], side="right")
        width = np.diff(edges)[cell]
        share = (x[:, 0] - edges[cell]) / width
        values = [-1 / width, 1 / width] if deriv[0] else [1 - share, share]
        return nk.BasisMatrix.local(np.column_stack(values), cell, self.size)


@attrs.frozen
class Hats(nk.ScalarBasis):
    """Piecewise linear functions."""

    def sieve(self, variables, resolution):
        (variable,) = variables
        assert isinstance(variable, nk.Variable)
        assert variable.minimum <= variable.region[0] < variable.mean < variable.maximum
        assert variable.name and variable.scale and not variable.linear
        edges = variable.quantile(np.linspace(0, 1, resolution + 1))
        edges[[0, -1]] = self.ends(variable)
        return HatSieve(
            dim=resolution + 1,
            resolution=resolution,
            breaks=(edges,),
            description="hats",
            max_deriv=1,
        )


@attrs.frozen(eq=False, kw_only=True)
class WholeSieve(nk.Sieve):
    means: np.ndarray

    def evaluate(self, x, deriv):
        smooth = np.polynomial.polynomial.polyval(
            x[:, 0], np.polynomial.polynomial.polyder(np.eye(self.dim), deriv[0])
        )
        linear = (x[:, 1:] - self.means) * (deriv[0] == 0)
        return nk.BasisMatrix.hstack([nk.BasisMatrix.of(smooth.T), linear])


@attrs.frozen
class Whole(nk.Basis):
    """A polynomial that lays out the linear terms itself."""

    def accepts(self, variables):
        return True

    def smoother(self):
        return self

    def sieve(self, variables, resolution):
        first, *linear = variables
        return WholeSieve(
            dim=resolution + 2,
            size=resolution + 2 + len(linear),
            resolution=resolution,
            breaks=(np.array([first.minimum, first.maximum]),),
            description="a polynomial",
            means=np.array([variable.mean for variable in linear]),
        )


@attrs.frozen
class Pseudoinverse(nk.Solver):
    """Two-stage least squares, through every hook."""

    def solve(self, levels: list[nk.Equations], variances: nk.Variances):
        maps = [np.linalg.pinv(level.cross) for level in levels]
        solutions = [
            nk.Solution(m @ level.outcome, m) for m, level in zip(maps, levels, strict=True)
        ]
        for level, variance in zip(levels, variances([s.coef for s in solutions]), strict=True):
            assert variance.shape == (len(level.outcome),) * 2
            assert level.gram.shape == (level.cross.shape[1],) * 2
        return solutions

    def restrict(self, level, coef, sieve, basis_at: nk.BasisAt):
        assert basis_at(sieve.support.T, (0,)).shape == (2, len(coef))
        return coef

    def tighten(self, x, lower, upper, axes, deriv):
        return lower, upper


@attrs.frozen
class Signs(nk.Bootstrap):
    """A sign for each unit."""

    def draw(self, scores: nk.Scores, draws, rng):
        seed = int(rng.integers(2**32))

        def signed(units, block):
            signs = [np.random.default_rng([seed, unit]).choice([-1, 1], draws) for unit in units]
            return block.T @ np.array(signs)

        total = scores.sum(signed)
        assert len(total) == len(scores.covariance)
        return total


@nk.hookimpl
def npivkit_components():
    return {"powers": Powers, "pseudoinverse": Pseudoinverse, "signs": Signs}


def test_a_strangers_components():
    for component in (Powers(), Hats(), Pseudoinverse(), Signs()):
        testing.check(component)
        assert "check_pickles" in testing.checks_for(component)
    assert testing.parametrize_with_checks([Powers()]).name == "parametrize"

    parts = {"solver": Pseudoinverse(), "bootstrap": Signs(), "draws": 50, "rng": 0}
    for basis in (Powers(), Hats()):
        for rows, cluster in ((DATA, None), (DATA[:150], None), (DATA, "g"), (DATA, "t")):
            result = nk.fit("y ~ x1 | w1", rows, basis=basis, cluster=cluster, **parts)
            assert np.isfinite(result.band().upper).all()
    formula = "y ~ s(x1) + z + C(t) | s(w1) + z + C(t)"
    theirs = nk.fit(formula, DATA, basis=Whole(), dim=4, instrument_dim=5, **parts)
    ours = nk.fit(formula, DATA, dim=4, instrument_dim=5)
    np.testing.assert_allclose(theirs.linear, ours.linear, atol=1e-6)
    np.testing.assert_allclose(theirs.band().se, ours.band().se, rtol=1e-6)


def test_matrices_and_values_are_built_as_they_were():
    matrix = nk.BasisMatrix.local(np.ones((3, 2)), np.array([0, 1, 0]), 3)
    assert (matrix.shape, matrix.width) == ((3, 3), 2)
    assert matrix.row_kron(matrix).tocsr().sum() == 12
    assert matrix.scale_rows(np.arange(3)).toarray().sum() == (matrix @ np.ones(3)).sum() == 6
    assert nk.Equations(np.eye(2), np.ones(2), np.eye(2)).outcome.sum() == 2
    assert nk.Scores(np.eye(2), lambda f: f(np.arange(2), np.eye(2))).covariance.shape == (2, 2)
    assert nk.Variable(name="x", mean=0, scale=1, minimum=-1, maximum=1, term=0, column=0).name
    assert attrs.astuple(nk.Effect(1, 2, 3, 4, 5)) == (1, 2, 3, 4, 5)
    assert issubclass(nk.NpivError, ValueError) and issubclass(nk.NpivWarning, UserWarning)
    assert nk.__version__


@pytest.mark.parametrize(
    ("build", "name", "options"),
    [
        (nk.basis, "bspline", {"degree": 2, "knots": "uniform", "support": (0, 1)}),
        (nk.basis, "cdv", {"order": 3, "spacing": "asinh", "support": (0, 1)}),
        (nk.basis, "fourier", {"support": (0, 1)}),
        (nk.basis, "tensor", {"basis": "bspline"}),
        (nk.basis, "additive", {"basis": "bspline", "center": "integral"}),
        (nk.basis, "partially_linear", {"basis": "bspline"}),
        (nk.solver, "tsls", {}),
        (nk.solver, "gmm", {}),
        (nk.solver, "monotone", {"direction": "decreasing", "regressor": 0}),
        (nk.bootstrap, "gaussian", {}),
        (nk.bootstrap, "rademacher", {}),
        (nk.bootstrap, "mammen", {}),
    ],
)
def test_components_by_name(build, name, options):
    result = nk.fit("y ~ x1 | w1", DATA, draws=20, **{build.__name__: build(name, **options)})
    assert np.isfinite(result.predict([0.5])).all()


KEYWORDS = {
    "basis": "bspline",
    "instrument_basis": nk.basis("bspline", degree=4),
    "solver": "tsls",
    "bootstrap": "gaussian",
    "dim": 5,
    "instrument_dim": 8,
    "selection": None,
    "grid": np.linspace(0.1, 0.9, 9),
    "draws": 200,
    "rng": 3,
    "weights": DATA.mass,
    "cluster": DATA.g,
    "absorb": [DATA.t],
    "absorb_method": "joint",
    "progress": False,
}


def test_a_fixed_fit_gives_the_same_numbers():
    for result in (
        nk.fit(formula="y ~ s(x1) + z | s(w1) + z", data=DATA, **KEYWORDS),
        nk.fit_arrays(y=DATA.y, x=DATA.x1, w=DATA.w1, controls=DATA.z, **KEYWORDS),
    ):
        band, slope = (
            result.band(at=[0.5]),
            result.average_derivative(deriv=1, term=None, alpha=0.1),
        )
        found = [band.estimate[0], band.se[0], band.z, slope.estimate, slope.se, result.linear.se.z]
        assert found == pytest.approx(
            [-0.91098952, 0.0470864092, 2.60523652, 1.06106168, 0.113776409, 0.0213639708], rel=1e-6
        )


def test_every_member_of_a_result():
    rule = nk.Lepski(
        q=1,
        ladder_constant=10,
        floor_constant=0.1,
        threshold=1.1,
        A=0.5,
        smoothness=3,
        bias_scale=1,
        max_dim=11,
    )
    formula = "y ~ s(x1) + s(x2) + z | s(w1) + s(w2) + z"
    result = pickle.loads(pickle.dumps(nk.fit(formula, DATA, selection=rule, rng=5)))
    assert isinstance(result, nk.Result)
    assert (result.nobs, result.n_dropped, result.seed, result.terms) == (800, 0, 5, ("x1", "x2"))
    assert result.dim < result.instrument_dim and isinstance(result.notes, tuple)
    assert list(result.linear) == [*VALUES, "pvalue"]
    assert result.cov.shape == (len(result.coef),) * 2
    rows = result.basis_at(at=[0.5], deriv=1, term="x2")
    assert rows @ result.coef == pytest.approx(result.predict(at=[0.5], deriv=1, term=1))
    assert np.isnan(result.predict({"x1": 9, "x2": 0.5}, outside="nan")).all()
    assert np.isfinite(result.predict({"x1": 9, "x2": 0.5}, outside="clip")).all()
    effect = result.contrast(a=0.2, b=0.8, term="x1", alpha=0.1)
    assert isinstance(effect, nk.Effect)
    assert effect.lower < effect.estimate < effect.upper and effect.se > 0 and effect.pvalue <= 1
    assert "90% uniform bands" in result.summary(alpha=0.1) and "<table>" in result._repr_html_()
    switches = {"data": True, "linear_iv": True, "regression": True}
    assert result.plot(ax=None, alpha=0.1, kind="pointwise", **switches).shape == (2, 2)
    assert len(result.bands(alpha=0.1, kind="conservative")) == 4

    selection = result.selection
    assert isinstance(selection, nk.Selection)
    assert result.dim in selection.candidates and selection.theta > 0 and not selection.capped
    columns = ["dim", "instrument_dim", "s_hat", "rank_pvalue", "statistic", "chosen"]
    assert set(columns) <= set(selection.to_frame())
    assert len(selection.plot(ax=None)) == 3

    band = result.band(at=None, deriv=1, term="x1", alpha=0.1, kind="uniform")
    assert isinstance(band, nk.Band)
    assert (band.alpha, band.kind, band.deriv, band.term) == (0.1, "uniform", 1, "x1")
    assert (band.regressors, band.label) == (("x1",), "d(y) / d(x1)")
    assert band.critical_value == pytest.approx(band.z + 0.5 * selection.theta)
    assert band.upper - band.lower == pytest.approx(2 * band.critical_value * band.se)
    assert list(band.to_frame()) == ["x1", *VALUES] and len(band.x) == len(band.estimate)
    for shape in ("zero", "constant", "positive", "negative", "increasing", "decreasing"):
        assert band.admits(shape=shape) in (True, False)
    assert isinstance(band.excludes_zero(), list) and band.plot(ax=None).lines


def test_studies():
    engel = simulation.design(name="engel")
    mine = simulation.Design(
        name="mine",
        sample=engel.sample,
        formula=engel.formula,
        truth=engel.truth,
        derivative=engel.derivative,
        options=engel.options,
        fixed_dims=(4,),
    )
    study = simulation.simulate(
        design=mine, n=400, reps=2, seed=1, jobs=1, fixed_dims=[5], progress=False, draws=50
    )
    assert isinstance(study, simulation.Study)
    assert (study.design, study.n, study.reps, study.seed) == ("mine", 400, 2, 1)
    assert (study.failed, study.failures) == (0, ())
    assert study.value(name="median loss", target="derivative", estimator="J = 5") > 0
    assert list(study.to_frame()) == ["target", "estimator", "name", "value", "error", "reps"]
    assert "95% coverage, A = 0.3" in study.summary() and study.to_dict()["reps"] == 2
    for name in ("npiv", "regression", "trade-lognormal", "trade-pareto"):
        assert simulation.design(name).name == name
    for name in ("trade-lognormal-no-effects", "trade-pareto-no-effects"):
        assert "absorb" not in simulation.design(name).options


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def command(*words, status=0):
        assert main([str(word) for word in words]) == status
        return capsys.readouterr().out

    return command


def test_every_flag_of_fit(command):
    flags = "--query t>0 --decimal . --encoding utf-8 --weights mass --cluster g --absorb t "
    flags += "--absorb-method two_step --basis bspline:degree=2,knots=uniform --instrument-basis "
    flags += "fourier --solver tsls --bootstrap mammen --selection q=1,A=0.5 --draws 99 --seed 4 "
    flags += "--no-progress --grid 0.2 0.8 7 --alpha 0.1 --kind conservative --out results "
    flags += "--overlay data linear_iv regression --json"
    printed = json.loads(command("fit", "y ~ x1 | w1", "data.csv", *flags.split()))
    assert printed.keys() >= {"nobs", "n_dropped", "dim", "instrument_dim", "bands"}
    assert printed["bands"][1].keys() >= {"term", "deriv", "x", *VALUES}
    assert [(b["term"], b["deriv"], len(b["x"])) for b in printed["bands"]] == [
        (None, 0, 7),
        (None, 1, 7),
    ]
    files = {path.name for path in Path("results").iterdir()}
    assert files == {"summary.txt", "bands.csv", "bands.png", "selection.png"}
    header, *rows = csv.reader(Path("results/bands.csv").read_text().splitlines())
    assert (header, len(rows)) == (["term", "deriv", "x1", *VALUES], 14)

    DATA[:300].to_excel("book.xlsx", sheet_name="rows", index=False)
    assert len(nk.read(path="book.xlsx", table="rows", decimal=".", encoding=None)) == 300
    for flag in ("--table", "--sheet"):
        fixed = ["--dim", 5, "--instrument-dim", 8, "--progress"]
        assert "K = 8" in command("fit", "y ~ x1 | w1", "book.xlsx", flag, "rows", *fixed)


def test_the_scheduler_flag(command):
    from distributed import LocalCluster

    DATA.to_parquet("data.parquet")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with LocalCluster(n_workers=1, processes=False, silence_logs=50, **local) as cluster:
            address = cluster.scheduler_address
            assert "800 used" in command("fit", "y ~ x1", "data.parquet", "--scheduler", address)


def test_the_other_commands(command):
    assert "demo.png" in command("demo", "--out", "here")
    assert command("plugins").split()[:4] == ["kind", "name", "distribution", "description"]
    flags = "--n 300 --reps 2 --jobs 1 --fixed-dims 4 --basis bspline --instrument-basis bspline "
    flags += "--solver tsls --bootstrap gaussian --selection q=1 --draws 50 --seed 1 --no-progress"
    study = json.loads(command("simulate", "engel", "--json", *flags.split()))
    assert study.keys() >= {"design", "n", "reps", "seed", "failed", "failures", "statistics"}
    assert study["statistics"][0].keys() >= {
        "target",
        "estimator",
        "name",
        "value",
        "error",
        "reps",
    }
    command("fit", "y ~ nothing", "data.csv", status=2)
    with pytest.raises(SystemExit):
        main(["--version"])


# Commit 53b3f5c.


@attrs.frozen(eq=False, kw_only=True)
class SmoothedChoice(nk.Choice):
    def bias_bound(self, order):
        return 0.01


@attrs.frozen
class Smoothed(nk.Rule):
    """A penalised sieve, whose errors it makes itself from draws of the moments."""

    def default_vcov(self, problem: nk.Problem):
        return "HC2" if problem.effective_units <= problem.units < problem.nobs else "HC0"

    def choose(self, problem: nk.Problem):
        if problem.dim or problem.instrument_dim or problem.regressors[1:]:
            raise nk.NpivError("Use one regressor, and no `dim`.")
        assert problem.outcome.scale and problem.bootstrap and problem.draws and problem.rng
        sieve = instruments = problem.basis.sieve(problem.regressors, 8)
        if problem.instruments:
            instruments = problem.instrument_basis.sieve(problem.instruments, 4)
        system: nk.System = problem.system([(sieve, instruments)], free=np.ones((sieve.dim, 1)))
        (level,) = system.equations
        steps = np.diff(np.eye(sieve.dim), 2, axis=0) / 30
        response = np.linalg.solve(level.cross.T @ level.cross + steps.T @ steps, level.cross.T)
        coef, hat = response @ level.outcome, np.linalg.qr(level.cross @ response[:, :4])[0]
        noise = system.draw([nk.Solution(coef, np.eye(len(hat)))], hats=[hat])
        covariance = response @ noise.covariance @ response.T
        draws = nk.Draws([coef], covariance, response @ noise.errors, noise.freedom, response)
        evidence = nk.Evidence(
            "Weight", [0.4, 0.6], None, "", [3.0, 4.0], "Size", curves={"Half": coef / 2}
        )
        edf = np.trace(response @ level.cross)
        return SmoothedChoice(system=system, draws=draws, edf=edf, evidence=evidence)


@attrs.frozen
class SecondOfThree(nk.Rule):
    """A rule on the paper's ladder, through every other member of a system."""

    def choose(self, problem):
        pairs = [pair for pair, _ in zip(problem.ladder(q=1), range(4), strict=False)]
        system = problem.system(pairs).keep(range(min(3, len(pairs))))
        level: nk.Level = system.levels[0]
        assert level.dim == level.sieve.dim <= level.instrument_sieve.size and not system.stop
        assert 0 < level.strength <= 1 and len(level.kept) <= len(level.column_means)
        solutions = problem.solver.solve(system.equations, system.variances)
        squares = system.squared_residuals([solution.coef for solution in solutions])
        draws = system.draw(solutions)
        (under,) = system.covariances_under(solutions, [0])
        assert under.shape == draws.covariance.shape and system.grid.ndim == 2
        return nk.Choice(
            system=system,
            draws=nk.Draws(draws.coefs, draws.covariance, draws.errors, draws.freedom),
            chosen=min(1, len(squares) - 1),
            supremum_over=range(len(squares)),
            theta=1.0,
            multiplier=0.5,
            capped=False,
            source="a stranger",
            reasons=["It is the second."],
            band_note="Half a standard error is added.",
            evidence=nk.Evidence("Squares", squares, threshold=1.0, threshold_name="One"),
            warnings=["Take care."],
        )


@attrs.frozen
class Annotated(nk.Rule):
    """The paper's rule, with a word added."""

    def choose(self, problem):
        choice = nk.Lepski(safeguards=True).choose(problem)
        assert choice.source and choice.band_note and choice.bias_bound(0) >= 0
        return attrs.evolve(choice, reasons=[*choice.reasons, "A word."])


def numbers(rule, **options):
    groups = nk.fit_groups("y ~ x1 | w1", DATA, DATA.z > 0, selection=rule, rng=2, **options)
    result, difference = groups[True], groups.difference(False, True, [0.5])
    band = result.band([0.5], deriv=1)
    return [result.edf, band.se[0], band.upper[0], difference.se[0], difference.upper[0]]


@pytest.mark.parametrize(
    ("rule", "options", "expected"),
    [
        ("lepski", {}, [5, 0.2273859, -0.9481654, 0.09193125, 0.3806643]),
        (
            "lepski",
            {"cluster": DATA.index % 53, "controls": "z"},
            [5, 0.2484302, -0.8027815, 0.1022654, 0.4431506],
        ),
        (
            "lepski",
            {"vcov": nk.HAC("g", 2), "weights": "mass"},
            [7, 0.6164738, -0.5169667, 0.1229836, 0.5585477],
        ),
        (
            "lepski",
            {"solver": "gmm", "absorb": "t"},
            [5, 0.2156408, -0.8897237, 0.1422381, 0.6601962],
        ),
        ("bayes", {}, [6.849916, 2.835585, 6.492381, 0.2124453, 0.682967]),
        (
            "bayes",
            {"absorb": "t", "vcov": "HC1"},
            [6.827676, 2.639397, 6.262919, 0.2104384, 0.6756959],
        ),
        (Smoothed(), {"cluster": "g"}, [7.949625, 3.190129, 3.966439, 0.2867246, 1.068121]),
        (SecondOfThree(), {"cluster": "g"}, [5, 0.2257104, -1.123978, 0.09474872, 0.295618]),
        (Annotated(), {}, [5, 0.2273859, -0.9481654, 0.09193125, 0.3806643]),
    ],
)
def test_a_seed_gives_the_same_numbers(rule, options, expected):
    assert numbers(rule, **options) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rule", [Smoothed(), SecondOfThree(), Annotated()])
def test_a_strangers_rule(rule):
    testing.check(rule)
    result = nk.fit("y ~ x1 | w1", DATA, selection=nk.rule(rule), cluster="g", rng=0)
    assert result.summary() and len(result.selection.to_frame()) and len(result.selection.plot())
    assert result.average_derivative(population=True).se > 0
    assert np.isfinite(result.band(kind="conservative").upper).all()
    assert 0 <= result.test("overidentification").pvalue <= 1


def test_questions_and_their_answers():
    options = {"controls": "z", "cluster": "g", "absorb": "t", "vcov": "HC0", "jobs": 1, "rng": 0}
    result = nk.fit("y ~ x1 | w1", DATA, dim=(5,), **options)
    nulls = ["constant", "linear", "quadratic", "increasing", "decreasing", "convex", "concave"]
    tests = [result.test(null=null, regressor="x1") for null in nulls]
    tests += [result.test("exogeneity"), result.test("overidentification", regressor=0)]
    assert all(isinstance(t, nk.TestResult) and t.null and t.description for t in tests)
    assert attrs.astuple(nk.TestResult("a", 0.5, 1.0, "b")) == ("a", 0.5, 1.0, "b")

    ratio = result.functional(function=lambda h: h([0.3]) / h([0.6], deriv=1, term=None), x=[1])
    welfare = result.welfare(
        price="x1", prices=[0.3], new_price=0.6, income=None, at={"z": 0}, logs=(), alpha=0.1
    )
    assert isinstance(welfare, nk.Welfare) and welfare.new_price == 0.6
    assert list(welfare.to_frame()) == ["measure", "x1", *VALUES] and len(welfare.plot(ax=None))
    at_means = result.band({"x1": [0.5], "z": [9.0]})
    found = [test.statistic for test in tests]
    found += [ratio.upper[0], welfare.surplus.upper[0], welfare.deadweight_loss.se[0]]
    found += [at_means.upper[0], result.average_derivative(population=True).se]
    assert found == pytest.approx(
        [
            410.3888,
            408.8703,
            235.0001,
            277.6928,
            283.6021,
            139.6905,
            351.7281,
            28.51437,
            12.63211,
            0.07338769,
            -0.1510784,
            0.007573071,
            -0.7890606,
            0.2484511,
        ],
        rel=1e-5,
    )
    assert len(result.plot(rug=True, histogram=True, compare="bayes")) == 2


def test_groups_and_tables():
    rule = nk.rule("bayes", segments=16, instrument_segments=8, power=1)
    groups = nk.fit_groups(formula="y ~ x1 | w1", data=DATA, by="mass", selection=rule, rng=0)
    assert isinstance(groups, nk.Groups) and (groups.by, groups.failures) == ("mass", {})
    assert list(groups) == [1, 2, 3] and "mass = 2" in groups.summary(alpha=0.1)
    assert groups.difference(a=1, b=2, at=[0.5], deriv=1, alpha=0.1, term=None).se[0] > 0
    assert len(groups.plot(ax=None, alpha=0.1, kind="pointwise")) == 2
    assert "tabular" in nk.table(results=groups, format="latex", alpha=0.1)
    assert list(groups[1].selection.to_frame()) == ["option", "statistic"]
    assert nk.HAC(time="t", lags=None).time == "t"
    table = simulation.battery(reps=1, settings=["iv-small"], n=200, seed=0, jobs=1, draws=20)
    assert len(table) == 16


def test_the_newer_flags(command):
    flags = "--controls z --cluster g t --vcov HC1 --jobs 1 --selection bayes:power=1 --test "
    flags += "linear --welfare price=x1,prices=(0.3,),new_price=0.6 --by mass --json --out results "
    flags += "--format svg png"
    printed = json.loads(command("fit", "y ~ x1 | w1", "data.csv", *flags.split()))
    assert printed.keys() >= {"by", "groups", "differences", "failures"}
    first = printed["groups"][0]
    assert first.keys() >= {"group", "edf", "tests", "surplus", "deadweight_loss", "bands"}
    assert first["tests"][0].keys() >= {"null", "pvalue", "statistic", "description"}
    assert printed["differences"][0].keys() >= {"group", "term", "deriv", "x", *VALUES}
    header = Path("results/bands.csv").read_text().splitlines()[0].split(",")
    assert header == ["term", "deriv", "x1", *VALUES, "group"]
    assert Path("results/difference-1.svg").exists()

    flags = "--vcov HAC:time=g,lags=2 --dim 5,4 --tabulate markdown"
    assert "| HAC |" in command("fit", "y ~ x1 + x2", "data.csv", *flags.split())
    command("fit", "y ~ x1", "data.csv", "--out", "more", "--overlay", "rug", "histogram", "bayes")
    flags = "--reps 1 --settings iv-small --n 200 --draws 20 --json"
    assert len(json.loads(command("battery", *flags.split()))) == 16


# Commit 9687ec4 added comparisons, two methods, spatial errors, reference points and `warn`.

PLACES = DATA.assign(lat=30 + DATA.index % 29 / 2, lon=-100 + DATA.index % 31 / 2)


@attrs.frozen
class Aware(nk.Rule):
    """It reads the method's name, and warns in plain text, in both of the ways that there were."""

    def choose(self, problem):
        nk.warn(message=f"The method is {problem.method}.")
        system = problem.system([next(problem.ladder())])
        solutions = problem.solver.solve(system.equations, system.variances)
        return nk.Choice(system=system, draws=system.draw(solutions), warnings=["Stiff."])


def test_a_rule_sees_the_method_and_warns_in_plain_text():
    with pytest.warns(nk.NpivWarning) as caught:
        result = nk.fit("y ~ x1 | w1", DATA, method="control_function", selection=Aware(), rng=0)
    assert {"The method is control_function.", "Stiff."} <= {str(w.message) for w in caught}
    assert "Stiff." in result.notes and all(isinstance(note, str) for note in result.notes)
    assert json.loads(json.dumps(result.notes)) == list(result.notes)
    assert str(nk.NpivError("one", "two")) == "('one', 'two')" and nk.NpivWarning().args == ()


def test_comparisons_and_the_other_methods():
    fits = nk.compare(formula="y ~ x1 | w1", data=DATA, controls="z", cluster="g", rng=0)
    assert isinstance(fits, nk.Comparison) and fits.failures == {}
    assert list(fits) == ["linear", "lepski", "bayes", "control_function"]
    assert "Is a line enough?" in fits.summary(alpha=0.1) and "bayes" in nk.table(fits)
    assert fits.plot(ax=None, alpha=0.1, kind="pointwise", reference=0.5).shape == (2, 3)
    with pytest.raises(KeyError):
        fits["other"]
    control = fits["control_function"]
    assert control.plot_first_stage(ax=None) is not None

    vcov = nk.Conley(lat="lat", lon="lon", cutoff=100, kernel="uniform")
    line = nk.fit("y ~ z | t | x1 ~ w1 + w2", PLACES, method="linear", vcov=vcov, rng=0)
    index = nk.fit("y ~ x1 | w1 + w2", DATA, rng=0)
    found = [one.average_derivative().estimate for one in fits.values()]
    found += [fits["linear"].band([0.7]).upper[0]]
    found += [one.band([0.7], reference=0.5).upper[0] for one in list(fits.values())[1:]]
    found += [control.test("independence").statistic, index.band(deriv=1).upper[0]]
    found += [line.average_derivative().se, line.first_stage.F["x1"], line.linear.estimate["z"]]
    found += [*line.coef, line.dim, line.instrument_dim]
    assert found == pytest.approx(
        [
            -0.08545013,
            0.9881341,
            0.5868543,
            0.1520995,
            0.2169737,
            1.166228,
            1.274316,
            1.763967,
            0.9673999,
            22.85927,
            0.1079707,
            2380.86,
            -0.07469633,
            0.1835,
            0.09006022,
            -0.07469633,
            2.0,
            3.0,
        ],
        rel=1e-5,
    )


def test_the_flags_of_comparisons_and_methods(command):
    flags = "--controls z --reference 0.5 --grid 0.2 0.8 5 --json --out four"
    printed = json.loads(command("compare", "y ~ x1 | w1", "data.csv", *flags.split()))
    assert printed.keys() >= {"fits", "failures"}
    keys = {"fit", "average_slope", "linearity_pvalue", "linearity_is_brief", "first_stage_F"}
    assert printed["fits"][1].keys() >= keys | {"warnings", "bands"}
    assert all(isinstance(text, str) for fit in printed["fits"] for text in fit["warnings"])
    assert "reference" in printed["fits"][1]["bands"][0]
    assert Path("four/bands.csv").read_text().splitlines()[0].endswith(",fit")

    flags = "--method control_function --test independence --out control"
    command("fit", "y ~ x1 | w1", "data.csv", *flags.split())
    assert Path("control/first-stage.png").exists()
    PLACES.to_csv("places.csv")
    flags = "--method linear --vcov Conley:lat=lat,lon=lon,cutoff=100"
    assert "Conley" in command("fit", "y ~ 1 | x1 ~ w1", "places.csv", *flags.split())
