"""The keywords of `fit` that `fit_arrays` shares, checked and turned into `Settings`."""

from typing import Any

import attrs
import numpy as np

from npivkit.data.dataset import Dataset
from npivkit.data.space import Conley
from npivkit.data.time import HAC
from npivkit.engine import limits
from npivkit.engine.sample import Sample
from npivkit.engine.sandwich.variances import Vcov, nearby
from npivkit.kernel import registry
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import NpivError, suggest, whole_number
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver
from npivkit.methods import METHODS, Given, Method
from npivkit.procedures.defaults import wrapped
from npivkit.procedures.lepski.rule import Lepski
from npivkit.procedures.settings import Settings, Size


def _method(value: Any) -> Method:
    if isinstance(value, Method):
        return value
    if not isinstance(value, str) or value not in METHODS:
        raise NpivError(f"There is no method {value!r}. {suggest(str(value), METHODS)}")
    return METHODS[value]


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


def _bend_controls(value: Any) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise NpivError(
            f"`bend_controls` must be True, False or None, not {value!r}. To bend only some "
            'controls, write them as splines, as in `controls="bs(age, df=5) + kids"`.'
        )
    return None if value is None else bool(value)


def without_pyfixest_form(cluster: Any, vcov: Any) -> dict[str, Any]:
    """`cluster` and `vcov`, where pyfixest's `vcov={"CRV1": "firm"}` may give both."""
    if isinstance(vcov, dict) and list(vcov) == ["CRV1"] and cluster is None:
        return {"cluster": vcov["CRV1"], "vcov": "CRV1"}
    return {"cluster": cluster, "vcov": vcov}


def _vcov(value: Any) -> str | HAC | Conley | None:
    if value is None or isinstance(value, HAC | Conley):
        return value
    if isinstance(value, str) and value.upper() in ("HC0", "HC1", "HC2", "HC3", "CRV1"):
        return value.upper()
    raise NpivError(
        f'`vcov` must be "HC0", "HC1", "HC2", "HC3", "CRV1", `nk.HAC(time=..., lags=...)` or '
        f"`nk.Conley(lat, lon, cutoff=...)`, not {value!r}. Clusters go in `cluster`. "
        'What others call "hetero" or "robust" is "HC1".'
    )


@attrs.frozen(eq=False, kw_only=True)
class Options:
    """Built before the data are touched, so that a mistake here costs no pass over them."""

    method: Method = attrs.field(converter=_method)
    basis: Basis = attrs.field(converter=registry.basis)
    instrument_basis: Basis | None = attrs.field(converter=_optional_basis)
    solver: Solver = attrs.field(converter=registry.solver)
    bootstrap: Bootstrap = attrs.field(converter=registry.bootstrap)
    selection: Rule | None = attrs.field(converter=_optional_rule)
    vcov: str | HAC | Conley | None = attrs.field(converter=_vcov)
    dim: Size = attrs.field(converter=_dim)
    instrument_dim: Size = attrs.field(converter=_instrument_dim)
    bend_controls: bool | None = attrs.field(converter=_bend_controls)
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
    def given(self) -> Given:
        return Given(
            basis=self.basis,
            instrument_basis=self.instrument_basis,
            rule=self.selection,
            dim=self.dim,
            instrument_dim=self.instrument_dim,
        )

    def settings(self, dataset: Dataset) -> Settings:
        sample, grid = dataset.sample, None
        if self.grid is not None:
            grid = dataset.points.grid("grid", self.grid, range(len(sample.smooth))).values
        instrument_basis = self.instrument_basis or self.basis.smoother()
        has_own_sieve = self.instrument_basis or dataset.encoder.spells_out_instruments
        settings = Settings(
            method=self.method.name,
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
        )
        return self.method.configure(settings, sample, self.given)

    def _variance(self, sample: Sample) -> Vcov:
        if isinstance(self.vcov, HAC):
            assert sample.periods is not None
            return Vcov("HAC", self.vcov.lags_for(len(np.unique(sample.periods))))
        if isinstance(self.vcov, Conley):
            return Vcov("Conley", nearby=nearby(sample))
        return Vcov(self.vcov, is_required=True) if self.vcov else Vcov(is_default=True)
