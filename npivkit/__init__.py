"""Nonparametric instrumental variables, with data-driven sieves and uniform confidence bands."""

from npivkit.api import compare, fit, fit_arrays, fit_groups
from npivkit.data.space import Conley
from npivkit.data.time import HAC
from npivkit.dose.api import dose_response
from npivkit.dose.report.result import DoseResponse
from npivkit.files.reader import read
from npivkit.kernel.basis import Basis, ScalarBasis, Sieve, UnitBasis
from npivkit.kernel.bootstrap import Bootstrap, Scores
from npivkit.kernel.errors import NpivError
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.notes import Note, NpivWarning, warn
from npivkit.kernel.problem import Draws, Level, Problem, System
from npivkit.kernel.registry import basis, bootstrap, hookimpl, rule, solver
from npivkit.kernel.rule import Choice, Evidence, Rule
from npivkit.kernel.solver import BasisAt, Equations, Solution, Solver, Variances
from npivkit.kernel.variable import Variable
from npivkit.procedures.lepski.rule import Lepski
from npivkit.questions.anderson_rubin import AndersonRubin
from npivkit.questions.band import Band
from npivkit.questions.hypotheses import TestResult
from npivkit.questions.intervals import Effect
from npivkit.questions.welfare import Welfare
from npivkit.report.comparison import Comparison
from npivkit.report.groups import Groups
from npivkit.report.result import Result
from npivkit.report.selection import Selection
from npivkit.report.sensitivity import Sensitivity
from npivkit.report.table import table

__version__ = "0.1.0"

__all__ = [
    "HAC",
    "AndersonRubin",
    "Band",
    "Basis",
    "BasisAt",
    "BasisMatrix",
    "Bootstrap",
    "Choice",
    "Comparison",
    "Conley",
    "DoseResponse",
    "Draws",
    "Effect",
    "Equations",
    "Evidence",
    "Groups",
    "Lepski",
    "Level",
    "Note",
    "NpivError",
    "NpivWarning",
    "Problem",
    "Result",
    "Rule",
    "ScalarBasis",
    "Scores",
    "Selection",
    "Sensitivity",
    "Sieve",
    "Solution",
    "Solver",
    "System",
    "TestResult",
    "UnitBasis",
    "Variable",
    "Variances",
    "Welfare",
    "basis",
    "bootstrap",
    "compare",
    "dose_response",
    "fit",
    "fit_arrays",
    "fit_groups",
    "hookimpl",
    "read",
    "rule",
    "solver",
    "table",
    "warn",
]
