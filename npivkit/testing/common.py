"""What the checks of all four interfaces share."""

import pickle
import warnings
from typing import Any

import numpy as np

from npivkit.api import fit_arrays
from npivkit.kernel.notes import NpivWarning


def require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def require_pickles(component: Any) -> None:
    try:
        pickle.loads(pickle.dumps(component))
    except Exception as error:
        raise AssertionError(
            f"It does not pickle ({error}), so neither would a result. Define its class at the "
            "top level of a module, and keep lambdas and open files out of its fields."
        ) from None


def require_sound_fit(**component: Any) -> None:
    """A data-driven fit with this component must run, and give a proper band."""
    rng = np.random.default_rng(0)
    w, v, noise = rng.uniform(size=(3, 2000))
    x = 0.9 * w + 0.1 * v
    with warnings.catch_warnings(action="ignore", category=NpivWarning):
        band = fit_arrays(x**2 + v + noise, x, w, rng=0, **component).band()
    require(
        np.isfinite([band.lower, band.upper]).all() and np.all(band.lower <= band.upper),
        "A fit gave a band that is not finite, or whose bounds cross. Mend the other checks first.",
    )
