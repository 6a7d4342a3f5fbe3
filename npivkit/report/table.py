"""`table`: several fits side by side."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.run import Model
from npivkit.kernel.errors import NpivError
from npivkit.questions.answers import answers
from npivkit.questions.coefficients import linear_effects
from npivkit.questions.intervals import Effect
from npivkit.questions.targets import check_alpha, coverage
from npivkit.report.result import Result

QUANTILES = (0.25, 0.5, 0.75)
_LATEX = {
    **{mark: f"\\{mark}" for mark in "_%&#${}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a line break, these would be its options
    "\\": r"\textbackslash{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}

Rows = dict[str, list[str]]  # a label, and the one or two cells that stand one above the other


@one_blas_thread()
def table(
    results: Iterable[Result] | Mapping[Any, Result],
    *,
    format: str = "markdown",
    alpha: float = 0.05,
) -> str:
    """Set fits side by side: slopes, linear terms, and how each was fitted.

    Args:
        results: Fits; or a mapping, such as `fit_groups` gives, whose keys head the columns.
        format: "markdown", or "latex" for a `tabular` that needs no package.
    """
    if format not in ("markdown", "latex"):
        raise NpivError(f'`format` must be "markdown" or "latex", not {format!r}.')
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Iterable) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Result) for result in results.values()):
        raise NpivError("`table` takes one or more results of `nk.fit`, in a list or a dict.")
    models = [result._model for result in results.values()]
    blocks = [
        _merged([_slopes(model, check_alpha(alpha)) for model in models]),
        _merged([{k: _cells(e) for k, e in linear_effects(model.fit).items()} for model in models]),
        _merged([_facts(model) for model in models]),
    ]
    header = ["", *map(str, results)]
    note = f"Standard errors in parentheses; {coverage(alpha)} uniform bands in brackets."
    return (_latex if format == "latex" else _markdown)(header, list(filter(None, blocks)), note)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:#.3g}".rstrip(".")


def _cells(effect: Effect) -> list[str]:
    return [_number(effect.estimate), f"({_number(effect.se)})"]


def _slopes(model: Model, alpha: float) -> Rows:
    rows: Rows = {}
    for answer in answers(model, QUANTILES, alpha):
        name, band = model.fit.sample.smooth[answer.axis].name, answer.slope or answer.curve
        if answer.average:
            rows[f"Average slope in {name}"] = _cells(answer.average)
        what = "Slope" if answer.slope else "Curve"
        for share, *values in zip(QUANTILES, band.estimate, band.lower, band.upper, strict=True):
            estimate, lower, upper = map(_number, values)
            rows[f"{what} at the {share:.0%} quantile of {name}"] = [
                estimate,
                f"[{lower}, {upper}]",
            ]
    return rows


def _facts(model: Model) -> Rows:
    fit, layout = model.fit, model.dataset.encoder.layout
    instruments = (fit.sample.as_typed if fit.control else fit.sample).excluded
    facts = {
        "Outcome": fit.sample.outcome.name,
        "Instruments": ", ".join(variable.name for variable in instruments),
        "Method": "Control function" if fit.control else "",
        "Rule": "Fixed" if fit.settings.dim else type(fit.settings.rule).__name__,
        "Effective parameters": f"{round(fit.edf, 1):g}",
        "Fixed effects": ", ".join(map(layout.label, layout.absorb)),
        "Clusters": ", ".join(map(layout.label, layout.clusters)),
        "Weights": layout.label(layout.weights or ""),
        "Variance": fit.settings.vcov.kind,
        "Rows": f"{fit.sample.nobs:,}",
    }
    return {label: [value] for label, value in facts.items()}


def _merged(columns: Sequence[Rows]) -> list[list[str]]:
    """The lines of every label that has a cell in some column."""
    lines = []
    for label in dict.fromkeys(label for column in columns for label in column):
        cells = [[*column.get(label, ()), "", ""] for column in columns]
        for depth, name in enumerate((label, "")):
            if any(cell[depth] for cell in cells):
                lines.append([name, *(cell[depth] for cell in cells)])
    return lines


def _latex(header: list[str], blocks: Sequence[list[list[str]]], note: str) -> str:
    def text(cell: str) -> str:
        plain = " ".join(cell.split()).translate(str.maketrans(_LATEX))
        return re.sub(r"(?<![\w)])-(?=\d)", "$-$", plain)

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", r"\hline"]
    for block in ([header], *blocks):
        lines += [*(" & ".join(map(text, row)) + r" \\" for row in block), r"\hline"]
    lines.append(rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {text(note)}}}")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _markdown(header: list[str], blocks: Sequence[list[list[str]]], note: str) -> str:
    def line(cells: Iterable[str]) -> str:
        escaped = (
            re.sub(r"([\\`*_|<>&%$~]|\](?=\())", r"\\\1", " ".join(c.split())) for c in cells
        )
        return f"| {' | '.join(escaped)} |"

    rule = line([":---", *[":---:"] * (len(header) - 1)])
    return "\n".join([line(header), rule, *(line(row) for b in blocks for row in b), "", note, ""])
