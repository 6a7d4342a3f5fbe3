"""Which columns play which part in a model. Formulas and arrays both come down to this."""

from collections.abc import Mapping

import attrs

from npivkit.data.tables.column import Column
from npivkit.data.tables.names import aliases_in, restore


@attrs.frozen
class Reference:
    """What an alias stands for."""

    name: str
    is_category: bool = False  # it stands alone in `C(...)`


@attrs.frozen
class Side:
    """The regressors or the instruments, as code in terms of aliases."""

    smooth: tuple[tuple[str, int | None], ...]  # each with the number of its `s(...)`, if any
    linear: tuple[str, ...] = ()  # terms in formulaic's language

    @property
    def smooth_code(self) -> list[str]:
        return [code for code, _ in self.smooth]

    @property
    def code(self) -> list[str]:
        return [*self.smooth_code, *self.linear]


@attrs.frozen
class Layout:
    references: Mapping[str, Reference]
    outcome: str
    regressors: Side
    instruments: Side | None
    weights: str | None = None
    # A grouping is an alias, or several joined by `^` for their combinations.
    clusters: tuple[str, ...] = ()
    absorb: tuple[str, ...] = ()
    time: str | None = None

    @property
    def clusterings(self) -> tuple[str, ...]:
        """The groupings within which scores are summed, as `Sample.clusterings` has them."""
        if self.time:
            return (self.time,)
        return (*self.clusters, "^".join(self.clusters)) if self.clusters[1:] else self.clusters

    @property
    def combinations(self) -> list[str]:
        """The groupings that have several columns."""
        return [key for key in dict.fromkeys([*self.clusterings, *self.absorb]) if "^" in key]

    @property
    def sides(self) -> list[Side]:
        return [self.regressors] + ([self.instruments] if self.instruments else [])

    @property
    def numeric(self) -> set[str]:
        """The aliases that can only be numbers. The type of the others depends on the data."""
        smooth = [code for side in self.sides for code in side.smooth_code]
        return set(self.references).intersection([self.outcome, self.weights, *smooth])

    def label(self, code: str) -> str:
        """Code as the user wrote it."""
        return restore(code, lambda alias: self.references.get(alias, Reference(alias)).name)

    def aliases(self, codes: list[str]) -> list[str]:
        return aliases_in(" ".join(codes))


def label_aliases(layout: Layout, columns: Mapping[str, Column]) -> set[str]:
    """The aliases whose columns hold labels, not numbers."""
    groups = layout.aliases([*layout.clusterings, *layout.absorb])
    return {
        alias
        for alias, reference in layout.references.items()
        if alias in groups
        or reference.is_category
        or (alias not in layout.numeric and columns[alias].is_categorical)
    }
