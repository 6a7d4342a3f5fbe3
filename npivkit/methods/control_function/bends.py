"""The controls that bend the first stage. Powers of an instrument would stand in for them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from npivkit.engine.rows import Block
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.methods.control_function.generated import stage_of
from npivkit.methods.control_function.scale import Scale, factors
from npivkit.procedures.bends.controls import with_hinges
from npivkit.procedures.bends.gains import Gains
from npivkit.procedures.bends.screen import screened
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.features import feature_moments
from npivkit.procedures.first_stage.regression import orthonormal, sizes


def in_first_stage(fit: Estimate, controls: Sequence[Variable]) -> list[Variable]:
    """Those whose hinges BIC keeps, beside the form and the T that the fit chose: two passes."""
    checked = stage_of(fit.sample).checked
    residuals = partial(_residuals, checked.scale, fit.sample.mean_weight)
    fitted, joint = checked.shift.instruments, fit.system.joint
    if not (controls := screened(controls, residuals, fitted, joint, checked.sample)):
        return []
    sample, added = with_hinges(checked.sample, controls)
    targets = [checked.shift.target, *added]
    moments, functions = feature_moments(sample, targets, *checked.shift.terms)
    columns = moments.columns
    held = orthonormal(functions, sizes(functions, moments), moments)
    on_b = np.zeros((columns.size, held.shape[1]))
    on_b[columns.b] = held
    whole = np.eye(columns.size)[:, list(map(columns.plain_position, targets))]
    net = whole - on_b @ (on_b.T @ moments.gram @ whole)
    context = (moments, sample, fit.settings.vcov)
    return Gains.of(controls, whole[:, 1:], net[:, 1:], net[:, 0], *context).kept_by_bic


def _residuals(scale: Scale, mean_weight: float, block: Block) -> tuple[Array, Array]:
    """R, and the rows' weights."""
    d, v = block.column(scale.positions.d), block.column(scale.positions.v)
    return v * factors(scale.b, d), block.relative_weights(mean_weight)
