"""Which regressors are their own instruments, and whether they can be."""

from collections.abc import Iterator, Sequence

import attrs

from npivkit.data.describe import Description
from npivkit.data.formulas.encoder import Encoder
from npivkit.engine.sample import Sample
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note
from npivkit.kernel.variable import Variable
from npivkit.text.lists import joined


class EndogenousControl(Note):
    """A control or an instrument is made from an endogenous regressor, as `x:b` is from `x`. It is
    taken as exogenous, so it carries the bias of least squares into every estimate.

    Make it endogenous too, with an instrument of its own, as in "y ~ b | x + x:b ~ w + w:b".
    """

    code, severity = "endogenous-control", "unreliable"


class OutcomeAsControl(Note):
    """A control, an instrument or a fixed effect is the outcome, or is made from it. What is left
    to explain may be only rounding, and its p-values then mean nothing.

    Leave that term out. In a loop over outcomes, check the list of controls.
    """

    code, severity = "outcome-as-control", "unreliable"


def with_shared_terms(sample: Sample, encoder: Encoder, description: Description) -> Sample:
    """A control that is spelt in two ways, as `g` and `C(g)`, becomes one term of both sides."""
    layout = encoder.layout
    if layout.names_endogenous or len(sample.endogenous) < 2:
        return sample
    sources = encoder.sources
    twins = {
        instrument: regressor
        for instrument in sample.excluded
        for regressor in sample.endogenous
        if sources[instrument.column] == sources[regressor.column]
        and (instrument.linear == regressor.linear or layout.is_line)
        and description.are_duplicates(instrument.column, regressor.column)
    }
    if len(set(twins.values())) == len(sample.endogenous):
        return sample  # it is least squares, and must be told as that
    instruments = [
        attrs.evolve(twins[v], term=v.term) if v in twins else v for v in sample.instruments or ()
    ]
    return attrs.evolve(sample, instruments=tuple(sorted(instruments, key=lambda v: v.linear)))


def require_instruments(sample: Sample, encoder: Encoder) -> None:
    """Instruments that were typed must leave some column that varies."""
    layout = encoder.layout
    typed = [c for c in layout.sides[-1].code if c not in layout.regressors.code]
    is_vanished = sample.instruments == () or (typed and sample.endogenous)
    if is_vanished and not any(variable.scale for variable in sample.excluded):
        names = joined(f"`{layout.label(code)}`" for code in typed or layout.sides[-1].code)
        raise NpivError(
            f"The instruments give no column that varies: {names} is constant in the rows used, or "
            "repeats a control. Use an instrument that varies, or check any filter on the rows."
        )


def require_no_copied_regressor(sample: Sample, description: Description) -> None:
    """The plainest case of `diagnostics.exogeneity.require_redundant_controls`, before any fit."""
    for x in (variable for variable in sample.endogenous if not variable.linear):
        for control in filter(sample.is_exogenous, sample.terms):
            if description.are_duplicates(x.column, control.column):
                raise NpivError(
                    f"`{control.name}` repeats the endogenous `{x.name}`. A control is its own "
                    "instrument, so that would turn IV into least squares.",
                    remedy="Leave it out.",
                )


def notes_about_exogeneity(
    sample: Sample, encoder: Encoder, description: Description
) -> Iterator[Note]:
    layout, sources = encoder.layout, encoder.sources
    exogenous = [v for v in sample.instruments or sample.regressors if v.scale]

    def typed_from(source: Variable) -> list[Variable]:
        columns = sources[source.column]
        return [v for v in exogenous if columns and columns <= sources[v.column]]

    def stored_from(source: Variable) -> list[Variable]:
        functions = description.functions_of(source.column)
        if source is not sample.outcome:  # which may well be a product of the regressors
            functions |= description.products_with(source.column)
        return [v for v in exogenous if v.column in functions or copies(source, v)]

    def copies(a: Variable, b: Variable) -> bool:
        return description.are_duplicates(a.column, b.column)

    y, name, outcome = sample.outcome, sample.outcome.name, layout.columns_in([layout.outcome])
    found = [v.name for v in typed_from(y) if not copies(y, v)]
    # A regression may be asked for an exact curve or line, which it shows plainly.
    is_alone = not sample.instruments and len(sample.regressors) == 1
    controls = (v for v in stored_from(y) if v.linear or sample.instruments or layout.is_line)
    found += [] if is_alone else [v.name for v in controls]
    found += [layout.label(key) for key in layout.absorb if outcome <= layout.columns_in([key])]
    if found:
        yield OutcomeAsControl(
            f"{_few(found)} holds the outcome, `{name}`, and is taken as exogenous.",
            "The estimates and their p-values may then be only rounding or bias.",
            "Leave it out.",
        )
    told: set[str] = set()
    for x in sample.endogenous:
        # An exact copy is the fit's to find: it leaves one of the two out, or is least squares.
        held = (v for v in (*typed_from(x), *stored_from(x)) if not copies(x, v))
        if found := [v.name for v in held if v.name not in told]:
            told |= set(found)
            yield EndogenousControl(
                f"{_few(found)} is taken as exogenous, though it holds the endogenous `{x.name}`.",
                "So it is its own instrument, and the estimates lean towards least squares.",
                "Leave it out; or make it endogenous, with an instrument of its own.",
            )


def _few(names: Sequence[str]) -> str:
    first, *others = dict.fromkeys(names)
    return f"`{first}`" + (f", like {len(others):,} more," if others else "")
