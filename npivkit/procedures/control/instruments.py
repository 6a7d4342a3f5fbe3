"""Step 5: the instruments. Each holds D, so no curve rests on the controls' being linear.

Most are D times splines of the baseline. A rule picks those splines, as it would an instrument's,
and the engine multiplies them by D. This module makes the rest: D^2 and D^3, net of the controls
and of D, times cubics in the baseline's normal scores.
"""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from npivkit.engine.linalg import independent_in_order
from npivkit.engine.sample import Block, Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.variable import Variable
from npivkit.procedures.control.rows import Functions, linear_variable
from npivkit.procedures.control.stretch import Stretch
from npivkit.procedures.first_stage.features import Features, NormalScores, feature_moments
from npivkit.procedures.first_stage.regression import orthonormal, sizes

CUBICS = 4


def with_powers(sample: Sample, stretch: Stretch, baseline: Variable) -> Sample:
    """With those products as its last added columns: one pass. A binary D has none."""
    sample = sample.with_columns(partial(_powers, stretch.places.d, stretch.scale), 3)
    d, *powers = (linear_variable("a power of D", column) for column in sample.added)
    moments, functions = feature_moments(sample, powers, [*sample.linear, d], Features.of([]))
    b, held = moments.columns.b, orthonormal(functions, sizes(functions, moments), moments)
    places = [moments.columns.plain_place(power) for power in powers]
    net = np.eye(moments.columns.size)[:, places]
    net[b] -= held @ (held.T @ moments.gram[b, places])
    norms = np.sqrt(moments.raw.diagonal()[places])
    net = net[:, independent_in_order(net.T @ moments.gram @ net, norms)]
    if not net.size:
        return attrs.evolve(sample, added=range(sample.added.stop, sample.added.stop))
    net_powers = Functions(moments.columns, moments.net_of_effects(net))
    scores = NormalScores.of(baseline, sample.nobs)
    products = partial(_products, net_powers, scores, baseline.column)
    return sample.with_columns(products, CUBICS * net.shape[1])


def _powers(column: int, scale: float, block: Block) -> list[Array]:
    d = block.column(column) / scale
    return [d, d * d, d * d * d]


def _products(powers: Functions, scores: NormalScores, column: int, block: Block) -> list[Array]:
    t, products = scores(block.column(column)), []
    for power in powers.as_columns(block):
        products.append(power)
        for _ in range(CUBICS - 1):
            products.append(products[-1] * t)
    return products
