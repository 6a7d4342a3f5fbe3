"""A line's axes that must be linear terms instead, as only the data can show."""

import attrs
import numpy as np

from npivkit.data.dataset import Dataset
from npivkit.engine.linalg import independent_in_order
from npivkit.engine.sample import Sample
from npivkit.procedures.first_stage.features import Features, feature_moments
from npivkit.procedures.first_stage.regression import inner, sizes


def redundant_axes(dataset: Dataset) -> set[str]:
    """Their code. It costs a pass, if any could be redundant."""
    codes = dataset.encoder.layout.regressors.smooth_code
    return {codes[axis] for axis in (*_spanned(dataset.sample), *_nearly_spanned(dataset.sample))}


def _spanned(sample: Sample) -> list[int]:
    """The axes that earlier ones repeat, or the effects absorb. Linear terms can be left out.

    Endogenous axes count as the earliest, so that a control is what goes.
    """
    smooth = sample.smooth
    axes = [axis for axis, variable in enumerate(smooth) if variable in sample.terms]
    axes.sort(key=lambda axis: sample.is_exogenous(smooth[axis]))
    # A fit without its endogenous regressor, or its only one, is of no use, and is refused later.
    is_needed = axes and (not sample.is_exogenous(smooth[axes[0]]) or len(sample.terms) == 1)
    optional = axes[1:] if is_needed else axes
    if not optional or (len(axes) == 1 and smooth[axes[0]].scale and not sample.effect_levels):
        return []
    variables = [attrs.evolve(smooth[axis], linear=True) for axis in axes]
    moments, functions = feature_moments(sample, [], variables, Features.of([]))
    kept = independent_in_order(inner(functions, functions, moments), sizes(functions, moments))
    # The constant is the first of the functions.
    return [axis for j, axis in enumerate(axes, 1) if j not in kept and axis in optional]


def _nearly_spanned(sample: Sample) -> list[int]:
    """The axes whose powers `conditioning` replaced, as a year's. It must take them in as well."""
    if (change := sample.linear_change) is None:
        return []
    is_replaced = (change.matrix != np.eye(len(change.means))).any(axis=0)
    return [
        axis
        for axis, terms in sample.linear_slopes.items()
        if is_replaced[list(terms)].any() and sample.smooth[axis] in sample.terms
    ]
