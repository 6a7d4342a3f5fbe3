"""Nonparametric instrumental variables, with data-driven sieves and uniform confidence bands."""

from npivkit.files.reader import read
from npivkit.fitting import fit, fit_arrays
from npivkit.kernel.basis import Basis, ScalarBasis, Sieve, UnitBasis
from npivkit.kernel.bootstrap import Bootstrap, Scores
from npivkit.kernel.errors import NpivError, NpivWarning
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.registry import basis, bootstrap, hookimpl, solver
from npivkit.kernel.solver import BasisAt, Equations, Solution, Solver, Variances
from npivkit.kernel.variable import Variable
from npivkit.procedures.settings import Lepski
from npivkit.report.band import Band
from npivkit.report.effects import Effect
from npivkit.report.result import Result
from npivkit.report.selection import Selection

__version__ = "0.1.0"

__all__ = [
    "Band",
    "Basis",
    "BasisAt",
    "BasisMatrix",
    "Bootstrap",
    "Effect",
    "Equations",
    "Lepski",
    "NpivError",
    "NpivWarning",
    "Result",
    "ScalarBasis",
    "Scores",
    "Selection",
    "Sieve",
    "Solution",
    "Solver",
    "UnitBasis",
    "Variable",
    "Variances",
    "basis",
    "bootstrap",
    "fit",
    "fit_arrays",
    "hookimpl",
    "read",
    "solver",
]
