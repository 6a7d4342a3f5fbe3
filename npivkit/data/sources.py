"""The two ways in: a formula with a table, and plain arrays."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.data import memory
from npivkit.data.dataset import Dataset, require_variation
from npivkit.data.formulas.layout import ORDERINGS, WITH_DATES, Layout, Reference, Side, Space
from npivkit.data.formulas.paths import paths_of
from npivkit.data.formulas.roles import notes_about_steps
from npivkit.data.redundancy import redundant_axes
from npivkit.data.space import Conley
from npivkit.data.tables.column import Column
from npivkit.data.tables.names import alias, has_column, number_of
from npivkit.data.tables.table import Table, is_partitioned, require_aligned, split_columns
from npivkit.data.time import HAC
from npivkit.engine import limits
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

MOST_SETS = 8


@attrs.frozen(eq=False)
class Grouping:
    """The arguments that say how rows are weighted and grouped: names or arrays."""

    weights: Any
    cluster: Any
    absorb: Any
    vcov: Any


def from_formula(
    formula: str,
    controls: Any,
    is_linear: bool,
    data: Any,
    rows: Column | None,
    grouping: Grouping,
    progress: bool,
    jobs: int | None,
    is_beside_curves: bool = False,
) -> Dataset:
    """`rows` marks one group's rows, of data in memory."""
    from npivkit.data.formulas.formula import parse

    table = Table.of(data)
    layout, given = with_grouping(parse(formula, table.names, controls, is_linear), grouping, table)
    layout = attrs.evolve(layout, is_beside_curves=is_beside_curves)
    if is_partitioned(data):
        from npivkit.data.partitioned import partitions

        return _loaded(partial(partitions.load, layout, table, given, progress, jobs))
    columns = columns_of(layout, table, given)
    if rows is not None:
        require_aligned([*columns.values(), rows])
        columns = {alias: column.take(rows.values) for alias, column in columns.items()}
    return _loaded(partial(memory.load, layout, columns, progress, jobs, rows is not None))


def columns_of(layout: Layout, table: Table, given: Mapping[str, Column]) -> dict[str, Column]:
    """A column for each of the layout's aliases: from `given`, or else from the table."""
    columns = {
        alias: given.get(alias) or table.column(reference.name)
        for alias, reference in layout.references.items()
    }
    for code, reference in layout.references.items():
        if code == layout.time or reference.place in ("date", *ORDERINGS, *WITH_DATES):
            columns[code] = columns[code].with_date_order()
    return columns


def _loaded(load: Callable[[Collection[str]], Dataset]) -> Dataset:
    """`load` takes the code of a line's redundant axes, which only a first reading can show."""
    dataset = load(())
    if not dataset.encoder.layout.is_line:
        return dataset
    if redundant := redundant_axes(dataset):
        dataset = load(redundant)
    sample = dataset.sample
    require_variation(sample.smooth)
    for note in notes_about_steps(dataset.encoder.layout):
        warn(note)
    if dataset.originals and sample.linear_slopes:
        paths = paths_of(dataset.encoder, dataset.originals, sample.linear_slopes)
        dataset = attrs.evolve(dataset, sample=attrs.evolve(sample, paths=paths))
    return dataset


def from_arrays(
    y: Any,
    x: Any,
    w: Any,
    controls: Any,
    is_linear: bool,
    grouping: Grouping,
    progress: bool,
    jobs: int | None,
) -> Dataset:
    columns: dict[str, Column] = {}

    def add(column: Column) -> str:
        limits.require_few_variables(len(columns) + 1)
        name = column.name
        while any(name == other.name for other in columns.values()):
            name += "_"
        columns[alias(len(columns))] = attrs.evolve(column, name=name)
        return alias(len(columns) - 1)

    def add_instrument(column: Column) -> str:
        """An instrument that is also a regressor is one variable, and an exogenous one."""
        same = (code for code in regressors if _are_equal(columns[code], column))
        return next(same, None) or add(column)

    def side(stem: str, source: Any, add_column: Callable[[Column], str]) -> list[str]:
        codes = list(dict.fromkeys(map(add_column, split_columns(stem, source))))
        if not codes:
            raise NpivError(f"`{stem}` has no columns. Pass an array of shape (n,) or (n, d).")
        return codes

    outcome = add(_one_column("y", y))
    regressors = side("x", x, add)
    instruments = None if w is None else side("w", w, add_instrument)
    linear = () if controls is None else tuple(map(add, split_columns("z", controls)))
    layout = Layout(
        {code: Reference(column.name) for code, column in columns.items()},
        outcome,
        Side(tuple((code, None) for code in regressors), linear),
        None if instruments is None else Side(tuple((code, None) for code in instruments), linear),
        is_line=is_linear,
    )
    layout, given = with_grouping(layout, grouping, None)
    return _loaded(partial(memory.load, layout, columns | given, progress, jobs, False))


def _are_equal(a: Column, b: Column) -> bool:
    if a.index is not None and b.index is not None and not a.index.equals(b.index):
        return False
    is_numeric = a.values.dtype.kind in "biuf" and b.values.dtype.kind in "biuf"
    return is_numeric and all(
        np.array_equal(a.values[:rows], b.values[:rows], equal_nan=True) for rows in (16, None)
    )


def _one_column(keyword: str, source: Any) -> Column:
    columns = split_columns(keyword, source)
    if len(columns) != 1:
        raise NpivError(
            f"`{keyword}` has {len(columns):,} columns, but it must be one: shape (n,) or (n, 1)."
        )
    return columns[0]


def with_grouping(
    layout: Layout, grouping: Grouping, table: Table | None
) -> tuple[Layout, dict[str, Column]]:
    """The layout with weights, clusters and effects, and those columns that came as arrays."""
    references, given = dict(layout.references), {}
    first = 1 + max(map(number_of, references))

    def add_column(part: str | Column) -> str:
        code = alias(first + len(references))
        if isinstance(part, Column):
            given[code] = part
        references[code] = Reference(part if isinstance(part, str) else part.name)
        return code

    def add(keyword: str, source: Any) -> list[str]:
        return ["^".join(map(add_column, group)) for group in groupings_in(keyword, source, table)]

    def add_one(keyword: str, source: Any) -> str | None:
        added = add(keyword, source)
        if len(added) > 1 or "^" in "".join(added):
            raise NpivError(f"`{keyword}` has several columns. Pass one.")
        return added[0] if added else None

    def add_space(conley: Conley) -> Space:
        lat, lon = add_one("lat", conley.lat), add_one("lon", conley.lon)
        if lat is None or lon is None:
            raise NpivError("`lat` or `lon` is empty. Pass a column name, or a value for each row.")
        return Space(lat, lon, float(conley.cutoff), conley.kernel)

    layout = attrs.evolve(
        layout,
        weights=add_one("weights", grouping.weights),
        clusters=tuple(add("cluster", grouping.cluster)),
        absorb=(*add("absorb", layout.effects or None), *add("absorb", grouping.absorb)),
        time=add_one("time", grouping.vcov.time) if isinstance(grouping.vcov, HAC) else None,
        space=add_space(grouping.vcov) if isinstance(grouping.vcov, Conley) else None,
    )
    _check_clusters(layout, grouping.vcov)
    return attrs.evolve(layout, references=references), given


def _check_clusters(layout: Layout, vcov: Any) -> None:
    if len(layout.clusters) > 2:
        raise NpivError(
            f"`cluster` has {len(layout.clusters)} columns, but clustering is one-way or two-way. "
            "Pass one or two."
        )
    if vcov == "CRV1" and not layout.clusters:
        raise NpivError(
            '`vcov="CRV1"` is for clustered errors, and there are no clusters. Pass `cluster`, '
            'or use `vcov="HC1"`.'
        )
    if layout.clusters and layout.time:
        raise NpivError(
            "`HAC` sums the scores by period, so it cannot also use `cluster`. Keep one, or "
            "cluster two ways, on the unit and on time."
        )
    if layout.clusters and layout.space:
        raise NpivError(
            "`Conley` sums the scores by place, so it cannot also use `cluster`. Keep one. To "
            "treat a cluster as one place, give all its rows the same coordinates."
        )
    if len(layout.clusters) == 2 and vcov in ("HC2", "HC3"):
        raise NpivError(
            f'`vcov="{vcov}"` corrects one cluster at a time, and two-way clusters overlap. Use '
            '`vcov="HC1"`, or cluster on the variable that has fewer values.'
        )


def groupings_in(keyword: str, source: Any, table: Table | None) -> list[Sequence[str | Column]]:
    """An argument's groupings, each of column names or an array.

    A short list is a list of those; a long one, data.
    """
    if source is None:
        return []
    if isinstance(source, str):
        if table is None:
            raise NpivError(
                f'`{keyword}="{source}"` names a column, but `fit_arrays` has no table. Pass the '
                "array itself, or use `nk.fit`."
            )
        groups = [[source]]
        if not has_column(source, table.names):
            groups = [group.split("^") for group in source.split("+")]
        return [[str(table.key(_bare(name, table))) for name in group] for group in groups]
    is_short = isinstance(source, list | tuple) and len(source) <= MOST_SETS
    if is_short and all(np.ndim(p) > 0 or (isinstance(p, str) and table) for p in source):
        stems = [f"{keyword}{j + 1}" if len(source) > 1 else keyword for j in range(len(source))]
        return [
            p for stem, s in zip(stems, source, strict=True) for p in groupings_in(stem, s, table)
        ]
    return [[column] for column in split_columns(keyword, source)]


def _bare(name: str, table: Table) -> str:
    return name if name in table.names else name.strip().strip("`")
