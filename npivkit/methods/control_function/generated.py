"""The control function's steps, in order.

They turn the assumption that the instruments shift and stretch X into generated instruments and
controls. The curve keeps its one regressor, and any rule fits it as it would another.

The letters are those of docs/method.md, and not the engine's:

    T  the regressor, or its normal scores
    D  the part of T that the instruments predict, and M the part that the controls Z do
    V  the rest of T, once the instruments' stretch is undone
    L  the generated controls, which are functions of V and M
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.rows import Block
from npivkit.engine.sample import Generated, Sample, linear_variable
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.methods.control_function.columns import smooth_variable
from npivkit.methods.control_function.independence import Checked, Controls
from npivkit.methods.control_function.instruments import with_powers
from npivkit.methods.control_function.scale import Positions
from npivkit.methods.control_function.shift import Shift
from npivkit.procedures.first_stage.features import NormalScores
from npivkit.procedures.first_stage.form import FeaturePool
from npivkit.procedures.first_stage.strength import FirstStages, Strength

# Scores that were flat in the far tails would fail the check in a large sample.
ALL_THE_WAY = np.inf
# These powers of M are controls too. A bend in the user's controls would otherwise pass for one
# in the curve, through the part of X that they predict.
BENDS = (2, 3)
HEAP = 0.05  # the share of the rows at one end of X that suggests censoring


@attrs.frozen(eq=False)
class ControlStage:
    """Steps 1 to 3, for the T that was chosen."""

    checked: Checked
    scores: NormalScores | None  # of X, if T is those
    _strengths: dict[Vcov, list[Strength]] = attrs.field(factory=dict, init=False)

    def strengths(self, vcov: Vcov) -> list[Strength]:
        """Of the first stage in the form that was chosen: one pass, the first time."""
        if vcov not in self._strengths:
            shift = self.checked.shift
            stages = FirstStages([shift.regression], shift.sample, is_sieve=True)
            self._strengths[vcov] = stages.measure(vcov)
        return self._strengths[vcov]


def stage_of(sample: Sample) -> ControlStage:
    """Of a sample that `with_control_function` made."""
    stage: ControlStage = sample.method_state
    return stage


def first_stage(sample: Sample, vcov: Vcov) -> ControlStage:
    """Steps 1 to 3. The sample has one smooth regressor, and no other is endogenous."""
    (x,) = sample.smooth
    # A control that was typed among the instruments too is still only a control.
    sample = attrs.evolve(sample, instruments=(*sample.excluded, *sample.linear))
    scores = NormalScores.of(x, sample.nobs, ALL_THE_WAY)
    sample, (column,) = sample.with_columns(partial(_scores, scores, x.column), 1, keep=True)
    t = linear_variable(f"the normal scores of {x.name}", column)
    pool = FeaturePool.of(sample, [t, x], ALL_THE_WAY)
    of_scores = Checked.of(Shift.of(pool, t, vcov), vcov)
    # At a heap the check cannot choose between the two, and X itself can fail far worse.
    if of_scores.is_doubtful and heap(x)[0] <= HEAP:
        of_x = Checked.of(Shift.of(pool, x, vcov), vcov)
        if of_x.is_better_than(of_scores):
            return ControlStage(of_x, None)
    return ControlStage(of_scores, scores)


def heap(x: Variable) -> tuple[float, float]:
    """The share of the rows at the end of X's range that has more of them, and that end."""
    quantiles = x.quantile(np.linspace(0, 1, 1001))
    return max((float(np.mean(quantiles == end)), end) for end in (x.minimum, x.maximum))


def with_control_function(typed: Sample, vcov: Vcov) -> Sample:
    """The sample with the baseline as its one smooth instrument, and the generated columns."""
    stage = first_stage(typed, vcov)
    sample, scale, controls = stage.checked.sample, stage.checked.scale, stage.checked.controls

    # Step 4. Effects alone get no bends, since they can already take any value at each level.
    bends = BENDS if typed.linear else ()
    count = controls.coef.shape[1] + len(bends)
    columns = partial(_constant_and_controls, controls, scale.positions, bends)
    sample, (constant, *of_controls) = sample.with_columns(columns, 1 + count)
    generated_controls = tuple(linear_variable("L", column) for column in of_controls)

    # Step 5.
    name = f"the baseline of {typed.smooth[0].name}"
    baseline = smooth_variable(name, scale.positions.baseline, stage.checked.sample)
    of_m = generated_controls[count - len(bends) :]
    sample, of_powers = with_powers(sample, scale, baseline, of_m)

    # Step 6 is the sandwich's, which needs these.
    generated = Generated(
        source=typed,
        shift=linear_variable("D", scale.positions.d),
        constant=linear_variable("the constant", constant),
        instruments=tuple(linear_variable("a power of D", column) for column in of_powers),
        controls=generated_controls,
        control_slopes=partial(_slopes, controls, len(bends)),
        sensitivity=scale.sensitivity,
        equations=scale.equations,
        loading=scale.loading,
        width=scale.instruments.width,
        shortfall=stage.checked.shortfall,
    )
    instruments = (baseline, *typed.linear)
    return attrs.evolve(sample, instruments=instruments, generated=generated, method_state=stage)


def _scores(scores: NormalScores, column: int, block: Block) -> list[Array]:
    return [scores(block.column(column))]


def _constant_and_controls(
    controls: Controls, positions: Positions, bends: Sequence[int], block: Block
) -> list[Array]:
    m = block.column(positions.baseline) - block.column(positions.v)
    return [np.ones(len(block)), *controls.values(block).T, *(m**power for power in bends)]


def _slopes(controls: Controls, bends: int, block: Block) -> Array:
    """dL/dV, (rows, controls). The last `bends` controls are powers of M, whose slopes are zero."""
    return np.pad(controls.slopes(block), ((0, 0), (0, bends))) if bends else controls.slopes(block)
