"""The commands. Each returns what to print, and its docstring is its help."""

import json
import os
import pkgutil
import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import attrs
import numpy as np

from npivkit import api, simulation
from npivkit.cli import output
from npivkit.cli.dose import DoseFindings
from npivkit.cli.findings import ComparisonFindings, Findings, GroupFindings
from npivkit.cli.options import typed_options
from npivkit.cli.records import note_records
from npivkit.data.space import Conley
from npivkit.data.time import HAC
from npivkit.dose.api import dose_response
from npivkit.engine import limits
from npivkit.files.extras import require
from npivkit.files.parquet import read_partitions
from npivkit.files.reader import read
from npivkit.kernel import registry
from npivkit.kernel.errors import NpivError, require_known_options, whole_number
from npivkit.kernel.notes import Note, listening
from npivkit.questions.shared.targets import check_alpha
from npivkit.simulation.sweep import overview

DEMO_ROWS = 5_000
FIT_KEYWORDS = (
    "method",
    "jobs",
    "controls",
    "bend_controls",
    "dim",
    "instrument_dim",
    "weights",
    "cluster",
    "absorb",
    "absorb_method",
)
PANEL_KEYWORDS = ("unit", "time", "start", "comparison", "horizons", "anticipation")


def demo(arguments: Namespace) -> str:
    """Fit a sample from the paper's Engel design, and plot it with the true curve."""
    design = simulation.design("engel")
    sample = design.sample(DEMO_ROWS, np.random.default_rng(0))
    data = {"share": sample["y"], "expenditure": sample["x"], "income": sample["w"]}
    result = api.fit("share ~ expenditure | income", data, rng=0)

    def draw() -> Any:
        axes = result.plot()
        for ax, band, truth in zip(
            axes, result.bands(), (design.truth, design.derivative), strict=True
        ):
            ax.plot(band.x, truth(band.x), "--", color="0.1", lw=1.3, label="True curve")
        axes[0].legend(frameon=False, fontsize="small")
        return axes

    (path,) = output.write(arguments.out, {"demo.png": output.picture(draw)})
    return f"{result.summary()}\n\nWrote {path}"


def compare(arguments: Namespace) -> str:
    """Is a line enough? Fit one to a data file, and a curve in three ways."""
    keywords = _fit_keywords(arguments)
    with _cluster(arguments.scheduler):
        data, notes = _data(arguments)
        fits = api.compare(arguments.formula, data, **keywords)
        return _report(ComparisonFindings(fits, arguments), arguments, {}, notes)


def fit(arguments: Namespace) -> str:
    """Fit a formula to a data file."""
    keywords = _fit_keywords(arguments)
    overlays = output.overlay_keywords(arguments.overlay)
    if arguments.instrument and arguments.sensitivity is None:
        raise NpivError(
            "`--instrument` names the one that `--sensitivity` doubts. Add that flag; or, to fit "
            'with an instrument, put it in the formula, as in "y ~ x | w".'
        )
    if overlays and arguments.by:
        raise NpivError(
            "`--overlay` adds to the plot of one fit. Leave it out, or leave `--by` out."
        )
    with _cluster(arguments.scheduler):
        data, notes = _data(arguments)
        if arguments.by:
            groups = api.fit_groups(arguments.formula, data, arguments.by, **keywords)
            return _report(GroupFindings.of(groups, arguments), arguments, overlays, notes)
        result = api.fit(arguments.formula, data, **keywords)
        return _report(Findings.of(result, arguments), arguments, overlays, notes)


def dose(arguments: Namespace) -> str:
    """What does each dose do? Estimate the curve from a panel, by difference-in-differences."""
    keywords = _fit_keywords(arguments)
    keywords |= {k: v for k in PANEL_KEYWORDS if (v := getattr(arguments, k)) is not None}
    data, notes = _data(arguments)
    effect = dose_response(arguments.formula, data, **keywords)
    return _report(DoseFindings.of(effect, arguments), arguments, {}, notes)


def _fit_keywords(arguments: Namespace) -> dict[str, Any]:
    """It also checks the other flags, so that a mistake in them costs no fit."""
    keywords = _model_keywords(arguments)
    keywords |= {k: v for k in FIT_KEYWORDS if (v := getattr(arguments, k, None)) is not None}
    if arguments.grid:
        low, high, points = arguments.grid
        count = whole_number(
            "--grid", int(points) if points.is_integer() else points, 1, limits.GRID_POINTS
        )
        keywords["grid"] = np.linspace(low, high, count)
    check_alpha(arguments.alpha)
    if arguments.out:
        output.check_targets(arguments.out, output.FIT_FILES, arguments.file)
    return keywords | {"rng": arguments.seed, "progress": arguments.progress}


def _data(arguments: Namespace) -> tuple[Any, list[Note]]:
    """The rows to fit, and what reading and filtering them warned of."""
    with listening() as notes:
        return _rows(arguments), notes


def _rows(arguments: Namespace) -> Any:
    from npivkit.data.formulas.query import filter_rows
    from npivkit.files.dates import with_dates

    dates = dict(arguments.date or ())
    if arguments.scheduler:
        data = with_dates(read_partitions(arguments.file), dates)
    else:
        data = read(
            arguments.file,
            table=arguments.table,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            dates=dates,
        )
    return filter_rows(data, arguments.query) if arguments.query else data


def _report(
    found: Findings | GroupFindings | ComparisonFindings | DoseFindings,
    arguments: Namespace,
    overlays: dict[str, Any],
    input_notes: list[Note],
) -> str:
    if arguments.json:
        more = {"input_notes": note_records(input_notes)} if input_notes else {}
        text = json.dumps(found.record() | more, default=str)
    else:
        text = found.table(arguments.tabulate) if arguments.tabulate else found.text()
    if arguments.out:
        files = found.files(overlays)
        output.check_targets(arguments.out, files, arguments.file)
        paths = output.write(arguments.out, files)
        if not arguments.json and not arguments.tabulate:
            text += f"\n\nWrote {', '.join(map(str, paths))}"
    return text


def plugins(_: Namespace) -> str:
    """List the installed components, and any plugins that failed to load."""
    found = registry.registry()
    rows = sorted((c.kind, c.name, c.distribution, c.description) for c in found.components)
    rows.insert(0, ("kind", "name", "distribution", "description"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    problems = list(found.failures)
    for kind, name in dict.fromkeys((c.kind, c.name) for c in found.components):
        try:
            found.find(kind, name)
        except NpivError as clash:
            problems.append(str(clash))
    return "\n".join(lines + (["", "Failures:", *problems] if problems else []))


def simulate(arguments: Namespace) -> str:
    """Run a Monte Carlo study."""
    study = simulation.simulate(
        _design(arguments.design),
        arguments.n,
        arguments.reps,
        seed=arguments.seed,
        jobs=arguments.jobs,
        fixed_dims=arguments.fixed_dims,
        progress=arguments.progress,
        **_model_keywords(arguments),
    )
    if study.failed == study.reps:
        raise NpivError(f"All {study.reps} replications failed: {study.failures[0]['error']}")
    return json.dumps(study.to_dict()) if arguments.json else study.summary()


def battery(arguments: Namespace) -> str:
    """Run every design of the battery, and report how often the bands cover."""
    table = simulation.battery(
        arguments.reps,
        settings=arguments.settings,
        n=arguments.n,
        seed=arguments.seed,
        jobs=arguments.jobs,
        progress=arguments.progress,
        **_model_keywords(arguments),
    )
    return str(table.to_json(orient="records")) if arguments.json else overview(table)


def _design(name: str) -> simulation.Design:
    if ":" not in name:
        return simulation.design(name)
    sys.path.insert(0, os.getcwd())
    remedy = "Write MODULE:NAME, for a `Design` in a module of this folder or an installed one."
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise NpivError(f"Cannot load the design `{name}` ({error}). {remedy}") from None
    if not isinstance(found, simulation.Design):
        raise NpivError(f"`{name}` is a {type(found).__name__}. {remedy}")
    return found


def _model_keywords(arguments: Namespace) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for keyword, build in registry.BUILDERS.items():
        if choice := getattr(arguments, keyword, None):
            name, options = choice
            factory = registry.registry().find(build.__name__, name).factory
            keywords[keyword] = build(name, **typed_options(factory, options))
    if arguments.vcov:
        keywords["vcov"] = _vcov(*arguments.vcov)
    if arguments.draws is not None:
        keywords["draws"] = arguments.draws
    return keywords


def _vcov(name: str, options: dict[str, Any]) -> str | HAC | Conley:
    kind = {"hac": HAC, "conley": Conley}.get(name.lower())
    fields = attrs.fields_dict(kind) if kind else {}
    require_known_options(name, options, fields)
    # The class itself says which of its arguments is missing.
    needed = {key: None for key, field in fields.items() if field.default is attrs.NOTHING}
    found: str | HAC | Conley = kind(**needed | typed_options(kind, options)) if kind else name
    return found


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = require("distributed", "dask", "`--scheduler`")
    try:
        client: AbstractContextManager[Any] = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise NpivError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address, which "
            "looks like tcp://host:8786, and that the scheduler is running."
        ) from None
    return client
