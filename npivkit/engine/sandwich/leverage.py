"""HC2 and HC3: residuals scaled up by what the fit took out of them.

With the hat matrix Z Z', a cluster's residuals become (I - Z_g Z_g')^-p u_g. A row is a cluster of
one. Leverage of one leaves a residual of zero, which stays zero: the inverse is a generalised one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from npivkit.engine.columns import Evaluated
from npivkit.engine.moments import Moments
from npivkit.engine.products import row_squares, squared_norms
from npivkit.engine.sandwich.clusters import ClusterSums
from npivkit.engine.sandwich.terms import Combination
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.errors import NpivError

FULL = 1 - 1e-8  # a leverage above this is one


class Factors(NamedTuple):
    """One term in a block. A cluster's score is T_g' (I - Z_g Z_g')^-p u_g."""

    z: Array  # (rows, rank of the hat matrix)
    t: Array  # (rows, length of the term)
    u: Array  # (rows,)


@attrs.frozen(eq=False)
class Leverage:
    """The hat matrices of several residuals, which share any fixed effects D."""

    roots: Sequence[Combination]  # with effects, each has a further row for each column of D
    power: float
    effect_root: Array | None = None  # (columns of D, rank); see `Dummies.root`
    group_shares: Array | None = None  # on D squared: the largest set's leverage, for rows

    @classmethod
    def of(cls, hats: Sequence[Combination], vcov: Vcov, moments: Moments) -> Leverage:
        """From the root Z of each residual's hat matrix, without the fixed effects."""
        dummies = moments.dummies
        if dummies is None or moments.effects is None:
            return cls(hats, vcov.power)
        if vcov.is_required and not dummies.has_root:
            raise NpivError(
                f'`vcov="{vcov.kind}"` needs the leverage of the fixed effects, and they have too '
                "many levels that cut across the clusters, or across the largest set. Use "
                '`vcov="HC1"`, or cluster on a variable in which the large sets are nested.'
            )
        sums = moments.raw[moments.columns.constant]
        means, roots = sums / sums[moments.columns.constant], []
        for hat in hats:
            effects = moments.effects[:, hat.columns] @ hat.coef
            # The dummies span the constant, so it must leave the sieve's part.
            effects[: dummies.levels[0]] += means[hat.columns] @ hat.coef
            roots.append(Combination(hat.columns, np.vstack([hat.coef, -effects])))
        shares = np.repeat(dummies.set_apart, dummies.levels) / dummies.gram.diagonal()
        return cls(roots, vcov.power, dummies.root, shares)

    @property
    def widest(self) -> int:
        """The most columns that any Z has."""
        shared = 0 if self.effect_root is None else self.effect_root.shape[1]
        return shared + max(int(root.coef.shape[1]) for root in self.roots)

    def of_rows(self, matrices: Evaluated) -> Array:
        """(1 - h_ii)^-p for each row and residual: (rows, residuals). h_ii is the leverage."""
        if self.effect_root is None or self.group_shares is None:
            own = [squared_norms(matrices.part(r.columns, False), r.coef) for r in self.roots]
            return _inflation(np.column_stack(own), self.power)
        own = [row_squares(matrices.part(r.columns, True) @ r.coef) for r in self.roots]
        shared = row_squares(matrices.dummies @ self.effect_root)
        for at, panel in matrices.dummies.placed():
            shared += panel.values[:, 0] ** 2 * self.group_shares[at].take(panel.first)
        return _inflation(np.column_stack(own) + shared[:, None], self.power)

    def cluster_roots(self, matrices: Evaluated) -> Iterator[Array]:
        """Each (rows, rank) Z, without the effects that are nested in the clusters."""
        shared = [] if self.effect_root is None else [matrices.dummies @ self.effect_root]
        for root in self.roots:
            own = matrices.part(root.columns, self.effect_root is not None) @ root.coef
            yield np.hstack([own, *shared])


def corrected_sums(
    function: Callable[[Array, Array], Array],
    terms: Iterable[Factors],
    power: float,
    codes: Array,
    sizes: Array,
) -> ClusterSums:
    """`function` of each cluster's T_g' (I - Z_g Z_g')^-p u_g, for all the terms side by side.

    A cluster that lies whole in this block is corrected at once. Any other leaves its
    cross-products, which are all that the correction needs.

    Args:
        terms: Z, T and u at the block's rows, for each term.
        power: p, which is 1/2 under HC2 and 1 under HC3.
        codes: (rows,), each row's cluster. The rows are sorted by it.
        sizes: How many rows each cluster of the whole sample has.
    """
    present, first, counts = np.unique(codes, return_index=True, return_counts=True)
    is_whole = counts == sizes[present]
    parts = [slice(a, a + k) for a, k in zip(first[~is_whole], counts[~is_whole], strict=True)]
    scores, products, shapes = [], [], []
    for z, t, u in terms:
        corrected = _corrected_runs(z, u, first[is_whole], counts[is_whole], power)
        scores.append(np.add.reduceat(t * corrected[:, None], first)[is_whole])
        products.append([_cross_products(z[rows], t[rows], u[rows]) for rows in parts])
        shapes.append((z.shape[1] + t.shape[1], z.shape[1] + 1))

    sums = np.array([np.concatenate(one) for one in zip(*products, strict=True)])
    return ClusterSums(
        partial(_from_cross_products, function, shapes, power),
        function(present[is_whole], np.hstack(scores)) if is_whole.any() else None,
        present[~is_whole],
        np.column_stack([counts, sizes[present]])[~is_whole],
        sums.reshape(len(parts), sum(a * b for a, b in shapes)),
    )


def corrected_residuals(z: Array, u: Array, codes: Array | None, power: float) -> Array:
    """Each cluster's (I - Z_g Z_g')^-p u_g, for a regression whose rows are all at hand.

    Args:
        z: (rows, rank), the root of the hat matrix.
        u: (rows,), the residuals, times the roots of any weights.
        codes: (rows,), each row's cluster, in any order. With None, each row is its own.
        power: p. At zero, it only takes from u what a cluster's own rows would fit exactly.
    """
    if codes is None:
        corrected: Array = u * _inflation(row_squares(z), power)
        return corrected
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    counts = np.bincount(codes)
    first, is_present = np.cumsum(counts) - counts, counts > 0
    corrected = np.empty(len(u))
    corrected[order] = _corrected_runs(
        z[order], u[order], first[is_present], counts[is_present], power
    )
    return corrected


def _corrected_runs(z: Array, u: Array, first: Array, counts: Array, power: float) -> Array:
    """`u`, corrected in the clusters that start at the rows `first` and have `counts` rows."""
    corrected = u.copy()
    for size in np.unique(counts):
        rows = first[counts == size, None] + np.arange(size)
        corrected[rows] = _corrected(z[rows], u[rows], power)
    return corrected


def _inflation(leverage: Array, power: float) -> Array:
    """(1 - leverage)^-power, or zero at a leverage of one."""
    factors: Array = np.where(leverage < FULL, 1 - leverage, np.inf) ** -power
    return factors if power else factors * (leverage < FULL)


def _corrected(z: Array, u: Array, power: float) -> Array:
    """Corrected residuals of clusters of one size, by the smaller of two systems.

    `z` is (clusters, rows, rank). `u` and the answer are (clusters, rows).
    """
    transposed, column = z.swapaxes(1, 2), u[:, :, None]
    if z.shape[1] > z.shape[2]:
        shift = z @ _woodbury(transposed @ z, transposed @ column, power)
    else:
        hat = z @ transposed
        shift = hat @ _woodbury(hat, column, power)
    result: Array = u + shift[:, :, 0]
    return result


def _woodbury(grams: Array, right: Array, power: float) -> Array:
    """f(G) `right` for a stack of G = Z'Z, where (I - Z Z')^-p = I + Z f(G) Z'."""
    if power == 1 and np.einsum("gij,gij->g", grams, grams).max() < 0.99:
        # No eigenvalue is near one, and solving is several times faster.
        return np.linalg.solve(np.eye(grams.shape[1]) - grams, right)
    values, vectors = np.linalg.eigh(grams)
    values = np.maximum(values, 1e-8)
    gains = (_inflation(values, power) - 1) / values
    result: Array = vectors @ (gains[:, :, None] * (vectors.swapaxes(1, 2) @ right))
    return result


def _cross_products(z: Array, t: Array, u: Array) -> Array:
    """[Z | T]'[Z | u], flattened. T gives the scores: T'u."""
    products: Array = np.hstack([z, t]).T @ np.column_stack([z, u])
    return products.ravel()


def _from_cross_products(
    function: Callable[[Array, Array], Array],
    shapes: Sequence[tuple[int, int]],
    power: float,
    codes: Array,
    sums: Array,
) -> Array:
    """`function` of the corrected terms of clusters that lay in several blocks.

    Each row of `sums` holds one cluster's `_cross_products`, term by term, in these `shapes`.
    """
    scores = []
    for shape, own in zip(shapes, consecutive(a * b for a, b in shapes), strict=True):
        products, rank = sums[:, own].reshape(-1, *shape), shape[1] - 1
        of_z, of_t = products[:, :rank], products[:, rank:]
        shift = _woodbury(of_z[:, :, :rank], of_z[:, :, rank:], power)
        scores.append(of_t[:, :, rank] + (of_t[:, :, :rank] @ shift)[:, :, 0])
    return function(codes, np.hstack(scores))
