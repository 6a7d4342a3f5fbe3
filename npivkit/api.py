"""`fit`, `fit_arrays`, `fit_groups` and `compare`."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import chain, count
from typing import Any

import attrs

from npivkit.data.dataset import Dataset
from npivkit.data.progress import clock, wanted
from npivkit.data.sources import Grouping, from_arrays, from_formula
from npivkit.data.space import Conley
from npivkit.data.split import split
from npivkit.data.time import HAC
from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.options import Options, without_pyfixest_form
from npivkit.fitting.run import run, seeded
from npivkit.kernel import registry
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import NpivError, require_known_options
from npivkit.kernel.notes import listening, warn
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver
from npivkit.methods import CONTROL_FUNCTION, LINE
from npivkit.procedures import defaults
from npivkit.report.comparison import Comparison, overview
from npivkit.report.groups import Groups, NotFitted
from npivkit.report.result import Result
from npivkit.text.lists import listed

Source = Callable[[Grouping, bool, int | None], Dataset]


class NotOneCurveError(NpivError):
    """It ends a comparison, where another refusal ends only one of its fits."""


def fit(
    formula: str,
    data: Any,
    *,
    controls: str | Sequence[str] | None = None,
    bend_controls: bool | None = None,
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
        bend_controls: True gives each numeric control with ten values or more a natural cubic
            spline. By default the fit warns if a control needs one, and a control function adds
            it. False does neither.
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
        vcov: "HC0" to "HC3", `HAC(...)`, `Conley(...)`, or "CRV1" for pyfixest's clustered errors.
            By default HC0, but HC3 under "bayes", or if J is chosen from a small sample.
        progress: Show a bar or a clock on long work; by default in a terminal or a notebook.
        jobs: Threads, by default every core allowed. Dask reads its own rows. No result depends
            on it.
    """
    _require_known(fit, unknown)
    options = Options(
        method=method,
        bend_controls=bend_controls,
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
        absorb=absorb,
        absorb_method=absorb_method,
        progress=progress,
        jobs=jobs,
        **without_pyfixest_form(cluster, vcov),
    )
    is_linear = not options.method.fits_curve
    return _fit(partial(from_formula, formula, controls, is_linear, data, None), options)


def fit_arrays(
    y: Any,
    x: Any,
    w: Any = None,
    *,
    controls: Any = None,
    bend_controls: bool | None = None,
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
        bend_controls=bend_controls,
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
    return _fit(partial(from_arrays, y, x, w, controls, not options.method.fits_curve), options)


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
        load = partial(from_formula, formula, controls, not shared.method.fits_curve, table, rows)
        try:
            with listening(f"Group {name} = {label}: "):
                results[label] = _fit(load, shared)
        except NpivError as error:
            failures[label] = str(error)
    if not results:
        raise NpivError(f"No group of `{name}` could be fitted. {next(iter(failures.values()))}")
    for label, cause in failures.items():
        warn(NotFitted(f"The group {name} = {label} was not fitted.", cause))
    return Groups(name, results, failures)


def compare(formula: str, data: Any, **options: Any) -> Comparison:
    """Is a line enough? Fit one, and a curve in three ways, for one smooth regressor.

    The fits are "linear", "lepski", "bayes" and "control_function". Each is what `fit` gives with
    the same seed. One that is refused is named in `failures`, and the others still run.

    Args:
        options: The keywords of `fit`, but for `method`, `dim` and `instrument_dim`. Bases and the
            solver are for the curves alone. `selection` is a rule, or a list of them: each adds a
            fit of the paper's model, under its registered name or else its class's, in lower case.
    """
    varied = ("method", "dim", "instrument_dim")
    for keyword in varied:
        if keyword in options:
            raise NpivError(
                f"`compare` tries each method and rule, so it takes no `{keyword}`. Leave that "
                "out, or use `nk.fit` for one fit."
            )
    require_known_options(
        "compare", options, [k for k in fit.__kwdefaults__ or {} if k not in varied]
    )
    more_rules = options.pop("selection", None)
    controls, shared = _shared(options)

    @cache  # the curves share their rows
    def load(is_linear: bool) -> Dataset:
        source = partial(from_formula, formula, controls, is_linear, data, None)
        dataset = _load(partial(source, is_beside_curves=True), shared)
        _require_one_curve(dataset)
        return dataset

    results, failures, causes = {}, {}, {}
    for name, own in _variants(shared, more_rules).items():
        dataset = None
        try:
            # Quietly, since one warning below has them all.
            with one_blas_thread(), listening(quietly=True), clock(wanted(own.progress)):
                dataset = load(not own.method.fits_curve)
                results[name] = Result(run(dataset, own))
        except NotOneCurveError:
            raise
        except NpivError as error:
            failures[name] = str(error)
            is_ours = name in (defaults.RULE, defaults.SECOND_RULE)  # another has its own reasons
            of_method = is_ours and dataset and own.method.why_no_curve(dataset.sample)
            causes[name] = of_method or error.cause or str(error)
    if not results:
        raise NpivError(next(iter(failures.values())))
    comparison = Comparison(results, failures, causes)
    if note := overview(comparison):
        warn(note)
    return comparison


def _variants(shared: Options, more_rules: Any) -> dict[str, Options]:
    """The options of each fit of a comparison, by its key."""
    plain: dict[str, Any] = {"basis": defaults.BASIS, "solver": defaults.SOLVER}
    variants = {LINE.name: attrs.evolve(shared, method=LINE, instrument_basis=None, **plain)}
    for name in (defaults.RULE, defaults.SECOND_RULE):
        variants[name] = attrs.evolve(shared, selection=name)
    variants[CONTROL_FUNCTION.name] = attrs.evolve(shared, method=CONTROL_FUNCTION)

    names = {component.factory: component.name for component in registry.registry().components}
    rules = more_rules if isinstance(more_rules, list | tuple) else [more_rules]
    for rule in (registry.rule(one) for one in rules if one is not None):
        name = names.get(type(rule), type(rule).__name__.lower())
        if name in variants and variants[name].selection == rule:
            raise NpivError(
                f"`compare` already has the fit `{name}`, so it takes no `selection` that repeats "
                "it. Leave that out, or use `nk.fit` for one fit."
            )
        keys = chain([name], (f"{name}_{number}" for number in count(2)))
        variants[next(k for k in keys if k not in variants)] = attrs.evolve(shared, selection=rule)
    return variants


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
    keywords |= without_pyfixest_form(keywords["cluster"], keywords["vcov"])
    if keywords["rng"] is None:
        keywords["rng"] = seeded(None)[1]
    return keywords.pop("controls"), Options(**keywords)


def _require_known(function: Callable[..., Result], keywords: Iterable[str]) -> None:
    require_known_options(function.__name__, keywords, function.__kwdefaults__ or {})


@one_blas_thread()
def _fit(source: Source, options: Options) -> Result:
    with clock(wanted(options.progress)):
        return Result(run(_load(source, options), options))


def _load(source: Source, options: Options) -> Dataset:
    grouping = Grouping(options.weights, options.cluster, options.absorb, options.vcov)
    with listening(quietly=True) as notes:  # each fit of the dataset warns of them
        dataset = source(grouping, wanted(options.progress), options.jobs)
    return attrs.evolve(dataset, notes=tuple(notes))
