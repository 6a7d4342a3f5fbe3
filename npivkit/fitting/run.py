"""Run the procedures on a dataset."""

import copy
import secrets
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from npivkit.data.dataset import Dataset
from npivkit.diagnostics import notes_about, remedies
from npivkit.diagnostics.curve import notes_of_band
from npivkit.diagnostics.leave_out import leave_out_mean, watching_instruments
from npivkit.engine.sample import Sample
from npivkit.fitting.bending import fit_with_bends
from npivkit.fitting.options import Options
from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError
from npivkit.kernel.notes import Note, gravest_first, listening, warn
from npivkit.methods import METHODS
from npivkit.procedures.estimate import Estimate, estimate
from npivkit.procedures.settings import Settings


@attrs.frozen(eq=False)
class Model:
    """A finished fit, with where it came from."""

    dataset: Dataset
    fit: Estimate
    seed: int | None  # None if the user passed a generator
    rng: np.random.Generator  # as it stood before the fit; a copy of it repeats the draws
    notes: tuple[Note, ...]

    @property
    def doubts(self) -> tuple[Note, ...]:
        return doubts_in(self.notes)


def doubts_in(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Those that bands, plots and tables carry, the gravest first."""
    return tuple(note for note in gravest_first(notes) if note.travels)


def seeded(rng: Any) -> tuple[np.random.Generator, int | None]:
    """A generator for SciPy's `rng` argument, and a seed that repeats it if there is one."""
    if rng is None:
        rng = secrets.randbits(32)
    if isinstance(rng, np.random.RandomState):
        rng = int(rng.randint(2**31))
    try:
        return np.random.default_rng(rng), int(rng) if isinstance(rng, Integral) else None
    except (TypeError, ValueError):
        raise NpivError(
            f"`rng` must be a seed of zero or more, a NumPy Generator or None, not {rng!r}."
        ) from None


def run(dataset: Dataset, options: Options) -> Model:
    """Fit, and warn of whatever needs attention. Every warning stays in the model's notes."""
    rng, seed = seeded(options.rng)
    with listening() as notes:
        for note in dataset.notes:
            warn(note)
        dataset = attrs.evolve(dataset, sample=options.method.model(dataset.sample, options.given))
        settings, start = options.settings(dataset), copy.deepcopy(rng)

        def fit_of(sample: Sample) -> Estimate:
            rng.bit_generator.state = start.bit_generator.state
            return prepare_and_estimate(sample, settings, rng)

        rows = watching_instruments(dataset.sample, options.method)
        watched = attrs.evolve(dataset.sample, rows=rows)
        fit, of_controls = fit_with_bends(watched, options.bend_controls, options.method, fit_of)
        for note in [*notes_about(fit), *leave_out_mean(fit, rows), *of_controls]:
            warn(note)
    kept = tuple(dict.fromkeys([*notes, *notes_of_band(fit)]))
    return Model(dataset.bent_as(fit.sample), fit, seed, start, kept)


def prepare_and_estimate(sample: Sample, settings: Settings, rng: np.random.Generator) -> Estimate:
    """From a sample with its instruments as typed. A refusal gets its remedy here."""
    sample, settings = METHODS[settings.method].prepare(sample, settings)
    try:
        return estimate(sample, settings, rng)
    except NotIdentifiedError as error:
        raise NpivError(error, remedy=remedies.when_not_identified(sample, settings)) from None
    except TooLargeError as error:
        raise NpivError(error, remedy=remedies.when_too_large(sample, settings)) from None
