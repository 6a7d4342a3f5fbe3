"""A stranger's rule gets every report, and the problem gives it what it asks for."""

import json

import attrs
import numpy as np
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk
from npivkit.simulation import simulate
from npivkit_overid import Overid

DATA = sample()


@attrs.frozen
class Ridge(nk.Rule):
    """More functions than instruments, with a penalty on their differences."""

    def choose(self, problem):
        sieve = problem.basis.sieve(problem.regressors, 16)
        instruments = problem.instrument_basis.sieve(problem.instruments, 2)
        system = problem.system([(sieve, instruments)], free=np.ones((sieve.dim, 1)))
        (level,) = system.equations
        steps = np.diff(np.eye(sieve.dim), axis=0)
        influence = np.linalg.solve(level.cross.T @ level.cross + steps.T @ steps, level.cross.T)
        draws = system.draw([nk.Solution(influence @ level.outcome, influence)])
        return nk.Choice(system=system, draws=draws, edf=np.trace(influence @ level.cross))


@attrs.frozen
class FromMoments(nk.Rule):
    """Two-stage least squares, with errors that it makes itself from draws of the moments."""

    names_source: bool

    def choose(self, problem):
        system = problem.system(problem.ladder())
        (found,) = problem.solver.solve(system.equations, system.variances)
        response = found.influence
        noise = system.draw([nk.Solution(found.coef, np.eye(response.shape[1]))])
        named = {}
        if self.names_source:
            named["source"] = noise
            system.draw([nk.Solution(0 * found.coef, np.eye(response.shape[1]))])
        covariance, errors = response @ noise.covariance @ response.T, response @ noise.errors
        draws = nk.Draws([found.coef], covariance, errors, noise.freedom, response, **named)
        return nk.Choice(system=system, draws=draws)


@attrs.frozen
class DrawsAgain(nk.Rule):
    """It answers with its first draws, after making others."""

    def choose(self, problem):
        system = problem.system(problem.ladder())
        (found,) = problem.solver.solve(system.equations, system.variances)
        draws = system.draw([found])
        system.draw([nk.Solution(0 * found.coef, 3 * found.influence)])
        return nk.Choice(system=system, draws=draws)


@pytest.mark.parametrize("rule", [FromMoments(True), FromMoments(False), DrawsAgain()])
def test_a_rules_own_draws_lead_back_to_the_rows(rule):
    data = DATA.assign(y=DATA.y + 3 * DATA.x**2 + np.sin(DATA.firm.str[5:].astype(int)))
    options = {"dim": 5, "cluster": "firm", "vcov": "HC3", "rng": 0}
    theirs, ours = (
        nk.fit_groups("y ~ x | w", data, data.x2 > 0.5, selection=one, **options)
        for one in (rule, "lepski")
    )
    assert_close(theirs.difference(False, True).se, ours.difference(False, True).se)
    averages = [groups[True].average_derivative(population=True).se for groups in (theirs, ours)]
    assert averages[0] == pytest.approx(averages[1], rel=1e-8)


def test_a_rule_is_a_name_or_an_instance():
    default = nk.fit("y ~ x | w", DATA, rng=0)
    assert nk.rule("lepski", q=1) == nk.Lepski(q=1)
    assert_same_bands(nk.fit("y ~ x | w", DATA, rng=0, selection="lepski"), default, 0)
    assert default.edf == default.dim
    with pytest.raises(nk.NpivError, match="Did you mean `lepski`"):
        nk.fit("y ~ x | w", DATA, selection="lepsky")


def test_the_command_line_lists_rules_and_takes_them(run, tmp_path):
    assert ["rule", "lepski"] in [line.split()[:2] for line in run("plugins")[1].splitlines()]
    DATA.to_csv(tmp_path / "data.csv")
    command = ["fit", "y ~ x | w", tmp_path / "data.csv", "--json", "--selection"]
    assert run(*command, "lepski:q=1") == run(*command, "q=1")
    assert json.loads(run(*command, "q=1")[1])["instrument_dim"] == 6


@allow_warnings
def test_the_example_rule_gives_the_fixed_band_of_its_choice():
    data = DATA.assign(y=DATA.y / 10 + np.sin(9 * DATA.x))
    result = nk.fit("y ~ x | w", data, selection=Overid(), rng=0, draws=20_000)
    table = result.selection.to_frame()
    assert result.dim == table.dim[table.statistic > 0.05].iloc[0] > 4
    ours, fixed = (
        result.band(),
        nk.fit("y ~ x | w", data, dim=result.dim, rng=0, draws=20_000).band(result.band().x),
    )
    assert_close(ours.estimate, fixed.estimate)
    assert_close(ours.se, fixed.se)
    assert ours.critical_value == pytest.approx(fixed.critical_value, rel=0.02)
    assert "Overidentification p" in result.summary()
    assert len(result.selection.plot()[1].patches) == len(table)
    assert result.plot(linear_iv=True).shape == (2,)


def test_any_rule_can_be_studied():
    study = simulate("engel", 500, 3, selection=Overid(), fixed_dims=[4])
    assert not study.failures
    assert not any(", A = " in name for name in study.to_frame().name)


def test_a_penalised_sieve_may_have_more_functions_than_instruments():
    result = nk.fit("y ~ x | w", DATA, selection=Ridge(), rng=0)
    assert result.edf < result.instrument_dim < result.dim
    assert_close(result.basis_at(DATA) @ result.coef, result.predict(DATA))
    assert np.abs(result.predict([0.3, 0.7]) - np.sin([1.2, 2.8]) - 1 / 3).max() < 0.3
    assert "rule Ridge" in result.summary()


def test_a_rule_that_drops_levels_after_drawing_keeps_the_solvers_warnings():
    @attrs.frozen
    class First(nk.Rule):
        def choose(self, problem):
            system = problem.system(problem.ladder())
            draws = system.draw(problem.solver.solve(system.equations, system.variances))
            copy = nk.Draws(**attrs.asdict(draws, recurse=False))
            return nk.Choice(system=system.keep([0]), draws=copy)

    with pytest.warns(nk.NpivWarning, match="This fit is two-stage least squares"):
        nk.fit("y ~ x | w", DATA, selection=First(), solver="gmm", dim=19, cluster="firm")
