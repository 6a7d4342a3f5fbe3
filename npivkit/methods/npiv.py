"""Whether a fit combines its instruments into an index. `procedures.first_stage` makes it."""

import attrs

from npivkit.engine.sample import Sample
from npivkit.fitting.options import wrapped
from npivkit.procedures.first_stage.index import can_be_indexed, with_index
from npivkit.procedures.lepski.rule import Lepski
from npivkit.procedures.settings import Settings


def with_any_index(sample: Sample, settings: Settings) -> tuple[Sample, Settings]:
    """From a sample as typed: the one to fit, and the settings that suit its instruments."""
    if settings.index_basis is None or not can_be_indexed(sample):
        return sample, settings
    if settings.method == "npiv" and not _keeps_from_index(settings):
        sample = with_index(sample, settings.vcov)
    # The settings may be those of another fit, which had an index where this has none.
    basis = wrapped(settings.index_basis, sample.instruments or ())
    return sample, attrs.evolve(settings, instrument_basis=basis)


def _keeps_from_index(settings: Settings) -> list[str]:
    """What the user gave that asks for the instruments as they are."""
    causes = []
    if settings.index_basis is None:
        causes.append("`instrument_basis`, or sieve such as `s(w1, w2)` in the formula")
    if settings.dim is not None:
        causes.append("`dim`" if settings.instrument_dim is None else "`dim` and `instrument_dim`")
    if isinstance(settings.rule, Lepski) and not settings.rule.safeguards:
        causes.append("`safeguards=False`")
    return causes


def to_an_index(sample: Sample, settings: Settings) -> str | None:
    """The way to an index of the instruments, if the fit could have had one."""
    if settings.method != "npiv" or not can_be_indexed(sample):
        return None
    causes = ", and no ".join(_keeps_from_index(settings))
    return f"With no {causes}, the instruments are combined into one index."
