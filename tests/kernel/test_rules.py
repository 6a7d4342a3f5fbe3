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
