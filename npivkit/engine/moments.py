"""The first pass: cross-products of the wide matrix, with any fixed effects taken out."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from npivkit.engine import limits
from npivkit.engine.columns import Columns, Evaluated, block_size, must_vary
from npivkit.engine.effects import Dummies, regress_on_dummies
from npivkit.engine.linalg import TOLERANCE, Factor
from npivkit.engine.products import cross, gram
from npivkit.engine.rows import Block
from npivkit.engine.rung import Rung
from npivkit.engine.sample import Sample
from npivkit.engine.spans import Span
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable


@attrs.frozen(eq=False)
class Partialled:
    """A control function's controls, which are taken out of every column."""

    gram: Array  # as it was before that
    controls: Array  # (columns, k): combinations of A that span them, orthonormal under `gram`


@attrs.frozen(eq=False)
class Moments:
    """The cross-products of A - D `effects`, for the wide matrix A and the dummies D."""

    columns: Columns
    prototype: Evaluated  # one made-up row, which shows how A's panels are laid out
    raw: Array  # A'A, (columns, columns)
    gram: Array  # the same, net of any effects and generated controls
    effects: Array | None = None  # (L, columns): each column's effects, which average zero
    dummies: Dummies | None = None  # None unless the effects are out of every column
    partialled: Partialled | None = None

    @property
    def whole_gram(self) -> Array:
        """Net of any effects, but not of generated controls."""
        return self.partialled.gram if self.partialled else self.gram

    def column_means(self, index: int) -> Array:
        """The (sieve size,) sample means of the functions of rung number `index`."""
        sums = self.raw[:, self.columns.constant]
        embedding = self.columns.regressors.embeddings[index]
        means: Array = embedding @ sums[self.columns.psi] / sums[self.columns.constant]
        return means

    def norms(self, combinations: Array) -> Array:
        """The sizes of (columns, m) combinations, against which `Factor.of` judges rounding."""
        return np.asarray(np.sqrt(self.raw.diagonal() @ combinations**2))

    def least_squares_on(self, terms: Array) -> tuple[Factor, Array]:
        """Under `whole_gram`: the factor of (columns, m) terms, and their products with A."""
        products = terms.T @ self.whole_gram
        return Factor.of(products @ terms, self.norms(terms)), products

    def net_of_controls(self, combination: Array) -> Array:
        """(columns, ...) coefficients on A, less their fit on any generated controls."""
        if self.partialled is None:
            return combination
        controls = self.partialled.controls
        net: Array = combination - controls @ (controls.T @ self.partialled.gram @ combination)
        return net

    def net_of_effects(self, combination: Array) -> Array:
        """From (columns, ...) coefficients on A to (columns + L, ...) ones on [A | D].

        They give the same combination of A's columns, less its effects.
        """
        if self.effects is None:
            return combination
        return np.concatenate([combination, -self.effects @ combination])

    def without_effects(self) -> "Moments":
        return attrs.evolve(self, gram=self.raw, effects=None, dummies=None)


def collect(rungs: Sequence[Rung], sample: Sample, also: Sequence[Variable] = ()) -> Moments:
    """The first pass: A'A, net of any fixed effects and generated controls.

    Args:
        rungs: Nested pairs of sieves, smallest first. The one matrix serves them all.
        also: More variables for the plain columns of A, such as the target of a first stage.
    """
    columns = Columns.of(rungs, sample, also)
    prototype = columns.prototype()
    effect_entries = sum(sample.effect_levels) * columns.size
    if effect_entries > limits.ARRAY_ENTRIES:
        raise NpivError(
            f"{sum(sample.effect_levels):,} fixed effects times {columns.size:,} sieve functions "
            f"is past the limit of {limits.ARRAY_ENTRIES:,}. Absorb fewer effects, or bound J "
            "with `selection=nk.Lepski(max_dim=...)`."
        )
    clusters = [len(sizes) for sizes in sample.clusterings[:2]]
    size = block_size(prototype.columns.width, columns.size**2 + effect_entries)
    raw, *dummy_sums = sample.rows.sum(
        partial(_block_sums, columns, clusters), size, "cross-products"
    )
    moments = Moments(columns, prototype, raw, raw)
    if dummy_sums:
        moments = _absorb(moments, sample, *dummy_sums)
    return _partial_out(moments, sample)


def narrow(moments: Moments, rungs: Sequence[Rung], sample: Sample) -> Moments:
    """The moments that `collect` would give for the first few rungs, without another pass."""
    old, new = moments.columns, Columns.of(rungs, sample)

    def embedding(before: Span, after: Span) -> Any:
        last = before.refinements[len(rungs) - len(after.generators) : len(rungs)]
        return sparse.vstack([sparse.csr_array(matrix) for matrix in last])

    blocks = [embedding(old.regressors, new.regressors)]
    if old.linear.size:
        blocks.append(sparse.eye_array(old.linear.size))
    if not old.is_regression:
        blocks.append(embedding(old.instruments, new.instruments))
    wide = sparse.block_diag([*blocks, sparse.eye_array(1 + len(old.plain))], format="csr")
    raw = wide @ (wide @ moments.raw).T
    if moments.effects is None:
        return _partial_out(Moments(new, new.prototype(), raw, raw), sample)
    absorbed = wide @ (wide @ moments.whole_gram).T
    effects = moments.effects @ wide.T
    narrowed = Moments(new, new.prototype(), raw, absorbed, effects, moments.dummies)
    return _partial_out(narrowed, sample)


def user_controls(moments: Moments, sample: Sample) -> Array:
    """Z: (columns, rank) orthonormal combinations that span the constant and the controls."""
    assert sample.generated is not None
    terms = moments.columns.linear_terms([sample.generated.constant, *sample.linear])
    return _orthonormal(terms, terms, moments)


def _orthonormal(functions: Array, terms: Array, moments: Moments) -> Array:
    """Orthonormal combinations of A with the span of `functions`: (columns, rank).

    Args:
        functions: (columns, m) combinations, from which something has been partialled out.
        terms: The same before that. A function that is only rounding beside its term is dropped.
    """
    norms = moments.norms(terms)
    return Factor.of(functions.T @ moments.whole_gram @ functions, norms).whiten(functions.T).T


def _partial_out(moments: Moments, sample: Sample) -> Moments:
    """The moments net of a control function's generated controls L, if there are any.

    L stands among both the regressors and the instruments, so partialling it out changes no other
    coefficient. L is first made net of Z, the constant and the user's controls. Every column then
    keeps its mean, and the user's controls keep their coefficients in the structural equation. So
    no rule or report needs to know of L.
    """
    if not sample.generated or not sample.generated.controls:
        return moments
    terms, z = (
        moments.columns.linear_terms(sample.generated.controls),
        user_controls(moments, sample),
    )
    controls = _orthonormal(terms - z @ (z.T @ moments.gram @ terms), terms, moments)
    products = moments.gram @ controls
    partialled = Partialled(moments.gram, controls)
    return attrs.evolve(moments, gram=moments.gram - products @ products.T, partialled=partialled)


def _block_sums(columns: Columns, clusters: Sequence[int], block: Block) -> tuple[Any, ...]:
    """A block's A'A; and, with effects, the three sums that `_absorb` takes."""
    matrices = columns.evaluate(block)
    if not block.effects:
        return (gram(matrices.columns),)
    ones, ways = np.ones((len(block), 1)), zip(block.clusters, clusters, strict=False)
    links = tuple(matrices.dummy_products(BasisMatrix.local(ones, *way)) for way in ways)
    dummy_cross = cross(matrices.dummies, matrices.columns)
    return gram(matrices.columns), matrices.dummy_products(matrices.dummies), dummy_cross, links


def _absorb(
    moments: Moments, sample: Sample, dummy_gram: Any, dummy_cross: Array, links: Sequence[Any]
) -> Moments:
    """Partial out effects that average zero, so that each column keeps its mean.

    Args:
        dummy_gram: D'D, (L, L) and sparse.
        dummy_cross: D'A, (L, columns).
        links: For each way of clustering, (L, clusters) and sparse: it has an entry for each group
            and cluster that share a row.
    """
    columns, raw = moments.columns, moments.raw
    effects = regress_on_dummies(dummy_gram, dummy_cross, columns.effect_levels)
    within = raw - dummy_cross.T @ effects
    variables = must_vary(sample)
    places = enumerate(variables, columns.size - len(variables))
    lost = [variable for j, variable in places if within[j, j] <= TOLERANCE * raw[j, j]]
    # Some instruments may go, as the dummies for years do among those for quarters by years.
    regressors = [variable for variable in lost if variable in sample.smooth]
    if regressors or (lost and len(lost) == len(sample.excluded)):
        raise NpivError(
            f"The fixed effects absorb `{(regressors or lost)[0].name}`: it does not vary within "
            "their groups. Absorb fewer effects, or use a variable that varies within them."
        )
    sums = raw[columns.constant]
    means = sums / sums[columns.constant]
    # Every row has exactly one level of the first set, so that set can carry the constant.
    effects[: columns.effect_levels[0]] -= means
    absorbed = (within + within.T) / 2 + np.outer(sums, means)
    nested = None
    if links:
        reaches = [np.diff(sparse.csr_array(way).indptr) for way in links]
        sets = consecutive(columns.effect_levels)
        nested = tuple(any(reach[own].max() == 1 for reach in reaches) for own in sets)
    dummies = Dummies(dummy_gram, columns.effect_levels, nested, frozenset(v.column for v in lost))
    return attrs.evolve(moments, gram=absorbed, effects=effects, dummies=dummies)


def subtract_reduced_form_effects(joint: Moments, reduced_form: Array) -> Moments:
    """Section 3.2 of the paper: take the fixed effects out of Y, and out of no other column.

    The effects are those of the regression of Y on B and the dummies.

    Args:
        joint: The moments with the effects out of every column.
        reduced_form: (columns of B,), that regression's coefficients on B.
    """
    assert joint.effects is not None
    y = joint.columns.outcome
    residual = np.zeros(joint.columns.size)
    residual[y] = 1.0
    residual[joint.columns.b] -= reduced_form
    effects = np.zeros_like(joint.effects)
    effects[:, y] = joint.effects @ residual
    # raw - gram is A'D times the effects, so this is the cross-product with the fitted effects.
    fitted = (joint.raw - joint.gram) @ residual
    cleaned = joint.raw.copy()
    cleaned[y, :] -= fitted
    cleaned[:, y] -= fitted
    cleaned[y, y] += residual @ fitted
    return attrs.evolve(joint, gram=cleaned, effects=effects, dummies=None)
