"""`table`: several fits side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.run import Model
from npivkit.kernel.errors import NpivError
from npivkit.questions.answers import answers
from npivkit.questions.band import Band
from npivkit.questions.coefficients import linear_effects
from npivkit.questions.digits import to_error
from npivkit.questions.intervals import Effect
from npivkit.questions.targets import check_alpha, coverage
from npivkit.report.markup import latex, markdown
from npivkit.report.result import Result

QUANTILES = (0.25, 0.5, 0.75)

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
    return tabulated(results, format, alpha, [])


def tabulated(
    results: Mapping[Any, Result], format: str, alpha: float, more: Sequence[Rows]
) -> str:
    """`more` is empty, or has further rows for each result."""
    models = [result._model for result in results.values()]
    blocks = [
        _merged([_slopes(model, check_alpha(alpha)) for model in models]),
        _merged(_linear_terms(models)),
        _merged(more),
        _merged([_facts(model) for model in models]),
    ]
    header = ["", *map(str, results)]
    note = f"Standard errors in parentheses; {coverage(alpha)} uniform bands in brackets."
    return (latex if format == "latex" else markdown)(header, list(filter(None, blocks)), note)


def _cells(effect: Effect) -> list[str]:
    return [to_error(effect.estimate, effect.se), f"({to_error(effect.se, effect.se)})"]


def band_rows(labels: Sequence[str], band: Band) -> Rows:
    rows: Rows = {}
    for j, label in enumerate(labels):
        values = (band.estimate[j], band.lower[j], band.upper[j])
        estimate, lower, upper = (to_error(value, band.se[j]) for value in values)
        rows[label] = [estimate, f"[{lower}, {upper}]"]
    return rows


def _slopes(model: Model, alpha: float) -> Rows:
    rows: Rows = {}
    for answer in answers(model, QUANTILES, alpha):
        name, band = model.fit.sample.smooth[answer.axis].name, answer.slope or answer.curve
        if answer.average:
            rows[f"Average slope in {name}"] = _cells(answer.average)
        what = "Slope" if answer.slope else "Curve"
        rows |= band_rows([f"{what} at the {q:.0%} quantile of {name}" for q in QUANTILES], band)
    return rows


def _linear_terms(models: Sequence[Model]) -> list[Rows]:
    """A dummy whose base category differs between the fits has a row for each base."""
    effects = [linear_effects(model.fit) for model in models]
    bases = [m.dataset.encoder.base_categories(own) for m, own in zip(models, effects, strict=True)]

    def label(name: str, own: Mapping[str, str]) -> str:
        is_shared = len({other[name] for other in bases if name in other}) == 1
        return name if is_shared or not own[name] else f"{name}, against {own[name]}"

    return [
        {label(name, own_bases): _cells(effect) for name, effect in own.items()}
        for own, own_bases in zip(effects, bases, strict=True)
    ]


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
        "Variance": fit.settings.vcov.kind
        + (f", {layout.space.cutoff:g} km" if layout.space else ""),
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
