"""A selection rule for npivkit."""

from itertools import islice

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

import npivkit as nk


@attrs.frozen
class Overid(nk.Rule):
    """The smallest J that an overidentification test accepts."""

    size: float = 0.05
    levels: int = 4

    def choose(self, problem: nk.Problem) -> nk.Choice:
        if problem.instruments is None:
            raise nk.NpivError("`overid` tests instruments, and a regression has none. Add some.")
        system = problem.system(islice(problem.ladder(), self.levels))
        solutions = problem.solver.solve(system.equations, system.variances)
        variances = system.variances([solution.coef for solution in solutions])
        pvalues = list(map(sargan_hansen, system.equations, variances))
        chosen = next((i for i, p in enumerate(pvalues) if p > self.size), len(pvalues) - 1)
        return nk.Choice(
            system=system,
            draws=system.draw(solutions),
            chosen=chosen,
            reasons=[f"J is the first whose p-value exceeds {self.size}, or else the last."],
            band_note="These bands make no allowance for bias, or for the choice of J.",
            evidence=nk.Evidence("Overidentification p", pvalues, self.size),
        )


def sargan_hansen(level: nk.Equations, variance: NDArray[np.float64]) -> float:
    """The p-value of the moments that no coefficients could set to zero."""
    spare = linalg.null_space(level.cross.T)
    gap = spare.T @ level.outcome
    statistic = gap @ np.linalg.pinv(spare.T @ variance @ spare) @ gap
    return float(stats.chi2.sf(statistic, len(gap))) if len(gap) else 1.0


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"overid": Overid}
