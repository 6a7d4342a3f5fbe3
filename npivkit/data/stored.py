"""A line's regressors that are functions of an axis, but came as columns of their own."""

import attrs

from npivkit.data.describe import Description
from npivkit.data.formulas.encoder import Encoder
from npivkit.engine.sample import Sample
from npivkit.kernel.notes import Note, warn


class StoredFunction(Note):
    """A line has a regressor, and its square or the like as a column of its own. The coefficients
    are right. But slopes, bands and plots move each of the two with the other held fixed.

    Type the function in the formula, as in `I(x**2)`. The slope then runs through both.
    """

    code, severity = "stored-function", "caution"


def with_stored_functions(sample: Sample, encoder: Encoder, description: Description) -> Sample:
    """A line that knows of such columns as a stored square. It warns of the main regressor's."""
    sources, found = encoder.sources, {}
    for axis, x in enumerate(sample.smooth):
        functions = description.functions_of(x.column)
        stored = tuple(
            v
            for v in sample.terms
            if v.column in functions
            and not sources[x.column] & sources[v.column]
            and not description.are_duplicates(x.column, v.column)
        )
        if stored:
            found[axis] = stored
    main = [j for j in found if sample.smooth[j] in (sample.endogenous or sample.smooth[:1])]
    for axis in main[:1]:
        name, other = sample.smooth[axis].name, found[axis][0].name
        note = StoredFunction(
            f"The slope in `{name}` holds `{other}` fixed, though that is a function of it.",
            "So it is one term's coefficient, and not the whole slope.",
            f"Type the function in the formula, as in `I({name}**2)`, in place of `{other}`.",
        )
        warn(note)
    return attrs.evolve(sample, stored_functions=found)
