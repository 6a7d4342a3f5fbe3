"""Scores: each row's residual times its instruments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from npivkit.engine.columns import Evaluated
from npivkit.engine.moments import Moments
from npivkit.engine.products import cross, group_matrix
from npivkit.engine.sample import Block
from npivkit.engine.sandwich.cells import SPARSE_COST
from npivkit.engine.sandwich.leverage import Leverage
from npivkit.engine.sandwich.variances import Vcov
from npivkit.kernel.arrays import Array, consecutive
from npivkit.kernel.matrix import BasisMatrix


@attrs.frozen(eq=False)
class Score:
    """A vector for each row i: (A_i `residual`) (B_i `loading`), with A the wide matrix."""

    residual: Array  # (columns of A,)
    loading: Array  # (columns of B, length of the vector)
    hat: Array | None = None  # R, where B R R'B' is the hat matrix. Without it, no HC2 or HC3
    on_all: bool = False  # `loading` is on all the columns of A. A group's scores agree in this
    shift: Callable[[Block], Array] | None = None  # one more number for each row, added on


@attrs.frozen(eq=False)
class Stack:
    """Scores side by side. Fixed effects add rows, for the dummies, to residuals and loadings."""

    scores: Sequence[Score]
    residuals: Array
    slots: list[slice]
    effects: Array | None  # those of the loaded columns, if they are out of every column
    leverage: Leverage | None

    @classmethod
    def of(cls, scores: Sequence[Score], moments: Moments, vcov: Vcov) -> Stack:
        residuals = moments.net_of_effects(np.column_stack([score.residual for score in scores]))
        effects = None
        if moments.effects is not None and moments.dummies:
            effects = moments.effects[:, slice(None) if scores[0].on_all else moments.columns.b]
        slots = consecutive(score.loading.shape[1] for score in scores)
        hats = [score.hat for score in scores if score.hat is not None]
        leverage = Leverage.of(hats, vcov.power, moments) if hats and vcov.power else None
        return cls(scores, residuals, slots, effects, leverage)

    @cached_property
    def loadings(self) -> Array:
        loadings = np.ascontiguousarray(np.hstack([score.loading for score in self.scores]))
        return loadings if self.effects is None else np.vstack([loadings, -self.effects @ loadings])

    @property
    def demeans_instruments(self) -> bool:
        return self.effects is not None

    @property
    def length(self) -> int:
        return int(self.slots[-1].stop)

    @property
    def is_plain(self) -> bool:
        """Whether each score is a residual times instruments, and no more."""
        return not any(score.on_all or score.shift for score in self.scores)

    def row_residuals(self, matrices: Evaluated) -> Array:
        residuals = matrices.combine(self.residuals)
        return residuals * self.leverage.of_rows(matrices) if self.leverage else residuals

    def row_scores(self, block: Block, matrices: Evaluated) -> Array:
        residuals = self.row_residuals(matrices)
        loaded = matrices.columns if self.scores[0].on_all else matrices.instruments
        if self.demeans_instruments:
            loaded = BasisMatrix.hstack([loaded, matrices.dummies])
        values = loaded @ self.loadings
        for index, (slot, score) in enumerate(zip(self.slots, self.scores, strict=True)):
            values[:, slot] *= residuals[:, index, None]
            if score.shift:
                values[:, slot] += score.shift(block)[:, None]
        return values

    def cluster_scores(self, block: Block, matrices: Evaluated, codes: Array, count: int) -> Array:
        """The (count, length) sums of `row_scores` within the clusters `codes`.

        Where it costs less, each cluster's residuals times instruments are summed first, and the
        loadings then meet a row for each cluster in place of one for each row.
        """
        instruments = matrices.instruments
        if (
            not self.is_plain
            or count * instruments.shape[1] > SPARSE_COST * len(block) * instruments.width
        ):
            members = group_matrix(np.ones(len(block)), codes, count).tocsr().T
            summed: Array = members @ self.row_scores(block, matrices)
            return summed
        sums, size = np.empty((count, self.length)), instruments.shape[1]
        for residuals, slot, loading in zip(
            self.row_residuals(matrices).T, self.slots, self.by_slot, strict=True
        ):
            members = group_matrix(residuals, codes, count)
            sums[:, slot] = cross(members, instruments) @ loading[:size]
            if self.demeans_instruments:
                sums[:, slot] += (members.tocsr().T.tocsr() @ matrices.dummy_rows) @ loading[size:]
        return sums

    @cached_property
    def by_slot(self) -> list[Array]:
        """Each score's own loading."""
        return [np.ascontiguousarray(self.loadings[:, slot]) for slot in self.slots]
