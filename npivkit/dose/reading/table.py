"""From the user's table and keywords to a `Panel`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.labels import notes_about_labels
from npivkit.data.memory import Encoded
from npivkit.data.notes import DroppedRows
from npivkit.data.sources import columns_of, groupings_in
from npivkit.data.tables.column import Column
from npivkit.data.tables.table import Table, is_partitioned, require_aligned
from npivkit.diagnostics.curve import CollinearTerms
from npivkit.dose.notes import UnitsLeftOut
from npivkit.dose.panel import Panel
from npivkit.dose.reading.formula import DoseFormula
from npivkit.dose.reading.rows import PanelRows, codes_of
from npivkit.dose.reading.treatment import treatment_of
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn
from npivkit.text.lists import counted, joined

ONE_CLUSTER = (
    "A unit must stay in one cluster. Give it that of its first period, or use larger clusters."
)
# Shares of a control's variation that the earlier ones leave. Under the first it is a repeat. Under
# the second, cross-products would lose it, so it is replaced by what is left.
REPEATED, CLOSE = 1e-13, 1e-4


@attrs.frozen(eq=False)
class Roles:
    """The columns that the formula does not name. Each is a list of names or arrays, or empty."""

    unit: Sequence[str | Column]
    time: Sequence[str | Column]
    start: Sequence[str | Column]
    cluster: Sequence[str | Column]

    @classmethod
    def of(cls, table: Table, unit: Any, time: Any, start: Any, cluster: Any) -> Roles:
        def parts(keyword: str, source: Any) -> list[str | Column]:
            return [part for group in groupings_in(keyword, source, table) for part in group]

        if len(groupings_in("cluster", cluster, table)) > 1:
            raise NpivError(
                "`cluster` takes one grouping of the units here. A unit's own periods are always "
                "one cluster, and shocks that all units share drop out of the differences."
            )
        roles = cls(
            parts("unit", unit),
            parts("time", time),
            parts("start", start),
            parts("cluster", cluster),
        )
        if not roles.unit or len(roles.time) != 1 or len(roles.start) > 1:
            raise NpivError(
                'Name one column for each of `unit` and `time`, as in `unit="county", '
                'time="year"`, and at most one for `start`.'
            )
        return roles

    def name(self, keyword: str) -> str:
        return "^".join(p if isinstance(p, str) else p.name for p in getattr(self, keyword))


def read_panel(
    table: Table,
    formula: DoseFormula,
    given: Mapping[str, Column],
    roles: Roles,
    anticipation: int,
    takes_not_yet: bool,
) -> Panel:
    """`given` has the formula's columns that came as arrays."""
    parts = attrs.astuple(roles, recurse=False)
    if is_partitioned(table.source):
        names = [formula.layout.label(code) for code in formula.layout.references.keys() - given]
        names += [part for own in parts for part in own if isinstance(part, str)]
        table = Table.of(table.select(names).compute())
    columns = columns_of(formula.layout, table, given)
    unit, time, start, cluster = (
        [table.column(part) if isinstance(part, str) else part for part in own] for own in parts
    )
    require_aligned([*columns.values(), *unit, *time, *start, *cluster])

    rows, dose = PanelRows.of(unit, time[0]), columns[formula.dose_alias]
    starts, doses, is_unclear = treatment_of(rows, dose, start[0] if start else None, anticipation)
    outcomes = _outcomes(rows, formula, columns, is_unclear)
    clusters = _clusters(rows, cluster) if cluster else None
    covariates, covered = _covariates(rows, formula, columns)

    # Each unit's row among the covariates, or -1.
    places = np.full(len(starts), -1)
    places[covered] = np.arange(len(covered))
    is_treated = starts < len(outcomes)
    faults = {
        f"no known `{dose.name}`": is_treated & np.isnan(doses),
        _lack_of_covariates(covariates): places < 0,
        f"no `{roles.name('cluster')}`": clusters is not None and clusters < 0,
    }
    kept = _kept(faults, is_treated, dose.name)
    kept = kept[np.argsort(-starts[kept], kind="stable")]

    block = covariates.block().at(places[kept])
    weights = np.ones(len(kept)) if block.weights is None else block.weights / block.weights.max()
    names = list(map(formula.layout.label, covariates.encoder.outputs[1:]))
    design, controls = _design(
        {name: block.column(j) for j, name in enumerate(names, 1)}, len(kept)
    )
    return Panel(
        periods=rows.periods.labels,
        outcomes=outcomes.take(kept, axis=1),
        starts=starts[kept],
        doses=doses[kept],
        weights=weights / weights.mean(),
        design=design,
        controls=controls,
        clusters=None if clusters is None else _cluster_codes(clusters[kept], roles),
        anticipation=anticipation,
        takes_not_yet=takes_not_yet,
    )


def _outcomes(
    rows: PanelRows, formula: DoseFormula, columns: Mapping[str, Column], is_unclear: Array | None
) -> Array:
    """(periods, units). An outcome is of no use where the unit may or may not be treated."""
    outcomes, has_row = rows.arranged(formula.outcomes(columns)), rows.positions >= 0
    if missing := np.count_nonzero(has_row & np.isnan(outcomes)):
        warn(DroppedRows(f"Dropped {counted(missing, 'row')} with no `{formula.outcome}`."))
    if is_unclear is not None and (unclear := np.count_nonzero(~np.isnan(outcomes[is_unclear]))):
        note = DroppedRows(
            f"Dropped {counted(unclear, 'row')} in which a unit may or may not be untreated.",
            f"`{columns[formula.dose_alias].name}` is missing there, or just after.",
            "Give untreated units a dose of zero, or name the column of their `start`.",
        )
        warn(note)
        outcomes[is_unclear] = np.nan
    return outcomes


def _clusters(rows: PanelRows, columns: Sequence[Column]) -> Array:
    """(units,): a code for each unit's cluster, or -1."""
    parts = []
    for column in columns:
        codes = codes_of([column])
        arranged = rows.arranged(np.where(codes < 0, np.nan, codes))
        parts.append(Column(column.name, rows.constant(arranged, column, ONE_CLUSTER)))
    return codes_of(parts)


def _cluster_codes(clusters: Array, roles: Roles) -> Array | None:
    """From 0. None if each unit is its own cluster, as it is in any case."""
    distinct, codes = np.unique(clusters, return_inverse=True)
    if len(distinct) < 2:
        raise NpivError(
            f"`{roles.name('cluster')}` has one cluster, so no variance can be estimated. Use a "
            "variable with many values, or leave `cluster` out."
        )
    return codes if len(distinct) < len(codes) else None


def _covariates(
    rows: PanelRows, formula: DoseFormula, columns: Mapping[str, Column]
) -> tuple[Encoded, Array]:
    """The controls and weights in the units' first periods; and the units that have them all."""
    first_rows, is_first = rows.first_rows, np.zeros(len(rows.unit_columns[0].values), bool)
    is_first[first_rows] = True
    try:
        covariates = formula.covariates(columns, is_first)
    except NpivError as error:
        where = "Controls and weights are taken in each unit's first period."
        raise NpivError(f"{where} {error.cause or error}") from None
    for note in notes_about_labels(covariates.encoder, columns):
        warn(note)
    return covariates, np.argsort(first_rows)[covariates.data.kept]


def _lack_of_covariates(covariates: Encoded) -> str:
    data = covariates.data
    lacks = [f"no `{name}`" for name in data.missing]
    if len(data) + data.dropped < len(data.kept):
        lacks.append("a weight of zero")
    return f"{joined(lacks or [''], 'or')} in the first period"


def _kept(faults: Mapping[str, Array | bool], is_treated: Array, dose: str) -> Array:
    """The positions of the units with no fault. The others are counted in a note."""
    is_kept, counts = np.ones(len(is_treated), bool), []
    for fault, has_it in faults.items():
        if count := np.count_nonzero(is_kept & has_it):
            counts.append(f"{count:,} with {fault}")
            is_kept &= ~np.asarray(has_it)
    if counts:
        total = counted(np.count_nonzero(~is_kept), "unit")
        warn(UnitsLeftOut(f"Left out {total} of {len(is_kept):,}.", f"That is {joined(counts)}."))
    if not (is_kept & is_treated).any():
        cause = f", once those are left out: {joined(counts)}" if counts else ""
        raise NpivError(
            f"No unit has a positive `{dose}` and starts within the panel's periods{cause}. Check "
            "the dose, and that any `start` counts time as `time` does."
        )
    return np.flatnonzero(is_kept)


def _design(controls: Mapping[str, Array], units: int) -> tuple[Array, tuple[str, ...]]:
    """`Panel.design`, and the names of the controls that are in it."""
    design, orthogonal = np.ones((2, 1 + len(controls), units))
    names: list[str] = []
    for name, values in controls.items():
        if not np.ptp(values):
            continue
        centred = (values - values.mean()) / np.ptp(values)
        left = centred = centred / centred.std()
        earlier = orthogonal[: 1 + len(names)]
        for _ in range(2):  # the second round removes the first's rounding
            left = left - earlier @ left @ earlier / units
        if (share := np.mean(left**2)) > REPEATED:
            names.append(name)
            orthogonal[len(names)] = left / np.sqrt(share)
            design[len(names)] = centred if share > CLOSE else orthogonal[len(names)]
    if omitted := [f"`{name}`" for name in controls if name not in names]:
        warn(
            CollinearTerms(
                f"Left out {joined(omitted)}: constant, or collinear with earlier controls."
            )
        )
    return design[: 1 + len(names)].copy(), tuple(names)
