"""HC2 and HC3: residuals scaled up by what the fit took out of them.

The hat matrix is Z Z', with Z = [B | D] `root`. A cluster's residuals become (I - Z_g Z_g')^-p u_g.
Leverage of one leaves a residual of zero, which stays zero: the inverse is a generalised one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from npivkit.engine.columns import Evaluated
from npivkit.engine.moments import Moments
from npivkit.engine.products import squared_norms
from npivkit.engine.sandwich.clusters import ClusterSums
from npivkit.kernel.arrays import Array, consecutive

FULL = 1 - 1e-8  # a leverage above this is one


@attrs.frozen(eq=False)
class Leverage:
    """The hat matrices of several scores, which share any fixed effects."""

    roots: Sequence[Array]  # on B; or on [B | D], centred, if there are effects
    power: float
    effect_root: Array | None = None  # on D
    group_shares: Array | None = None  # on D squared: the largest set's leverage, for rows

    @classmethod
    def of(cls, hats: Sequence[Array], power: float, moments: Moments) -> Leverage:
        dummies, columns = moments.dummies, moments.columns
        if dummies is None or moments.effects is None:
            return cls(hats, power)
        # The dummies span the constant, so it must leave the sieve's part.
        effects = moments.effects[:, columns.b].copy()
        sums = moments.raw[columns.constant]
        effects[: dummies.levels[0]] += sums[columns.b] / sums[columns.constant]
        shares = np.repeat(dummies.set_apart, dummies.levels) / dummies.gram.diagonal()
        roots = [np.vstack([hat, -effects @ hat]) for hat in hats]
        return cls(roots, power, dummies.root, shares)

    @property
    def ranks(self) -> list[int]:
        """The number of columns of each Z."""
        shared = 0 if self.effect_root is None else self.effect_root.shape[1]
        return [root.shape[1] + shared for root in self.roots]

    def of_rows(self, matrices: Evaluated) -> Array:
        """The (rows, scores) factors that multiply the residuals."""
        if self.effect_root is None or self.group_shares is None:
            leverage = np.column_stack([squared_norms(matrices.instruments, r) for r in self.roots])
        else:
            both = matrices.with_dummies
            leverage = np.column_stack([_squares(both @ root) for root in self.roots])
            shared = _squares(matrices.dummies @ self.effect_root)
            leverage += (shared + matrices.dummy_rows**2 @ self.group_shares)[:, None]
        return _inflation(leverage, self.power)

    def of_clusters(
        self,
        function: Callable[[Array, Array], Array],
        matrices: Evaluated,
        residuals: Array,
        loadings: Sequence[Array],
        codes: Array,
        sizes: Array,
    ) -> ClusterSums:
        """`function` of each cluster's corrected scores. The rows are in the order of `codes`.

        A cluster that is whole in this block is corrected at once. Any other leaves its
        cross-products, which are all that the correction needs.
        """
        present, first, counts = np.unique(codes, return_index=True, return_counts=True)
        is_whole = counts == sizes[present]
        parts = [slice(a, a + k) for a, k in zip(first[~is_whole], counts[~is_whole], strict=True)]
        instruments, shared = matrices.instruments, []
        if self.effect_root is not None:
            instruments, shared = matrices.with_dummies, [matrices.dummies @ self.effect_root]

        scores, products = [], []
        for root, u, loading in zip(self.roots, residuals.T, loadings, strict=True):
            z = np.hstack([instruments @ root, *shared])
            t, corrected = instruments @ loading, u.copy()
            for size in np.unique(counts[is_whole]):
                rows = first[is_whole & (counts == size), None] + np.arange(size)
                corrected[rows] = _corrected(z[rows], u[rows], self.power)
            scores.append(np.add.reduceat(t * corrected[:, None], first)[is_whole])
            products.append([_cross_products(z[rows], t[rows], u[rows]) for rows in parts])

        shapes = [
            (r + loading.shape[1], r + 1) for r, loading in zip(self.ranks, loadings, strict=True)
        ]
        sums = np.array([np.concatenate(one) for one in zip(*products, strict=True)])
        return ClusterSums(
            partial(_from_cross_products, function, shapes, self.power),
            function(present[is_whole], np.hstack(scores)) if is_whole.any() else None,
            present[~is_whole],
            np.column_stack([counts, sizes[present]])[~is_whole],
            sums.reshape(len(parts), sum(a * b for a, b in shapes)),
        )


def _squares(rows: Array) -> Array:
    norms: Array = np.einsum("ij,ij->i", rows, rows)
    return norms


def _inflation(leverage: Array, power: float) -> Array:
    """(1 - leverage)^-power, or zero at a leverage of one."""
    factors: Array = np.where(leverage < FULL, 1 - leverage, np.inf) ** -power
    return factors


def _corrected(z: Array, u: Array, power: float) -> Array:
    """The (clusters, rows) residuals of clusters of one size, by the smaller of two systems."""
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
    scores = []
    for shape, own in zip(shapes, consecutive(a * b for a, b in shapes), strict=True):
        products, rank = sums[:, own].reshape(-1, *shape), shape[1] - 1
        of_z, of_t = products[:, :rank], products[:, rank:]
        shift = _woodbury(of_z[:, :, :rank], of_z[:, :, rank:], power)
        scores.append(of_t[:, :, rank] + (of_t[:, :, :rank] @ shift)[:, :, 0])
    return function(codes, np.hstack(scores))
