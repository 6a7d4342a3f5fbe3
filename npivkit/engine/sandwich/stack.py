"""Several scores side by side, with a `vcov`'s corrections, in the form that a pass needs.

Shapes use D for the scores' total length, and L for the number of fixed effects.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from npivkit.engine.columns import Evaluated
from npivkit.engine.moments import Moments
from npivkit.engine.products import cross, group_matrix
from npivkit.engine.rows import Block
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.cells import SPARSE_COST
from npivkit.engine.sandwich.leverage import Factors, Leverage
from npivkit.engine.sandwich.terms import Combination, Product, Residual, RowValues, Score
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.matrix import BasisMatrix


@attrs.frozen(eq=False)
class Stack:
    """The terms of some scores: first every `Product`, then every `RowValues`.

    Workers receive it, so it holds no rows.
    """

    residuals: Array  # (columns of A + L, products), times HC1's factor
    loadings: Sequence[Combination]  # one for each product
    row_terms: Sequence[RowValues]
    slots: Sequence[slice]  # for each term, its score's position among the D entries
    effects: Array | None  # (L, columns of A), if they are out of every column
    leverage: Leverage | None  # under HC2 and HC3
    is_plain: bool  # each score is one residual times instruments, so the shortcuts apply

    @classmethod
    def of(cls, scores: Sequence[Score], moments: Moments, sample: Sample, vcov: Vcov) -> Stack:
        """These scores side by side, with each residual scaled as `vcov` asks."""
        products: list[Product] = []
        row_terms: list[RowValues] = []
        product_slots, row_slots = [], []
        for score, slot in zip(scores, consecutive(s.length for s in scores), strict=True):
            for term in score.terms:
                if isinstance(term, Product):
                    products.append(term)
                    product_slots.append(slot)
                else:
                    row_terms.append(RowValues(term.values, term.loading * vcov.factor(sample, 1)))
                    row_slots.append(slot)

        residuals = np.zeros((moments.columns.size, len(products)))
        for j, term in enumerate(products):
            fitted = parameters(term.residual, moments, vcov) if vcov.needs_hat else 0.0
            residuals[:, j] = term.residual.coef * vcov.factor(sample, fitted)
        leverage = None
        if vcov.power and products:
            leverage = Leverage.of([term.residual.hat.root for term in products], vcov, moments)
        loadings = [term.loading for term in products]
        on_instruments = all(loading.columns == moments.columns.b for loading in loadings)
        return cls(
            residuals=moments.net_of_effects(residuals),
            loadings=loadings,
            row_terms=row_terms,
            slots=product_slots + row_slots,
            effects=moments.effects if moments.dummies else None,
            leverage=leverage,
            is_plain=on_instruments and not row_terms and len(products) == len(scores),
        )

    @property
    def length(self) -> int:
        """D: the number of entries in one row's scores, side by side."""
        return max(int(slot.stop) for slot in self.slots)

    def net_loadings(self) -> list[Array]:
        """Each product's loading, above L more rows that take the effects out of its functions.

        These can be large, so a pass works them out once and hands them to the methods below.
        """
        if self.effects is None:
            return [np.ascontiguousarray(loading.coef) for loading in self.loadings]
        return [
            np.vstack([loading.coef, -self.effects[:, loading.columns] @ loading.coef])
            for loading in self.loadings
        ]

    def row_residuals(self, matrices: Evaluated) -> Array:
        """The (rows, products) residuals, each corrected for its row's leverage."""
        residuals = matrices.combine(self.residuals)
        return residuals * self.leverage.of_rows(matrices) if self.leverage else residuals

    def row_scores(self, block: Block, matrices: Evaluated, net: Sequence[Array]) -> Array:
        """Each row's scores, side by side: (rows, D). `net` is from `net_loadings`."""
        terms = self._terms(block, matrices, net, self.row_residuals(matrices))
        if len(self.slots) == 1:
            functions, residuals = next(terms)
            functions *= residuals[:, None]
            return functions
        scores = np.zeros((len(block), self.length))
        for slot, (functions, residuals) in zip(self.slots, terms, strict=True):
            functions *= residuals[:, None]
            scores[:, slot] += functions
        return scores

    def unloaded(self, block: Block, matrices: Evaluated) -> BasisMatrix:
        """Each residual times the columns of A that its loading uses, and then the row terms.

        It is `row_scores` before `whole_loading` multiplies it. There must be no effects.
        """
        pairs = zip(self.loadings, self.row_residuals(matrices).T, strict=True)
        products = [matrices.part(loading.columns, False).scale_rows(u) for loading, u in pairs]
        return BasisMatrix.hstack([*products, *(term.values(block) for term in self.row_terms)])

    def whole_loading(self) -> Array:
        """The (columns of `unloaded`, D) matrix that turns it into `row_scores`."""
        parts = [*(loading.coef for loading in self.loadings), *(t.loading for t in self.row_terms)]
        whole = np.zeros((sum(map(len, parts)), self.length))
        for rows, slot, part in zip(consecutive(map(len, parts)), self.slots, parts, strict=True):
            whole[rows, slot] = part
        return whole

    def cluster_scores(
        self, block: Block, matrices: Evaluated, net: Sequence[Array], codes: Array, count: int
    ) -> Array:
        """The (count, D) sums of `row_scores` within the clusters `codes`.

        Where it costs less, each cluster's residuals times instruments are summed first, and the
        loadings then meet a row for each cluster in place of one for each row.
        """
        instruments = matrices.instruments
        size = instruments.shape[1]
        if not self.is_plain or count * size > SPARSE_COST * len(block) * instruments.width:
            members = group_matrix(np.ones(len(block)), codes, count).tocsr().T
            summed: Array = members @ self.row_scores(block, matrices, net)
            return summed
        sums = np.empty((count, self.length))
        for residuals, slot, loading in zip(
            self.row_residuals(matrices).T, self.slots, net, strict=True
        ):
            members = group_matrix(residuals, codes, count)
            sums[:, slot] = cross(members, instruments) @ loading[:size]
            if self.effects is not None:
                sums[:, slot] += (members.tocsr().T.tocsr() @ matrices.dummy_rows) @ loading[size:]
        return sums

    def factors(self, block: Block, matrices: Evaluated, net: Sequence[Array]) -> Iterator[Factors]:
        """Each term with the root of its hat matrix, for the correction of whole clusters."""
        assert self.leverage is not None
        roots = self.leverage.cluster_roots(matrices)
        no_hat = np.empty((len(block), 0))
        terms = self._terms(block, matrices, net, matrices.combine(self.residuals))
        for functions, residuals in terms:
            yield Factors(next(roots, no_hat), functions, residuals)

    def _terms(
        self, block: Block, matrices: Evaluated, net: Sequence[Array], residuals: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each term, its (rows, length) functions and the (rows,) numbers that scale them."""
        for loading, coef, own in zip(self.loadings, net, residuals.T, strict=True):
            yield matrices.part(loading.columns, self.effects is not None) @ coef, own
        values = {function: function(block) for function in {t.values for t in self.row_terms}}
        for term in self.row_terms:
            yield values[term.values] @ term.loading, np.ones(len(block))


def parameters(residual: Residual, moments: Moments, vcov: Vcov) -> float:
    """How many parameters the fit that left this residual has, its fixed effects included.

    The effects and its hat matrix both span the constant, which counts once. CRV1 counts as
    pyfixest does: nothing for a set that is nested in the clusters, and for any other its levels
    less one, whatever it shares with the rest.
    """
    if (dummies := moments.dummies) and vcov.kind == "CRV1":
        sets = zip(dummies.levels, dummies.nested or (), strict=True)
        return residual.hat.parameters + sum(count - 1 for count, nested in sets if not nested)
    return residual.hat.parameters + (moments.dummies.rank - 1 if moments.dummies else 0)
