"""Put a `Sample` together, and check the variables as a whole."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.conditioning import conditioned
from npivkit.data.describe import Description
from npivkit.data.exogeneity import (
    notes_about_exogeneity,
    require_instruments,
    require_no_copied_regressor,
    with_shared_terms,
)
from npivkit.data.formulas.encoder import Encoder, Role
from npivkit.data.formulas.layout import Layout
from npivkit.data.formulas.points import BendTerms, PointReader
from npivkit.data.formulas.probes import ProbeRows
from npivkit.data.formulas.slopes import slope_columns
from npivkit.data.labels import notes_about_labels
from npivkit.data.notes import DroppedRows, DuplicateInstruments
from npivkit.data.originals import Originals
from npivkit.data.space import require_distant_pairs
from npivkit.data.stored import with_stored_functions
from npivkit.data.tables.column import Column
from npivkit.data.time import Periods
from npivkit.engine import limits
from npivkit.engine.rows import Rows
from npivkit.engine.runtime import Workers
from npivkit.engine.sample import Sample
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note, warn
from npivkit.kernel.variable import Variable
from npivkit.text.lists import counted


@attrs.frozen(eq=False)
class Dataset:
    """A sample, and what reports need to know of where it came from."""

    sample: Sample
    encoder: Encoder
    points: PointReader
    dropped: int
    notes: tuple[Note, ...] = ()  # what reading it warned of, which every fit of it repeats
    originals: Originals | None = None  # in memory, only a line and a group keep them
    step: str = ""  # from one period to the next, in words

    def bent_as(self, fitted: Sample) -> "Dataset":
        """Its `sample` stays as typed, but the user's points get any bends of this one."""
        if not fitted.bends:
            return self
        terms = BendTerms(fitted.bends, self.sample.linear, self.sample.linear_change)
        return attrs.evolve(self, points=attrs.evolve(self.points, bends=terms))


def require_rows(rows: int, missing: Mapping[str, int]) -> None:
    if not rows:
        cause = f" Missing values: {_listing(missing)}." if missing else ""
        raise NpivError(
            f"No rows are left to fit.{cause} Check the columns, any filter, and any weights."
        )


def assemble(
    encoder: Encoder,
    rows: Rows,
    description: Description,
    order_statistics: Mapping[int, tuple[Array, Array | None]],
    label_counts: Mapping[str, Any],
    missing: Mapping[str, int],
    dropped: int,
    columns: Mapping[str, Column],
    probes: Sequence[ProbeRows],
    originals: Originals | None,
    workers: Workers,
) -> Dataset:
    """`order_statistics` has each smooth column's `Variable.ordered` and `ranks`."""
    layout = encoder.layout
    if dropped:
        headline = f"Dropped {counted(dropped, 'row')} with missing values."
        warn(DroppedRows(headline, f"Missing: {_listing(missing)}."))
    for note in notes_about_labels(encoder, columns):
        warn(note)

    def variables(roles: Sequence[Role]) -> tuple[Variable, ...]:
        return tuple(_variable(role, description, order_statistics) for role in roles)

    regressors, instruments = variables(encoder.roles(layout.regressors)), None
    if layout.instruments is not None:
        instruments = variables(encoder.roles(layout.instruments))
    if not layout.is_line:  # a line leaves out what is redundant; see `redundancy`
        require_distinct([*regressors, *(instruments or ())], regressors, description)
    if instruments is not None:
        shared = {variable.column for variable in regressors} if layout.is_line else set()
        instruments, repeats = _without_duplicates(instruments, description, shared)
        for pair in repeats:
            warn(DuplicateInstruments(f"The instruments {pair} are duplicates; the first is used."))

    periods = None
    if layout.time:
        periods = Periods.of(label_counts[layout.time].index, layout.label(layout.time))
        if periods.note:
            warn(periods.note)
    sample = Sample(
        rows=rows,
        workers=workers,
        nobs=description.rows,
        outcome=_variable(Role(layout.label(layout.outcome), 0), description, {}),
        regressors=regressors,
        instruments=instruments,
        mean_weight=description.weight / description.rows,
        clusterings=tuple(label_counts[key].to_numpy(int) for key in layout.clusterings),
        cluster_weights=description.cluster_weights,
        periods=periods.numbers if periods else None,
        places=layout.places(label_counts[layout.space.key].index, workers)
        if layout.space
        else None,
        dummies=encoder.dummies,
        category_levels=tuple(len(encoder.levels[alias]) for alias in encoder.categories),
        linear_slopes=slope_columns(encoder),
        effect_levels=tuple(len(label_counts[alias]) for alias in layout.absorb),
        has_placeholder=layout.placeholder is not None,
        typed_axes=tuple(map(layout.label, layout.typed_axes)),
    )
    sample = with_shared_terms(sample, encoder, description)
    require_instruments(sample, encoder)
    require_no_copied_regressor(sample, description)
    if layout.is_line:
        sample = with_stored_functions(sample, encoder, description)
    for note in notes_about_exogeneity(sample, encoder, description):
        warn(note)
    for key in layout.clusterings:
        if len(label_counts[key]) < 2:
            keyword = "cluster" if layout.clusters else "vcov"
            raise NpivError(
                f"`{layout.label(key)}` has one {sample.unit_name}, so no variance can be "
                f"estimated. Use a variable with many values, or leave `{keyword}` out."
            )
    if sample.places:
        require_distant_pairs(sample.places)
    outputs, curved = encoder.outputs, layout.columns_in(layout.regressors.smooth_code)
    computed = {j for j, name in enumerate(outputs) if name not in layout.references}
    # The curve may repeat a term in its own regressors, and nothing else may then lean on that.
    fixed = {j for j, own in enumerate(encoder.sources) if own <= curved}
    if layout.is_line:  # it repeats only its axes themselves
        axes = [variable.column for variable in sample.terms if not variable.linear]
        fixed = {j for j in fixed if description.duplicates_of(j, axes)}
    sample = conditioned(sample, description, computed, fixed)
    points = PointReader(
        encoder,
        probes,
        np.array([v.mean for v in regressors]),
        _rounded_ends(sample, layout, columns),
    )
    step = periods.step if periods else ""
    return Dataset(sample, encoder, points, dropped, originals=originals, step=step)


def _rounded_ends(
    sample: Sample, layout: Layout, columns: Mapping[str, Column]
) -> dict[int, tuple[float, float, float]]:
    found = {}
    for axis, (v, code) in enumerate(
        zip(sample.smooth, layout.regressors.smooth_code, strict=True)
    ):
        types = [columns[alias].values.dtype for alias in layout.aliases([code])]
        if short := [np.finfo(one).eps for one in types if one.kind == "f" and one.itemsize < 8]:
            size = max(abs(v.minimum), abs(v.maximum))
            found[axis] = v.minimum, v.maximum, float(max(short)) * size
    return found


def _listing(missing: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} in `{name}`" for name, count in missing.items())


def _variable(
    role: Role, description: Description, order_statistics: Mapping[int, tuple[Array, Array | None]]
) -> Variable:
    j = role.column
    low, high = float(description.minima[j]), float(description.maxima[j])
    scale = float(np.sqrt(description.scatter[j, j] / description.weight)) if low < high else 0.0
    limit = limits.LINEAR_SCALE if role.linear else limits.SCALE
    if low < high and not 1 / limit < scale < limit:
        raise NpivError(
            f"`{role.name}` runs from {low:g} to {high:g}, too extreme a scale to square. "
            f"Rescale it, to a standard deviation between {1 / limit:g} and {limit:g}."
        )
    mean = float(np.clip(description.means[j], low, high))
    variable = Variable(**attrs.asdict(role), mean=mean, scale=scale, minimum=low, maximum=high)
    if role.linear or j not in order_statistics:
        return variable
    ordered, ranks = order_statistics[j]
    return attrs.evolve(variable, ordered=ordered, ranks=ranks)


def require_distinct(
    variables: Sequence[Variable], regressors: Sequence[Variable], description: Description
) -> None:
    """Each smooth variable must vary, and no smooth regressor may repeat another."""
    require_variation(variables)
    if repeats := _without_duplicates(regressors, description, set())[1]:
        raise NpivError(f"The regressors {repeats[0]} carry the same information. Keep one.")


def require_variation(variables: Sequence[Variable]) -> None:
    for variable in (v for v in variables if not v.linear and not v.scale):
        raise NpivError(
            f"`{variable.name}` is constant: it takes 1 value, {variable.minimum:g}, in the "
            "rows used. Use a variable that varies, or check any filter on the rows."
        )


def _without_duplicates(
    variables: Sequence[Variable], description: Description, spared: set[int]
) -> tuple[tuple[Variable, ...], list[str]]:
    """Drop smooth variables that repeat an earlier one, but for some columns; name each pair."""
    kept: list[Variable] = []
    names: dict[int, str] = {}  # of the kept, by column
    pairs = []
    for variable in variables:
        earlier = [] if variable.linear or variable.column in spared else list(names)
        if twins := description.duplicates_of(variable.column, earlier):
            pairs.append(f"`{names[twins[0]]}` and `{variable.name}`")
        else:
            kept.append(variable)
            names.setdefault(variable.column, variable.name)
    return tuple(kept), pairs
