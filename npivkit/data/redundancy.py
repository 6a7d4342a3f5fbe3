"""A line's axes that have no coefficient, since earlier ones repeat them or effects absorb them."""

import attrs

from npivkit.data.dataset import Dataset
from npivkit.engine.linalg import independent_in_order
from npivkit.procedures.first_stage.features import Features, feature_moments
from npivkit.procedures.first_stage.regression import inner, sizes


def redundant_axes(dataset: Dataset) -> set[str]:
    """Their code. It costs a pass, if there could be any.

    Endogenous axes count as the earliest, so that a control is what gets left out.
    """
    sample, codes = dataset.sample, dataset.encoder.layout.regressors.smooth_code
    axes = [pair for pair in zip(sample.smooth, codes, strict=True) if pair[0] in sample.terms]
    axes.sort(key=lambda pair: sample.is_exogenous(pair[0]))
    # A fit without its endogenous regressor, or its only one, is of no use, and is refused later.
    is_needed = bool(axes) and (not sample.is_exogenous(axes[0][0]) or len(sample.terms) == 1)
    may_vanish = sample.effect_levels or any(not variable.scale for variable, _ in axes)
    if len(axes) < 2 and (is_needed or not axes or not may_vanish):
        return set()
    variables = [attrs.evolve(variable, linear=True) for variable, _ in axes]
    moments, functions = feature_moments(sample, [], variables, Features.of([]))
    kept = independent_in_order(inner(functions, functions, moments), sizes(functions, moments))
    # The constant is the first of the functions.
    return {code for j, (_, code) in enumerate(axes, 1) if j not in kept and j > is_needed}
