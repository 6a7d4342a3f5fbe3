"""The rows that a dose-response curve has in `nk.table`."""

from npivkit.dose.report.findings import Findings
from npivkit.report.rows import (
    QUANTILES,
    WARNING,
    Rows,
    TableColumn,
    average_label,
    band_rows,
    doubts_text,
    effect_cells,
    fact_rows,
    quantile_labels,
)
from npivkit.text.digits import pvalue_text


def table_column(found: Findings, alpha: float) -> TableColumn:
    study, curve = found.study, found.curve
    effects: Rows = {}
    if overall := study.overall(alpha):
        effects["Overall effect"] = effect_cells(overall)
    if curve:
        answer = curve.answer(QUANTILES, alpha)
        against = "" if curve.reference is None else ", less at the lowest"
        labels = [label + against for label in quantile_labels(curve.model, answer, "Effect")]
        effects |= band_rows(labels, answer.curve)
        if answer.average:
            effects[average_label(curve.model, 0)] = effect_cells(answer.average)

    tests = {"a flat curve": found.flatness, "linearity": found.linearity}
    checks: Rows = {
        f"{'Brief test' if test.is_brief else 'Test'} of {name}, p": [pvalue_text(test.pvalue)]
        for name, test in tests.items()
        if test and test.pvalue is not None
    }
    if found.pre_trends:
        checks["Test of parallel trends, p"] = [pvalue_text(found.pre_trends.pvalue)]
    checks[WARNING] = [doubts_text(found.doubts)]
    is_restricted = curve is not None and curve.model.fit.is_restricted
    return TableColumn(effects, {}, checks, _facts(found), found.doubts, is_restricted)


def _facts(found: Findings) -> Rows:
    """Those of the regression, but for what it knows only by names of our making."""
    study = found.study
    facts = {
        "Outcome": study.formula.outcome,
        "Method": "Difference-in-differences",
        "Clusters": found.names["cluster"],
        "Weights": study.formula.weights,
        "Variance": study.variance.vcov.kind,
        "Fixed effects": "",
        "Rows": "",
        "Controls": ", ".join(study.formula.controls),
        "Comparison units": found.comparison.capitalize(),
        "Horizons": found.horizons,
        "Anticipation": str(study.panel.anticipation or ""),
        "Cohorts": f"{len(study.gaps.cohorts):,}",
        "Treated units": f"{len(study.gaps.units):,}",
        "Units": f"{len(study.panel.starts):,}",
    }
    of_regression = fact_rows(found.curve.model) if found.curve else {}
    (of_shape,) = of_regression.get("Variance", [facts["Variance"]])
    if of_shape != facts["Variance"]:
        facts["Variance"] += f"; slopes {of_shape}"
    return of_regression | {label: [value] for label, value in facts.items()}
