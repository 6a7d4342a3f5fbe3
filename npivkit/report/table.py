"""`table`: several fits side by side."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, Protocol, runtime_checkable

from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.errors import NpivError
from npivkit.methods import method_of
from npivkit.questions.shared.targets import check_alpha, coverage
from npivkit.report.markup import latex, markdown
from npivkit.report.result import Result
from npivkit.report.rows import (
    WARNING,
    Rows,
    TableColumn,
    check_rows,
    doubts_among,
    fact_rows,
    linear_rows,
    once_each,
    slope_rows,
)


@runtime_checkable
class Tabled(Protocol):
    """A result that makes its own column, as that of `dose_response` does."""

    def _table_column(self, alpha: float) -> TableColumn: ...


@one_blas_thread()
def table(
    results: Iterable[Result | Tabled] | Mapping[Any, Result | Tabled],
    *,
    format: str = "markdown",
    alpha: float = 0.05,
) -> str:
    """Set fits side by side: slopes, linear terms, the first-stage F, the test of linearity,
    and how each was fitted.

    Args:
        results: Those of `fit` or `dose_response`; or a mapping, such as `compare` or `fit_groups`
            gives, whose keys head the columns.
        format: "markdown", or "latex" for a `tabular` that needs no package.
    """
    if format not in ("markdown", "latex"):
        raise NpivError(f'`format` must be "markdown" or "latex", not {format!r}.')
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Iterable) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Result | Tabled) for result in results.values()):
        raise NpivError(
            "`table` takes one or more results of `nk.fit` or `nk.dose_response`, in a list or a "
            "dict."
        )
    return tabulated(results, format, alpha, [])


def tabulated(
    results: Mapping[Any, Result | Tabled],
    format: str,
    alpha: float,
    more: Sequence[Rows],
    reference: Any = None,
) -> str:
    """`more` is empty, or has further rows for each result. `reference` adds the curve's."""
    fits = [one for one in results.values() if isinstance(one, Result)]
    of_fits = iter(_fit_columns(fits, check_alpha(alpha), reference))
    columns = [
        next(of_fits) if isinstance(one, Result) else one._table_column(alpha)
        for one in results.values()
    ]
    checks = zip_longest((column.checks for column in columns), more, fillvalue=Rows())
    blocks = [
        _merged([column.effects for column in columns]),
        _merged([column.linear for column in columns]),
        _merged([own | extra for own, extra in checks]),
        _merged([column.facts for column in columns]),
    ]
    header = ["", *map(str, results)]
    note = "Standard errors in parentheses."
    if any(cell.startswith("[") for b in blocks for line in b if not line[0] for cell in line):
        note = f"{note[:-1]}; {coverage(alpha)} uniform bands in brackets."
    if any(column.is_restricted for column in columns):
        note += " Standard errors are those of the unconstrained fit."
    doubts = doubts_among({k: one.doubts for k, one in zip(header[1:], columns, strict=True)})
    notes = [note, *(f"{names}. {one.label}" for one, names in doubts.items())]
    return (latex if format == "latex" else markdown)(header, list(filter(None, blocks)), notes)


def _fit_columns(results: Sequence[Result], alpha: float, reference: Any) -> list[TableColumn]:
    """They are made together, so that a term has the same row in each."""
    models = [result._model for result in results]
    checks = [check_rows(one._model, one._linearity, alpha) for one in results]
    slopes = [slope_rows(model, alpha, reference) for model in models]
    linear, facts = linear_rows(models), [fact_rows(model) for model in models]
    once_each(models, slopes, linear)
    if not any(method_of(model.fit).fits_curve for model in models):
        facts = [own | {"Effective parameters": []} for own in facts]  # they are the curve's
    return [
        TableColumn(slopes[j], linear[j], checks[j], facts[j], one.doubts, one.fit.is_restricted)
        for j, one in enumerate(models)
    ]


def _merged(columns: Sequence[Rows]) -> list[list[str]]:
    """The lines of every label that has a cell in some column."""
    lines = []
    labels = dict.fromkeys(label for column in columns for label in column)
    for label in sorted(labels, key=lambda label: label in ("Intercept", WARNING)):
        cells = [[*column.get(label, ()), "", ""] for column in columns]
        for depth, name in enumerate((label, "")):
            if any(cell[depth] for cell in cells):
                lines.append([name, *(cell[depth] for cell in cells)])
    return lines
