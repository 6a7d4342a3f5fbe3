"""The keywords of `fit` that `fit_arrays` shares, checked and turned into `Settings`."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from npivkit.data.dataset import Dataset
from npivkit.data.space import Conley
from npivkit.data.time import HAC
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.variances import Vcov, nearby
from npivkit.kernel import limits, registry
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import NpivError, suggest, warn, whole_number
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver
from npivkit.kernel.variable import Variable
from npivkit.methods.control_function.method import for_a_control_function
from npivkit.methods.linear import for_a_line, separately
from npivkit.procedures.lepski.rule import Lepski
from npivkit.procedures.settings import Settings

# From the least general to the most.
WRAPPERS = ("tensor", "additive", "partially_linear")

METHODS = ("npiv", "linear", "control_function")

Size: TypeAlias = int | tuple[int, ...] | None


def _optional_basis(value: str | Basis | None) -> Basis | None:
    return None if value is None else registry.basis(value)


def _optional_rule(value: str | Rule | None) -> Rule | None:
    return None if value is None else registry.rule(value)


def _size(keyword: str, value: Any, limit: int) -> Size:
    if isinstance(value, tuple | list) and len(value) > 1:
        return tuple(whole_number(keyword, part, 1, limit) for part in value)
    value = value[0] if isinstance(value, tuple | list) and value else value
    return None if value is None else whole_number(keyword, value, 1, limit)


def _dim(value: Any) -> Size:
    return _size("dim", value, limits.REGRESSOR_COLUMNS)


def _instrument_dim(value: Any) -> Size:
    return _size("instrument_dim", value, limits.INSTRUMENT_COLUMNS)


def _jobs(value: Any) -> int | None:
    return None if value in (None, -1) else whole_number("jobs", value, 1, 4096)


def _vcov(value: Any) -> str | HAC | Conley | None:
    if value is None or isinstance(value, HAC | Conley):
        return value
    if isinstance(value, str) and value.upper() in ("HC0", "HC1", "HC2", "HC3"):
        return value.upper()
    raise NpivError(
        f'`vcov` must be "HC0", "HC1", "HC2", "HC3", `nk.HAC(time=..., lags=...)` or '
        f"`nk.Conley(lat, lon, cutoff=...)`, not {value!r}. Clusters go in `cluster`."
    )


@attrs.frozen(eq=False, kw_only=True)
class Options:
    """Built before the data are touched, so that a mistake here costs no pass over them."""

    method: str
    basis: Basis = attrs.field(converter=registry.basis)
    instrument_basis: Basis | None = attrs.field(converter=_optional_basis)
    solver: Solver = attrs.field(converter=registry.solver)
    bootstrap: Bootstrap = attrs.field(converter=registry.bootstrap)
    selection: Rule | None = attrs.field(converter=_optional_rule)
    vcov: str | HAC | Conley | None = attrs.field(converter=_vcov)
    dim: Size = attrs.field(converter=_dim)
    instrument_dim: Size = attrs.field(converter=_instrument_dim)
    grid: Any
    draws: int
    absorb_method: str
    weights: Any
    cluster: Any
    absorb: Any
    rng: Any
    progress: bool | None
    jobs: int | None = attrs.field(converter=_jobs)

    def __attrs_post_init__(self) -> None:
        if self.method not in METHODS:
            raise NpivError(
                f"There is no method {self.method!r}. {suggest(str(self.method), METHODS)}"
            )
        whole_number("draws", self.draws, 2, limits.DRAWS)
        if self.instrument_dim is not None and self.dim is None:
            raise NpivError(
                "`instrument_dim` needs `dim`: when J is chosen from the data, K follows it. "
                "Fix both, or change the link with `selection=nk.Lepski(q=...)`."
            )
        if self.absorb_method not in ("joint", "two_step"):
            raise NpivError(
                f'`absorb_method` must be "joint" or "two_step", not {self.absorb_method!r}.'
            )

    @property
    def is_linear(self) -> bool:
        return self.method == "linear"

    def sample(self, sample: Sample) -> Sample:
        """With W = X the model is regression, unless the instruments get a sieve of their own."""
        if self.is_linear:
            is_regression = not sample.endogenous
            instruments = None if is_regression else separately(sample.instruments or ())
            return attrs.evolve(
                sample, regressors=separately(sample.regressors), instruments=instruments
            )
        has_own_sieve = self.instrument_basis or self.instrument_dim not in (None, self.dim)
        if sample.instruments is None:
            if has_own_sieve:
                warn("A regression has no instruments, so their basis and dimension are ignored.")
            return sample
        if has_own_sieve or _terms(sample.instruments) != _terms(sample.regressors):
            return sample
        return attrs.evolve(sample, instruments=None)

    def settings(self, dataset: Dataset) -> Settings:
        sample, grid = dataset.sample, None
        if self.grid is not None:
            grid = dataset.points.grid("grid", self.grid, range(len(sample.smooth))).values
        instrument_basis = self.instrument_basis or self.basis.smoother()
        has_own_sieve = self.instrument_basis or dataset.encoder.spells_out_instruments
        settings = Settings(
            method=self.method,
            basis=wrapped(self.basis, sample.regressors),
            instrument_basis=wrapped(instrument_basis, sample.instruments or sample.regressors),
            index_basis=None if has_own_sieve else instrument_basis,
            solver=self.solver,
            bootstrap=self.bootstrap,
            rule=self.selection or Lepski(),
            vcov=self._variance(sample),
            dim=self.dim,
            instrument_dim=self.instrument_dim,
            grid=grid,
            draws=int(self.draws),
            two_step=self.absorb_method == "two_step",
            jobs=self.jobs,
        )
        if self.method == "control_function":
            return for_a_control_function(settings, sample, self.instrument_basis, self.selection)
        if not self.is_linear:
            return settings
        has_basis = self.basis not in (registry.basis("bspline"), registry.basis("additive"))
        if self.dim is not None or has_basis or self.instrument_basis:
            warn('`method="linear"` fits a line, so any basis and dimension are ignored.')
        return for_a_line(settings)

    def _variance(self, sample: Sample) -> Vcov:
        if isinstance(self.vcov, HAC):
            assert sample.periods is not None
            return Vcov("HAC", self.vcov.lags_for(len(np.unique(sample.periods))))
        if isinstance(self.vcov, Conley):
            return Vcov("Conley", nearby=nearby(sample))
        return Vcov(self.vcov, is_required=True) if self.vcov else Vcov(is_default=True)


def wrapped(basis: Basis, variables: Sequence[Variable]) -> Basis:
    """The basis itself, or inside the simplest wrapper that can take these variables."""
    if basis.accepts(variables):
        return basis
    wrappers = (registry.basis(name, basis=basis) for name in WRAPPERS)
    return next(wrapper for wrapper in wrappers if wrapper.accepts(variables))


def _terms(variables: Sequence[Variable]) -> set[tuple[bool, frozenset[int]]]:
    """The terms of one side, in no order."""

    def members(of: Variable) -> frozenset[int]:
        return frozenset(v.column for v in variables if (v.linear, v.term) == (of.linear, of.term))

    return {(variable.linear, members(variable)) for variable in variables}
