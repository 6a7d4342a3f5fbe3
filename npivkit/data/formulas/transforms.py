"""Code in formulas, evaluated by formulaic, which remembers what a transform learnt."""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from npivkit.data.formulas.comparisons import Days
from npivkit.data.tables.dates import in_days
from npivkit.engine import limits
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, TooLargeError


def _ecdf(values: Any, _state: Any = None) -> Array:
    """The share of the fitted sample at or below each value."""
    if "sample" not in _state:
        _state["sample"] = np.sort(np.asarray(values, float))
    shares: Array = np.searchsorted(_state["sample"], values, side="right") / len(_state["sample"])
    return shares


def _days(values: Any) -> Array:
    times = np.asarray(values)
    if times.dtype.kind not in "Mm":
        raise NpivError("`days` takes dates, or a difference of dates.")
    return in_days(times)


def _categories(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's `C`, which for some contrasts would first build a matrix of levels by levels."""
    levels = options.get("levels")
    count = pd.Series(values).nunique() if levels is None else len(levels)
    if count > limits.LINEAR_TERMS + 1:
        raise too_many_linear_terms("`C(...)`", count - 1)
    if levels is not None:
        _require_levels("`C(...)`", values, levels)
    return TRANSFORMS["C"](values, *arguments, **options)


def _require_levels(subject: str, values: Any, levels: Any) -> None:
    """formulaic only warns of any other value, and then codes it as the base category."""
    seen = pd.Series(getattr(values, "__wrapped__", values)).drop_duplicates().tolist()
    if others := set(seen) - set(levels):
        raise NpivError(
            f"{subject} has the category {min(map(repr, others))}, which is not among the levels "
            "that were named or fitted."
        )


def too_many_linear_terms(subject: str, count: int) -> NpivError:
    return TooLargeError(
        f"{subject} gives {count:,} linear terms or more. The limit is {limits.LINEAR_TERMS:,} "
        f"terms and {limits.ARRAY_ENTRIES:,} numbers.",
        remedy="Pass large sets of categories as `absorb`.",
    )


CONTEXT = {
    "C": _categories,
    "days": _days,
    "ecdf": stateful_transform(_ecdf),
    "exp10": lambda values: 10.0**values,  # formulaic's own raises x to the tenth power
}
NAMES = sorted({"s", "abs", *CONTEXT, *TRANSFORMS} - {"Q", "lag"})
_ROW_BY_ROW = {
    *("I", "abs", "sqrt", "log", "log2", "log10", "exp", "exp2", "exp10", "clip", "where", "round"),
    *("between", "isin", "isna", "notna", "Treatment", "treatment", "days", "map"),
}


def new_spec(formula: str, may_be_wide: bool) -> Any:
    """Categories come out sparse, so that too many can be refused before they fill memory."""
    output = "sparse" if may_be_wide else "numpy"
    return ModelSpec(formula=formula, output=output, na_action="ignore")


def evaluate(
    spec: Any, columns: Mapping[str, Any], days: Sequence[str]
) -> tuple[Any, list[str], Any]:
    """The matrix of a spec's terms less the constant, their names, and a spec that repeats it.

    `days` names the columns that are compared with written dates.
    """
    frame = pd.DataFrame(dict(columns), copy=False)
    context = CONTEXT | {name: Days(frame.pop(name).to_numpy()) for name in days}
    try:
        materializer = spec.get_materializer(frame, context=context)
        with np.errstate(all="ignore"):
            matrix = materializer.get_model_matrix(spec)
        for factor, (_, state) in matrix.model_spec.encoder_state.items():
            if "categories" in state and factor in materializer.factor_cache:
                values = materializer.factor_cache[factor].values
                _require_levels(f"`{factor}`", values, state["categories"])
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError, IndexError) as error:
        if isinstance(error.__cause__, NpivError):
            raise error.__cause__ from None
        raise NpivError(f"{error} Correct that term, or compute it as a column first.") from None
    values = matrix.tocsc() if hasattr(matrix, "tocsc") else matrix  # COO cannot be sliced
    return values[:, 1:], list(matrix.model_spec.column_names[1:]), matrix.model_spec


def require_row_by_row(code: str, label: Callable[[str], str]) -> None:
    """Refuse code that would give other values on a partition than on the whole sample."""
    try:
        # As a subscript, an interaction `a:b` is valid Python.
        tree = ast.parse(f"_[{code.replace(':', ',')}]")
    except SyntaxError:
        return  # evaluating it will say what is wrong
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and not _is_row_by_row(node):
            raise NpivError(
                f"`{label(ast.unparse(node))}` is not supported on Dask, because it may depend on "
                "the whole sample and a partition holds only part. Compute it as a column first."
            )


def _is_row_by_row(call: ast.Call) -> bool:
    name = ast.unparse(call.func)
    if name == "C":
        return bool(call.args) and isinstance(call.args[0], ast.Name)
    if name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc):
        return True
    return name.rpartition(".")[2] in _ROW_BY_ROW
