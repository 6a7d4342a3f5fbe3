"""The control function. It is ours, and not the paper's; docs/method.md numbers its steps.

It turns the assumption that the instruments shift and stretch X into generated instruments and
controls. The curve keeps its one regressor, and any rule fits it as it would another.
"""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from npivkit.engine.sample import Block, Generated, Sample
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.procedures.control.check import Checked, Controls
from npivkit.procedures.control.instruments import with_powers
from npivkit.procedures.control.rows import linear_variable, smooth_variable
from npivkit.procedures.control.shift import Shift
from npivkit.procedures.first_stage.features import NormalScores
from npivkit.procedures.first_stage.form import Candidates

# Scores that were flat in the far tails would fail the check in a large sample.
FARTHEST_SCORE = np.inf


@attrs.frozen(eq=False, kw_only=True)
class ControlFunction(Generated):
    """With the first stage behind it, for reports."""

    stage: FirstStage


@attrs.frozen(eq=False)
class FirstStage:
    checked: Checked
    scores: NormalScores | None  # of X, if T is those


def first_stage(sample: Sample, vcov: Vcov) -> FirstStage:
    """Steps 1 to 3. The sample has one smooth regressor, and no other is endogenous."""
    (x,) = sample.smooth
    scores = NormalScores.of(x, sample.nobs, FARTHEST_SCORE)
    sample = sample.with_columns(partial(_scores, scores, x.column), 1, keep=True)
    t = linear_variable(f"the normal scores of {x.name}", sample.added[0])
    candidates = Candidates.of(sample, [t, x], FARTHEST_SCORE)
    of_scores = Checked.of(Shift.of(candidates, t, vcov), vcov)
    if of_scores.is_doubtful:
        of_x = Checked.of(Shift.of(candidates, x, vcov), vcov)
        if of_x.is_better_than(of_scores):
            return FirstStage(of_x, None)
    return FirstStage(of_scores, scores)


def with_control_function(typed: Sample, vcov: Vcov) -> Sample:
    """The sample with the baseline as its one smooth instrument, and the generated columns."""
    stage = first_stage(typed, vcov)
    sample, stretch, controls = stage.checked.sample, stage.checked.stretch, stage.checked.controls

    # Step 4.
    sample = sample.with_columns(partial(_controls, controls), 1 + controls.coef.shape[1])
    constant, *of_controls = sample.added

    # Step 5.
    name = f"the baseline of {typed.smooth[0].name}"
    baseline = smooth_variable(name, stretch.places.baseline, stage.checked.sample)
    sample = with_powers(sample, stretch, baseline)

    # Step 6 is the sandwich's, which needs these.
    generated = ControlFunction(
        source=typed,
        shift=linear_variable("D", stretch.places.d),
        constant=linear_variable("the constant", constant),
        instruments=tuple(linear_variable("a power of D", column) for column in sample.added),
        controls=tuple(linear_variable("L(V)", column) for column in of_controls),
        parameters=stretch.parameters,
        control_slopes=controls.slopes,
        sensitivity=stretch.sensitivity,
        influence=stretch.influence,
        shortfall=stage.checked.shortfall,
        stage=stage,
    )
    return attrs.evolve(sample, instruments=(baseline, *typed.linear), generated=generated)


def _scores(scores: NormalScores, column: int, block: Block) -> list[Array]:
    return [scores(block.column(column))]


def _controls(controls: Controls, block: Block) -> list[Array]:
    return [np.ones(len(block)), *controls.values(block).T]
