"""Run the procedures on a dataset."""

import secrets
from collections.abc import Callable
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from npivkit.data.dataset import Dataset
from npivkit.diagnostics import remedies
from npivkit.diagnostics.curve import cautions
from npivkit.engine.sample import Sample
from npivkit.fitting.options import Options
from npivkit.kernel.errors import NotIdentifiedError, NpivError, TooLargeError, warn
from npivkit.methods.control_function.generated import with_control_function
from npivkit.methods.npiv import with_any_index
from npivkit.procedures.estimate import Estimate, estimate
from npivkit.procedures.settings import Settings


@attrs.frozen(eq=False)
class Model:
    """A finished fit, with where it came from."""

    dataset: Dataset
    fit: Estimate
    seed: int | None  # None if the user passed a generator
    notes: tuple[str, ...]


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


def run(dataset: Dataset, options: Options, tell: Callable[[str], object] = warn) -> Model:
    """Fit, and `tell` of whatever needs attention. The model keeps the same as its notes."""
    rng, seed = seeded(options.rng)
    for note in dataset.notes:
        tell(note)
    dataset = attrs.evolve(dataset, sample=options.sample(dataset.sample))
    fit = estimate_or_advise(dataset.sample, options.settings(dataset), rng)
    notes = cautions(fit)
    for note in notes:
        tell(note)
    return Model(dataset, fit, seed, (*dataset.notes, *notes))


def estimate_or_advise(sample: Sample, settings: Settings, rng: np.random.Generator) -> Estimate:
    """`sample` has the instruments as typed."""
    if settings.method == "control_function":
        sample = with_control_function(sample, settings.vcov)
    sample, settings = with_any_index(sample, settings)
    try:
        return estimate(sample, settings, rng)
    except NotIdentifiedError as error:
        raise NpivError(f"{error} {remedies.when_not_identified(sample, settings)}") from None
    except TooLargeError as error:
        raise NpivError(f"{error} {remedies.when_too_large(sample, settings)}") from None
