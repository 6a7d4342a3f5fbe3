"""The sample as the engine sees it: facts about each variable, and the way to its rows."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from npivkit.engine.bends import Bends
from npivkit.engine.geography import Places
from npivkit.engine.rows import Block, ChangedRows, Dummy, NewColumns, Rows
from npivkit.engine.runtime import ALONE, Workers
from npivkit.kernel.arrays import Array
from npivkit.kernel.matrix import BasisMatrix
from npivkit.kernel.variable import Variable

STORED_AT_ONCE = 2**15  # rows


@attrs.frozen(eq=False)
class LinearChange:
    """The rows hold (z - `means`) `matrix`, up to constants, in place of the linear terms z."""

    means: Array
    matrix: Array


class Paths(abc.ABC):
    """How a line's terms follow the variables that they hold, as `I(x**2)` does `x`."""

    @abc.abstractmethod
    def followed(self, axes: Sequence[int]) -> list[int]:
        """The positions of the linear terms that follow these smooth regressors."""

    @abc.abstractmethod
    def __call__(self, x: Array, axes: Sequence[int], deriv: Sequence[int]) -> Array:
        """At the (points, axes) array `x`, those terms or their derivatives: (points, terms)."""


@attrs.frozen(eq=False)
class Index:
    """Marks a sample whose one excluded instrument is the first stage's fitted part, by BIC.

    Reports then describe that index, and give F and the line for the instruments as typed. So
    another way to combine instruments must not set it.
    """

    source: Sample  # with the instruments as typed
    form: str  # of the first stage, in words
    columns: int  # how many coefficients were fitted to make it


@attrs.frozen(eq=False, kw_only=True)
class Generated:
    """What a control function adds to every fit of a sample; see `methods.control_function`.

    Its functions take a block, may run on a worker, and apply no weights. theta stands for the
    first stage's parameters, and V for its residual.
    """

    source: Sample  # with the instruments as typed
    shift: Variable  # it multiplies each smooth function of the instruments
    constant: Variable  # which those products do not span
    instruments: tuple[Variable, ...]  # further instruments, which enter as they are
    controls: tuple[Variable, ...]  # L, in step 4; they are partialled out, as effects are
    control_slopes: Callable[[Block], Array]  # dL/dV, (rows, controls)
    # With f for a row's part in theta's error, and G for any k sums of dV/dtheta, the rows' G'f
    # are `equations` times `loading(G)`. theta may stand in any coordinates that keep rows sparse.
    sensitivity: Callable[[Block], BasisMatrix]  # dV/dtheta
    equations: Callable[[Block], BasisMatrix]
    loading: Callable[[Array], Array]
    width: int  # about how many numbers a row of `sensitivity` holds
    shortfall: float  # the share of theta's variance which HC0 misses


@attrs.frozen(eq=False, kw_only=True)
class Sample:
    """Validated data. On each side, smooth variables come before linear ones."""

    rows: Rows
    workers: Workers = ALONE  # for long work that is no pass over the rows
    nobs: int
    outcome: Variable
    regressors: tuple[Variable, ...]
    instruments: tuple[Variable, ...] | None  # None in regression
    index: Index | None = None
    generated: Generated | None = None
    method_state: Any = None  # whatever its method keeps from `prepare`, for its notes and reports
    first_free: int = 0  # where in a block `with_columns` may put its next column
    mean_weight: float = 1.0
    # None; one; or two and their intersection. Each gives the number of rows in every cluster.
    clusterings: tuple[Array, ...] = ()
    cluster_weights: Array | None = None  # the total of each cluster of the first clustering
    periods: Array | None = None  # if the clusters are periods of time, their numbers
    places: Places | None = None  # if they are places, where they lie
    effect_levels: tuple[int, ...] = ()
    dummies: Mapping[int, Dummy] = attrs.field(factory=dict)  # by column
    category_levels: tuple[int, ...] = ()
    linear_change: LinearChange | None = None
    # For each column that `data.conditioning` replaced: its weights on the columns as stated.
    replaced: Mapping[int, Mapping[int, float]] = attrs.field(factory=dict)
    bends: Bends | None = None  # they are the last linear terms of each side
    # For a smooth regressor that linear terms hold: their positions, and their slopes' columns.
    linear_slopes: Mapping[int, Mapping[int, int]] = attrs.field(factory=dict)
    paths: Paths | None = None  # without them, those terms stay at their means along the curve
    # The first smooth regressor is no term, as `x` is none in the line `x:region`.
    has_placeholder: bool = False
    typed_axes: tuple[str, ...] = ()  # the names of a line's plain regressors, if not all are axes
    # For a line's axis: the other regressors that are stored functions of it, and cannot follow it.
    stored_functions: Mapping[int, tuple[Variable, ...]] = attrs.field(factory=dict)

    @property
    def terms(self) -> tuple[Variable, ...]:
        """The regressors that may have a coefficient."""
        return self.regressors[1:] if self.has_placeholder else self.regressors

    @property
    def smooth(self) -> tuple[Variable, ...]:
        """The regressors that the curve depends on."""
        return tuple(variable for variable in self.regressors if not variable.linear)

    @property
    def linear(self) -> tuple[Variable, ...]:
        """The regressors that enter as linear terms."""
        return self.regressors[len(self.smooth) :]

    @property
    def typed_linear(self) -> tuple[Variable, ...]:
        """Those that the user gave, which are all but the controls' bends."""
        return self.linear[: len(self.linear) - (self.bends.count if self.bends else 0)]

    @property
    def endogenous(self) -> tuple[Variable, ...]:
        """The regressors that are not among the instruments."""
        return tuple(v for v in self.terms if not self.is_exogenous(v))

    @property
    def excluded(self) -> tuple[Variable, ...]:
        """The instruments that are not among the regressors."""
        return tuple(v for v in self.instruments or () if not self.is_exogenous(v))

    @property
    def as_typed(self) -> Sample:
        """The sample before any index or control function was made."""
        made = self.index or self.generated
        return made.source if made else self

    @property
    def as_regression(self) -> Sample:
        """The sample with its regressors taken to be exogenous."""
        return attrs.evolve(self.as_typed, regressors=self.regressors, instruments=None)

    @property
    def unit(self) -> float:
        """The engine works on (Y - mean) / unit, so no tolerance depends on Y's units."""
        return self.outcome.scale or 1.0

    @property
    def free_rows(self) -> int:
        """The number of functions, the constant among them, that would fit every row exactly.

        It is the number of rows, less those that effects and generated controls use up.
        """
        controls = len(self.generated.controls) if self.generated else 0
        return self.nobs + 1 - max(self.effect_levels, default=1) - controls

    @property
    def units(self) -> int:
        """How many independent units there are: rows, or clusters."""
        return min(map(len, self.clusterings), default=self.nobs)

    @property
    def unit_name(self) -> str:
        """What `units` counts, for messages."""
        if self.periods is not None:
            return "period"
        return "place" if self.places else "cluster" if self.clusterings else "row"

    @property
    def has_independent_units(self) -> bool:
        """Whether the variance is a sum over rows or clusters, each taken alone."""
        return self.periods is None and self.places is None and len(self.clusterings) < 2

    @property
    def effective_units(self) -> float:
        """The number of equal clusters that these are worth: 1 / (sum of squared weight shares)."""
        if self.cluster_weights is None:
            return self.nobs
        shares = self.cluster_weights / self.cluster_weights.sum()
        return min(float(1 / (shares @ shares)), self.units)

    def with_columns(
        self, values: NewColumns, count: int, *, keep: bool = False
    ) -> tuple[Sample, range]:
        """With `count` more columns, and their positions. `values` works them out for each block.

        With `keep`, rows that are in memory have them worked out once, in one pass.
        """
        if keep and self.rows.is_in_memory:
            kept = np.empty((count, self.nobs))
            self.rows.sum(partial(_store, kept, values), STORED_AT_ONCE, "first stage")
            values = partial(_stored, kept)
        variables = (self.outcome, *self.regressors, *(self.instruments or ()))
        slopes = [column for terms in self.linear_slopes.values() for column in terms.values()]
        first = max(1 + max(*(v.column for v in variables), *slopes), self.first_free)
        rows = ChangedRows(self.rows, partial(_with_columns, first, values))
        return attrs.evolve(self, rows=rows, first_free=first + count), range(first, first + count)

    def is_exogenous(self, variable: Variable) -> bool:
        """Whether the variable stands on both sides."""
        return variable.column in self._exogenous_columns

    @cached_property
    def _exogenous_columns(self) -> set[int]:
        left, right = self.terms, self.regressors if self.instruments is None else self.instruments
        return {v.column for v in left} & {v.column for v in right}


def linear_variable(name: str, column: int) -> Variable:
    """The `Variable` of a generated column that enters as it is, with no standardising."""
    return Variable(
        name=name, mean=0.0, scale=1.0, minimum=-np.inf, maximum=np.inf, linear=True, column=column
    )


def _store(kept: Array, values: NewColumns, block: Block) -> None:
    for column, own in zip(_stored(kept, block), values(block), strict=True):
        column[:] = own


def _stored(kept: Array, block: Block) -> list[Array]:
    return list(kept[:, block.first_row : block.first_row + len(block)])


def _with_columns(first: int, values: NewColumns, block: Block) -> Block:
    return attrs.evolve(block, columns=(*block.columns[:first], *values(block)))
