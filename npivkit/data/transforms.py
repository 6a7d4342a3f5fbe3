"""Code in formulas, evaluated by formulaic, which remembers what a transform learnt."""

import ast
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError


def _ecdf(values: Any, _state: Any = None) -> Array:
    """The share of the fitted sample at or below each value."""
    if "sample" not in _state:
        _state["sample"] = np.sort(np.asarray(values, float))
    shares: Array = np.searchsorted(_state["sample"], values, side="right") / len(_state["sample"])
    return shares


CONTEXT = {"ecdf": stateful_transform(_ecdf)}
NAMES = sorted({"s", "abs", *CONTEXT, *TRANSFORMS} - {"Q", "lag"})
_ROW_BY_ROW = {"I", "abs", "np.clip", "np.where", "np.round", "Treatment", "contr.treatment"}
_ROW_BY_ROW |= {"log", "log2", "log10", "exp", "exp2", "exp10"}


def evaluate(spec: Any, columns: Mapping[str, Any]) -> tuple[Any, list[str], Any]:
    """The sparse matrix of a formula's terms, its column names, and a spec that repeats it.

    `spec` is a formula, or the spec from an earlier call. The constant is left out.
    """
    if isinstance(spec, str):
        spec = ModelSpec(formula=spec, output="sparse", na_action="ignore")
    frame = pd.DataFrame(dict(columns), copy=False)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context=CONTEXT)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise NpivError(f"{error} Correct that term, or compute it as a column first.") from None
    return matrix[:, 1:], list(matrix.model_spec.column_names[1:]), matrix.model_spec


def needs_whole_sample(code: str) -> str | None:
    """The first part of the code that is not known to work on each row by itself."""
    for node in ast.walk(ast.parse(f"_[{code.replace(':', ',')}]")):
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            is_ufunc = name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc)
            is_category = name == "C" and bool(node.args) and isinstance(node.args[0], ast.Name)
            if not (is_ufunc or is_category or name in _ROW_BY_ROW):
                return ast.unparse(node)
    return None
