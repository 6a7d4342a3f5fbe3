"""Warnings about a fit, and remedies for refusals."""

import numpy as np

from npivkit.engine.sample import Sample
from npivkit.kernel.variable import Variable
from npivkit.procedures.estimate import Estimate

FEW_CLUSTERS = 50
RELEVANCE_LEVEL = 0.05
FEW_VALUES = 200


def cautions(fit: Estimate) -> list[str]:
    sample, notes = fit.sample, list(fit.choice.warnings)
    places = fit.level.linear_places(len(sample.linear))
    omitted = [f"`{v.name}`" for v, at in zip(sample.linear, places, strict=True) if at is None]
    if omitted:
        notes.append(
            f"Left out {', '.join(omitted)}: collinear with the curve, earlier linear terms or "
            "the fixed effects."
        )
    if sample.cluster_sizes is not None and len(sample.cluster_sizes) < FEW_CLUSTERS:
        notes.append(
            f"There are only {len(sample.cluster_sizes)} clusters. With so few, standard errors "
            "are too small and bands cover less often than stated."
        )
    notes += [
        f"The instruments may be irrelevant: they do not predict `{name}` (first-stage "
        f"p = {pvalue:.2f}). The curve may not be identified, and then the bands are not valid."
        for name, pvalue in fit.system.relevance.items()
        if pvalue > RELEVANCE_LEVEL
    ]
    return notes


def when_not_identified(sample: Sample) -> str:
    variables = {v.column: v for v in (*(sample.instruments or ()), *sample.regressors)}.values()
    counts = [(v.name, _distinct(v)) for v in variables if not v.linear]
    facts = [f"`{name}` takes {count} values" for name, count in counts if count <= FEW_VALUES]
    facts.append(f"there are {sample.nobs:,} rows")
    endogenous = [f"`{v.name}`" for v in sample.linear if not sample.is_exogenous(v)]
    if endogenous:
        facts.append(f"instruments are also needed for {', '.join(endogenous[:5])}")
    size = 2 ** len(sample.smooth) if len({v.term for v in sample.smooth}) == 1 else 2
    more = "rows" if sample.instruments is None else "instruments or rows"
    return (
        f"Here {' and '.join(facts)}. Fit a smaller sieve, or add {more}. The linear fit is "
        f'`basis=nk.basis("bspline", degree=1), dim={size}`, or on the command line '
        f"`--basis bspline:degree=1 --dim {size}`."
    )


def when_too_large(sample: Sample) -> str:
    sides = [sample.smooth, [v for v in sample.instruments or () if not v.linear]]
    if max(map(len, sides)) < 2:
        return "Use a smaller `dim`, `instrument_dim` or `nk.Lepski(q=...)`."
    return (
        "A tensor product grows exponentially with its variables. Use the additive form, "
        '`y ~ s(x1) + s(x2) | s(w1) + s(w2)` or `basis="additive"`, or make some terms linear.'
    )


def _distinct(variable: Variable) -> int:
    return 1 + int(np.count_nonzero(np.diff(variable.ordered)))
