"""Y on the instruments as typed, with the controls, effects and weights of the first stage."""

from __future__ import annotations

import attrs
import numpy as np

from npivkit.engine.linalg import independent_in_order
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.procedures.first_stage.regression import Regression, inner, net_of, sizes
from npivkit.procedures.first_stage.strength import FirstStages


@attrs.frozen(eq=False)
class ReducedForm:
    """An instrument that the controls or earlier instruments repeat has no coefficient."""

    regression: Regression  # of the standardised Y
    instruments: list[Variable]
    # (columns of B, instruments): the sum of Y times each function is that one's coefficient.
    duals: Array

    @classmethod
    def of(cls, stages: FirstStages) -> ReducedForm:
        """From `FirstStages.as_typed`, of a sample with an endogenous term. It reads no row."""
        first, sample = stages.regressions[0], stages.sample
        moments, excluded = first.moments, excluded_once(sample)
        terms = moments.columns.linear_terms(excluded)[moments.columns.b]
        net = net_of(first.controls, terms, moments)
        kept = independent_in_order(inner(net, net, moments), sizes(terms, moments))
        coordinates = inner(net[:, kept], first.instruments, moments)
        norms = np.linalg.norm(coordinates, axis=1)
        duals = first.instruments @ np.linalg.pinv(coordinates / norms[:, None]) / norms
        instruments = [excluded[j] for j in kept]
        regression = attrs.evolve(first, target=moments.columns.outcome)
        return cls(regression, instruments, duals @ stated_change(sample, instruments).T)


def excluded_once(sample: Sample) -> list[Variable]:
    """One may stand in several smooths."""
    return list({variable.column: variable for variable in sample.excluded}.values())


def stated_change(sample: Sample, instruments: list[Variable]) -> Array:
    """The matrix from these instruments as stated to what the rows hold, controls aside."""
    matrix = np.eye(len(instruments))
    for j, held in enumerate(instruments):
        if parts := sample.replaced.get(held.column):
            matrix[:, j] = [parts.get(stated.column, 0.0) for stated in instruments]
    return matrix
