"""Spatial correlation: the `Conley` variance, and the places that it measures between."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import attrs
import numpy as np

from npivkit.engine.geography import Places
from npivkit.engine.runtime import Workers
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError

KERNELS = ("bartlett", "uniform")
MOST_PAIRS = 0.5  # of all pairs of places, that may lie within the cutoff


@attrs.frozen(eq=False)
class Conley:
    """A variance robust to correlation between places that are near each other (Conley, 1999).

    Rows at one place are summed first, so in a panel it also allows for any serial correlation.

    Attributes:
        lat: Latitude in degrees, from -90 to 90, as a column name or an array.
        lon: Longitude in degrees, from -180 to 180 or from 0 to 360.
        cutoff: In kilometres, along a great circle. Places further apart count as independent.
        kernel: "bartlett" weighs a pair of places by 1 - distance / cutoff, and "uniform" by 1.
    """

    lat: Any
    lon: Any
    cutoff: float
    kernel: str = "bartlett"

    def __attrs_post_init__(self) -> None:
        example = 'such as `nk.Conley("lat", "lon", cutoff=100)`'
        if self.lat is None or self.lon is None:
            raise NpivError(f"`Conley` needs `lat` and `lon`, {example}.")
        is_number = isinstance(self.cutoff, Real) and not isinstance(self.cutoff, bool)
        if not is_number or not 0 < self.cutoff < math.inf:
            raise NpivError(f"`Conley` needs a `cutoff` of more than 0 kilometres, {example}.")
        if self.kernel not in KERNELS:
            raise NpivError(f'`kernel` must be "bartlett" or "uniform", not {self.kernel!r}.')


def places_of(
    labels: Any, names: Sequence[str], cutoff: float, kernel: str, workers: Workers
) -> Places:
    """From a pandas MultiIndex of distinct latitudes and longitudes, and their columns' names."""
    latitudes = _degrees(labels.get_level_values(0), names[0], "latitude", -90, 90)
    longitudes = _degrees(labels.get_level_values(1), names[1], "longitude", -180, 360)
    return Places.of(latitudes, longitudes, cutoff, kernel == "uniform", workers)


def require_distant_pairs(places: Places) -> None:
    if (share := places.share_within_cutoff()) > MOST_PAIRS:
        raise NpivError(
            f"`cutoff={places.cutoff:g}` kilometres takes in most of the sample: {share:.0%} of "
            "the pairs of places. Scores sum to zero over the whole sample, so the variance would "
            "be near zero. Use a much shorter cutoff, and check that coordinates are in degrees."
        )


def _degrees(labels: Any, name: str, what: str, low: int, high: int) -> Array:
    import pandas as pd

    is_readable = labels.dtype.kind in "iufO"
    numbers = pd.to_numeric(labels, errors="coerce") if is_readable else [np.nan] * len(labels)
    degrees: Array = np.asarray(numbers, float)
    is_bad = ~((low <= degrees) & (degrees <= high))
    if is_bad.any():
        raise NpivError(
            f"`{name}` holds {labels[np.argmax(is_bad)]}, but a {what} is a number of degrees from "
            f"{low} to {high}. Give latitude first and then longitude, both in decimal degrees, "
            "and set any code for an unknown place to missing."
        )
    return degrees
