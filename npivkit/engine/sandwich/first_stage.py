"""What a control function adds to any score: step 6 of its recipe in docs/method.md.

A score's term is Q_i u_i. With the generated controls L partialled out, u is lambda(V) + e, and
the term becomes three:

    Q_i e_i  +  lambda(V_i) Q'Z (Z'Z)^-1 Z_i  -  G' f_i.

Z holds the constant and the user's controls, whose coefficients answer to all of u; lambda is
net of Z there. f_i is row i's influence on the first stage's parameters theta, and
G = sum_j lambda'(V_j) (dV_j / dtheta) Q_j', with Q net of Z.
"""

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Columns, block_size
from npivkit.engine.moments import Moments, user_controls
from npivkit.engine.products import cross
from npivkit.engine.rows import Block
from npivkit.engine.sample import Generated, Sample
from npivkit.engine.sandwich.terms import Combination, Hat, Product, Residual, RowValues, Score
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix

OfRows = Callable[[Block], BasisMatrix]


def with_first_stage(
    scores: Sequence[Score], moments: Moments, sample: Sample, vcov: Vcov
) -> list[Score]:
    """The scores, each with the three terms above in place of each of its products.

    One pass finds every G. Without a control function, the scores come back as they are.
    """
    generated = sample.generated
    if generated is None or moments.partialled is None:
        return list(scores)
    columns, gram = moments.columns, moments.partialled.gram
    z = user_controls(moments, sample)
    z_hat = Hat(Combination(columns.terms, z[columns.terms]), z.shape[1])
    of_l = columns.linear_terms(generated.controls)
    equations = partial(_weighted, generated.equations, sample.mean_weight)
    # The first stage's residuals have no hat matrix here, so all get the average correction.
    correction = (1 - generated.shortfall) ** -0.5 if vcov.needs_hat else 1.0

    # For each residual in turn: e on A, and lambda on L. A fit has no coefficient on L, so those
    # of e are the ones that partialling gave it: lambda's, with the other sign.
    residuals = list(dict.fromkeys(u for score in scores for u in score.residuals))
    nets = [moments.net_of_controls(u.coef) for u in residuals]
    lambdas = [-of_l.T @ e for e in nets]
    responses = _responses(lambdas, moments, sample, generated)

    def whole(term: Product | RowValues) -> list[Product | RowValues]:
        if isinstance(term, RowValues):
            return [term]
        j, own = residuals.index(term.residual), term.loading.columns
        q = _net(term.loading, moments)
        e = Residual(nets[j], partial(_hat_with_controls, term.residual, moments))
        fitted = of_l @ lambdas[j]
        fitted_net = Residual(fitted - z @ (z.T @ gram @ fitted), lambda: z_hat)
        on_z = z @ (z.T @ gram @ q)
        return [
            Product(e, Combination(own, q[own])),
            Product(fitted_net, Combination(columns.terms, on_z[columns.terms])),
            RowValues(equations, -correction * generated.loading(responses[j] @ (q - on_z))),
        ]

    return [
        attrs.evolve(score, terms=tuple(part for term in score.terms for part in whole(term)))
        for score in scores
    ]


def _net(functions: Combination, moments: Moments) -> Array:
    """Their coefficients on all of A, net of the controls."""
    wide = np.zeros((moments.columns.size, functions.coef.shape[1]))
    wide[functions.columns] = functions.coef
    return moments.net_of_controls(wide)


def _hat_with_controls(residual: Residual, moments: Moments) -> Hat:
    """The residual's hat matrix, with the generated controls among the fitted columns."""
    assert moments.partialled is not None
    hat, own = residual.hat, residual.hat.root.columns
    root = np.hstack([_net(hat.root, moments), moments.partialled.controls])
    return Hat(Combination(own, root[own]), hat.parameters + moments.partialled.controls.shape[1])


def _weighted(values: OfRows, mean_weight: float, block: Block) -> BasisMatrix:
    rows = values(block)
    return rows if block.weights is None else rows.scale_rows(block.relative_weights(mean_weight))


def _responses(
    lambdas: Sequence[Array], moments: Moments, sample: Sample, generated: Generated
) -> Sequence[Array]:
    """For each lambda, the G of A's columns, net of effects: (columns of `sensitivity`, of A)."""
    if not lambdas:
        return []
    functions = (generated.control_slopes, generated.sensitivity)
    part = partial(_block_responses, lambdas, moments.columns, moments.effects, *functions)
    width = moments.prototype.columns.width + generated.width
    return sample.rows.sum(part, block_size(width, sum(sample.effect_levels)), "first stage")


def _block_responses(
    lambdas: Sequence[Array],
    columns: Columns,
    effects: Array | None,
    control_slopes: Callable[[Block], Array],
    sensitivity: OfRows,
    block: Block,
) -> tuple[Array, ...]:
    matrices, slopes = columns.unweighted(block), control_slopes(block)
    weighted, found = _weighted(sensitivity, columns.mean_weight, block), []
    for coef in lambdas:
        changes = weighted.scale_rows(slopes @ coef)
        response = cross(changes, matrices.columns)
        if effects is not None:
            response -= matrices.dummy_products(changes).T @ effects
        found.append(response)
    return tuple(found)
