"""`dose_response`."""

from collections.abc import Iterable, Sequence
from typing import Any

from npivkit.data.progress import wanted
from npivkit.data.tables.table import Table
from npivkit.dose.reading.formula import DoseFormula
from npivkit.dose.reading.table import Roles, read_panel
from npivkit.dose.report.result import DoseResponse
from npivkit.dose.study import estimate_study
from npivkit.dose.windows import checked_horizons
from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.options import Options, without_pyfixest_form
from npivkit.fitting.run import seeded
from npivkit.kernel.basis import Basis
from npivkit.kernel.errors import (
    NpivError,
    UnknownOptionError,
    require_known_options,
    suggest,
    whole_number,
)
from npivkit.kernel.notes import listening
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver
from npivkit.methods import PAPER
from npivkit.procedures import defaults

COMPARISONS = ("not_yet", "never")
IN_THE_FORMULA = 'Put it in the formula, as in "y ~ dose".'
# What users of contdid, moderndid and `fit` type, and what to do here.
ELSEWHERE = {
    **dict.fromkeys(["idname", "id", "ivar", "entity"], "Use `unit`."),
    **dict.fromkeys(["tname", "period"], "Use `time`."),
    **dict.fromkeys(["gname", "gvar", "group", "cohort"], "Use `start`."),
    **dict.fromkeys(["yname", "dname", "dose"], IN_THE_FORMULA),
    **dict.fromkeys(["min_e", "max_e", "balance_e"], "Use `horizons`, as in `range(5)`."),
    **dict.fromkeys(["degree", "num_knots"], "Use `basis` and `dim`. A cubic is `dim=4`."),
    **dict.fromkeys(["alp", "alpha", "cband"], "Give `alpha` or `kind` to the result's `band`."),
    "control_group": 'Use `comparison="not_yet"` or `comparison="never"`.',
    "xformla": "Use `controls`, with no `~`.",
    "weightsname": "Use `weights`.",
    "clustervars": "Use `cluster`.",
    "biters": "Use `draws`.",
    "dvals": "Use `grid`, or ask the result for `band(at)`.",
    "absorb": "The effects of units and periods drop out. For trends by group, use `controls`.",
    "bend_controls": 'Add the powers of a control, as in `controls="z + I(z**2)"`.',
}


def dose_response(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    start: Any = None,
    comparison: str = "not_yet",
    horizons: Iterable[int] | int | None = None,
    anticipation: int = 0,
    controls: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    selection: str | Rule | None = None,
    basis: str | Basis = "bspline",
    solver: str | Solver = "tsls",
    dim: int | None = None,
    grid: Any = None,
    draws: int = 1000,
    rng: Any = None,
    vcov: str | None = None,
    progress: bool | None = None,
    jobs: int | None = None,
    **unknown: Any,
) -> DoseResponse:
    """What does each dose do? Estimate the curve from a panel, by difference-in-differences.

    Args:
        formula: "y ~ dose". Either may be transformed, as in "np.log(y) ~ np.log(dose)": a dose of
            zero in the data still means untreated.
        data: A long table, with a row for each unit and period, of any kind that `fit` takes. A
            Dask frame's columns are brought into memory.
        unit, time: Column names or arrays, of numbers, text or dates. Both are needed.
        start: The column with each unit's first treated period; zero, infinity or a missing value
            means never. Leave it out if the dose is zero until treatment starts.
        comparison: "not_yet" compares with all units that are still untreated, and "never" with
            those that are never treated.
        horizons: The periods since the start that the curve averages, such as `range(3)`; by
            default all. Negative ones, before the base period, give a placebo curve.
        anticipation: The number of periods before the start in which units may already react.
        controls: Terms on which the trends may depend, such as "income + C(region)". They and the
            `weights` are taken at each unit's first period.
        cluster: A grouping of the units. By default each unit is a cluster.
        vcov: "HC0" to "HC3". By default the curve's shape has what `fit` would choose. Its level,
            the overall effect and the horizons have HC3; or HC0, if `dim` is fixed.
        weights, selection, basis, solver, dim, grid, draws, rng, progress, jobs: As in `fit`.
    """
    for name in unknown.keys() & ELSEWHERE:
        raise UnknownOptionError(f"`dose_response` has no option `{name}`. {ELSEWHERE[name]}")
    require_known_options("dose_response", unknown, dose_response.__kwdefaults__ or {})
    if comparison not in COMPARISONS:
        raise NpivError(
            f"There is no `comparison` {comparison!r}. {suggest(str(comparison), COMPARISONS)}"
        )
    anticipation = whole_number("anticipation", anticipation, 0, 10**6)
    horizons = checked_horizons(horizons, anticipation)
    options = Options(
        method=PAPER,
        basis=basis,
        solver=solver,
        bootstrap=defaults.BOOTSTRAP,
        selection=selection,
        dim=dim,
        grid=grid,
        draws=draws,
        rng=rng,
        weights=weights,
        progress=progress,
        jobs=jobs,
        instrument_basis=None,
        instrument_dim=None,
        bend_controls=None,
        absorb=None,
        absorb_method="joint",
        **_variance(**without_pyfixest_form(cluster, vcov)),
    )

    table, (generator, seed) = Table.of(data), seeded(rng)
    with one_blas_thread(), listening() as notes:
        roles = Roles.of(table, unit, time, start, options.cluster)
        terms, given = DoseFormula.of(formula, controls, weights, table)
        panel = read_panel(table, terms, given, roles, anticipation, comparison == "not_yet")
        study = estimate_study(panel, terms, horizons, options, generator, wanted(progress))
    names = {keyword: roles.name(keyword) for keyword in ("unit", "time", "cluster")}
    return DoseResponse(study, names, seed, tuple(notes))


def _variance(cluster: Any, vcov: Any) -> dict[str, Any]:
    """CRV1 differs from HC1 only in how it counts fixed effects."""
    if vcov is not None and str(vcov).upper() not in ("HC0", "HC1", "HC2", "HC3", "CRV1"):
        raise NpivError(
            f'`vcov` must be "HC0" to "HC3" here, not {vcov!r}. A unit\'s errors may be correlated '
            "over time in any case. For correlation between units, pass their groups as `cluster`."
        )
    return {"cluster": cluster, "vcov": "HC1" if str(vcov).upper() == "CRV1" else vcov}
