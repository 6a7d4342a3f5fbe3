"""`fit`, `fit_arrays`, `fit_groups` and `compare`."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

import attrs

from npivkit.data.dataset import Dataset
from npivkit.data.progress import wanted
from npivkit.data.sources import Grouping, from_arrays, from_formula
from npivkit.data.space import Conley
from npivkit.data.split import split
from npivkit.data.time import HAC
from npivkit.diagnostics.remedies import listed
from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.options import Options
from npivkit.fitting.run import run, seeded
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import (
    NpivError,
    require_known_options,
    warn,
)
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver
from npivkit.report.comparison import Comparison, by_text
from npivkit.report.groups import Groups
from npivkit.report.result import Result
from npivkit.text.document import opening

Source = Callable[[Grouping, bool, int | None], Dataset]


class NotOneCurveError(NpivError):
    """It ends a comparison, where another refusal ends only one of its fits."""


def fit(
    formula: str,
    data: Any,
    *,
    controls: str | Sequence[str] | None = None,
    method: str = "npiv",
    basis: str | Basis = "bspline",
    instrument_basis: str | Basis | None = None,
    solver: str | Solver = "tsls",
    bootstrap: str | Bootstrap = "gaussian",
    dim: int | Sequence[int] | None = None,
    instrument_dim: int | Sequence[int] | None = None,
    selection: str | Rule | None = None,
    grid: Any = None,
    draws: int = 1000,
    rng: Any = None,
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    absorb_method: str = "joint",
    vcov: str | HAC | Conley | None = None,
    progress: bool | None = None,
    jobs: int | None = None,
    **unknown: Any,
) -> Result:
    """Estimate h in E[Y - h(X) | W] = 0, choosing the sieve dimension from the data.

    Args:
        formula: Such as "y ~ x | w", "y ~ x" or "y ~ s(x) + z | s(w) + z"; or as fixest or
            linearmodels types it. It is run as code. Several instruments for one regressor are
            combined into an index, unless they are typed as `s(w1, w2)`.
        data: A pandas, polars, pyarrow or Dask frame, or a dict of arrays.
        controls: Exogenous terms to add to both sides, such as "age + C(state)".
        method: "npiv" is the paper's model. "linear" is two-stage least squares, with every
            variable as it was typed; it uses no basis, dimension or rule. "control_function"
            assumes that the instruments only shift and stretch one endogenous regressor, and so
            finds a curve from binary or modest ones. It is not the paper's method.
        basis, instrument_basis, solver, bootstrap: A registered name or an instance. By default
            the instrument basis is the regressor's, one order smoother, over the instruments' own
            range. Giving `instrument_basis`, or `dim`, turns off the index.
        dim, instrument_dim: Fix J and K, the numbers of functions of the regressors and of the
            instruments; or a size for each variable, as in (7, 4). The bands then make no
            allowance for bias.
        selection: The rule that chooses the curve's flexibility, by name or as an instance. By
            default the paper's, `Lepski()`; but "bayes" under a control function, unless `dim`,
            the basis, the solver or a regressor with under six values rules that out.
        grid: Where J is chosen and bands hold; by default the 1st to 99th percentile.
        draws: The number of bootstrap draws.
        rng: A seed or a NumPy generator. With None, the summary prints a seed that repeats the run.
        weights, cluster: A column name or an array. A list of two clusters two ways.
        absorb: One or more sets of fixed effects, as column names or arrays. Here and in
            `cluster`, "firm^year" is each combination of the two.
        absorb_method: "joint" has the dummies on both sides. "two_step" is the paper's section 3.2.
        vcov: "HC0" to "HC3", `HAC(...)` or `Conley(...)`. By default HC0, but HC3 under "bayes",
            or if J is chosen from a small sample.
        progress: Show a bar on long work; by default in a terminal or a notebook.
        jobs: Threads for data in memory; by default every core allowed. No result depends on it.
    """
    _require_known(fit, unknown)
    options = Options(
        method=method,
        basis=basis,
        instrument_basis=instrument_basis,
        solver=solver,
        bootstrap=bootstrap,
        dim=dim,
        instrument_dim=instrument_dim,
        selection=selection,
        grid=grid,
        draws=draws,
        rng=rng,
        weights=weights,
        cluster=cluster,
        absorb=absorb,
        absorb_method=absorb_method,
        vcov=vcov,
        progress=progress,
        jobs=jobs,
    )
    return _fit(partial(from_formula, formula, controls, options.is_linear, data, None), options)


def fit_arrays(
    y: Any,
    x: Any,
    w: Any = None,
    *,
    controls: Any = None,
    method: str = "npiv",
    basis: str | Basis = "bspline",
    instrument_basis: str | Basis | None = None,
    solver: str | Solver = "tsls",
    bootstrap: str | Bootstrap = "gaussian",
    dim: int | Sequence[int] | None = None,
    instrument_dim: int | Sequence[int] | None = None,
    selection: str | Rule | None = None,
    grid: Any = None,
    draws: int = 1000,
    rng: Any = None,
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    absorb_method: str = "joint",
    vcov: str | HAC | Conley | None = None,
    progress: bool | None = None,
    jobs: int | None = None,
    **unknown: Any,
) -> Result:
    """`fit` for arrays. The other keywords are those of `fit`.

    Args:
        y: The outcome, of shape (n,) or (n, 1).
        x: The regressors, (n,) or (n, d). Several form one joint smooth, unless the basis is
            "additive".
        w: The instruments, likewise; but several for one regressor become an index. None is
            regression.
        controls: Exogenous linear terms, (n,) or (n, p). A frame may hold categories.
    """
    _require_known(fit_arrays, unknown)
    options = Options(
        method=method,
        basis=basis,
        instrument_basis=instrument_basis,
        solver=solver,
        bootstrap=bootstrap,
        dim=dim,
        instrument_dim=instrument_dim,
        selection=selection,
        grid=grid,
        draws=draws,
        rng=rng,
        weights=weights,
        cluster=cluster,
        absorb=absorb,
        absorb_method=absorb_method,
        vcov=vcov,
        progress=progress,
        jobs=jobs,
    )
    return _fit(partial(from_arrays, y, x, w, controls), options)


def fit_groups(formula: str, data: Any, by: Any, **options: Any) -> Groups:
    """A fit for each group of rows, with its own J. The other keywords are those of `fit`.

    A group that cannot be fitted is named in a warning, and in `failures`.

    Args:
        by: A column name, or an array of labels. A list of them, or "a^b", gives a group for each
            combination, whose label is a tuple.
    """
    _require_known(fit, options)
    controls, shared = _shared(options)
    name, groups = split(data, by)
    results, failures = {}, {}
    for label, table, rows in groups:
        load = partial(from_formula, formula, controls, shared.is_linear, table, rows)
        try:
            results[label] = _fit(load, shared, f"Group {name} = {label}: ")
        except NpivError as error:
            failures[label] = str(error)
    if not results:
        raise NpivError(f"No group of `{name}` could be fitted. {next(iter(failures.values()))}")
    for label, cause in failures.items():
        warn(f"The group {name} = {label} was not fitted. {cause}")
    return Groups(name, results, failures)


def compare(formula: str, data: Any, **options: Any) -> Comparison:
    """Is a line enough? Fit one, and a curve in three ways, for one smooth regressor.

    The fits are "linear", "lepski", "bayes" and "control_function". Each is what `fit` gives with
    the same seed. One that is refused is named in `failures`, and the others still run.

    Args:
        options: The keywords of `fit`, but for `method`, `selection`, `dim` and `instrument_dim`.
            Bases and the solver are for the curves alone.
    """
    varied = ("method", "selection", "dim", "instrument_dim")
    for keyword in varied:
        if keyword in options:
            raise NpivError(
                f"`compare` tries each method and rule, so it takes no `{keyword}`. Leave that "
                "out, or use `nk.fit` for one fit."
            )
    require_known_options(
        "compare", options, [k for k in fit.__kwdefaults__ or {} if k not in varied]
    )
    controls, shared = _shared(options)
    plain: dict[str, Any] = {"basis": "bspline", "instrument_basis": None, "solver": "tsls"}
    variants = {
        "linear": attrs.evolve(shared, method="linear", **plain),
        "lepski": shared,
        "bayes": attrs.evolve(shared, selection="bayes"),
        "control_function": attrs.evolve(shared, method="control_function"),
    }

    @cache  # the curves share their rows
    def load(is_linear: bool) -> Dataset:
        dataset = _load(partial(from_formula, formula, controls, is_linear, data, None), shared)
        _require_one_curve(dataset)
        return dataset

    results, failures = {}, {}
    for name, own in variants.items():
        try:
            with one_blas_thread():  # the fits' warnings are given together, below
                results[name] = Result(run(load(own.is_linear), own, tell=lambda _: None))
        except NotOneCurveError:
            raise
        except NpivError as error:
            failures[name] = str(error)
    if not results:
        raise NpivError(failures["linear"])
    notes = [(name, "It was refused.") for name in failures]
    notes += [(name, opening(note)) for name, one in results.items() for note in one.notes]
    if notes:
        warn("\n".join([*by_text(notes, results), "The comparison's `summary()` says more."]))
    return Comparison(results, failures)


def _require_one_curve(dataset: Dataset) -> None:
    sample = dataset.sample
    if len(sample.smooth) > 1:
        raise NotOneCurveError(
            f"`compare` takes a curve in one regressor, and here are {listed(sample.smooth)}. "
            'Move the others to `controls`, or use `nk.fit` and its `test("linear")`.'
        )
    if terms := [sample.linear[j] for j in sample.linear_slopes.get(0, ())]:
        raise NotOneCurveError(
            f"`{sample.smooth[0].name}` is also in {listed(terms)}, so the line would not be a "
            "line. A curve needs no powers: leave that out, or use `nk.fit`."
        )


def _shared(options: dict[str, Any]) -> tuple[Any, Options]:
    """The controls and other keywords of several fits, with one seed for them all."""
    keywords = {**(fit.__kwdefaults__ or {}), **options}
    if keywords["rng"] is None:
        keywords["rng"] = seeded(None)[1]
    return keywords.pop("controls"), Options(**keywords)


def _require_known(function: Callable[..., Result], keywords: Iterable[str]) -> None:
    require_known_options(function.__name__, keywords, function.__kwdefaults__ or {})


@one_blas_thread()
def _fit(source: Source, options: Options, prefix: str = "") -> Result:
    return Result(run(_load(source, options), options, lambda note: warn(prefix + note)))


def _load(source: Source, options: Options) -> Dataset:
    grouping = Grouping(options.weights, options.cluster, options.absorb, options.vcov)
    return source(grouping, wanted(options.progress), options.jobs)
