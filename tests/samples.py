"""Samples and comparisons that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"

allow_warnings = pytest.mark.filterwarnings("ignore::npivkit.NpivWarning")


def shared(name):
    """A file that belongs to others, and so is not in the repository."""
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not distributed with npivkit")
    return SHARED / name


def sample(n=800, seed=0):
    """Two endogenous regressors with strong instruments, and controls, groups and weights."""
    rng = np.random.default_rng(seed)
    z1, z2, v1, v2, noise, control = rng.normal(size=(6, n))
    x, x2 = ndtr(0.9 * z1 + 0.44 * v1), ndtr(0.9 * z2 + 0.44 * v2)
    firm, year = rng.integers(60, size=n), rng.integers(7, size=n)
    error = 0.2 * (v1 + v2 + noise * (0.5 + ndtr(z1)))
    return pd.DataFrame(
        {
            "y": np.sin(4 * x) + x2**2 + 0.5 * control + 0.1 * np.cos(firm) + error,
            "x": x,
            "x2": x2,
            "w": ndtr(z1),
            "w2": ndtr(z2),
            "z": control + 3,
            "region": rng.choice(["north", "east", "west"], n),
            "firm": [f"firm {code}" for code in firm],
            "year": 2000 + year,
            "weight": rng.uniform(0.2, 3, n),
        }
    )


def assert_close(actual, expected, tolerance=1e-8):
    """Equal relative to the largest entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_same_bands(one, other, tolerance=1e-6):
    assert (one.dim, one.instrument_dim) == (other.dim, other.instrument_dim)
    for a, b in zip(one.bands(), other.bands(), strict=True):
        for name in ("x", "estimate", "se", "lower", "upper"):
            assert_close(getattr(a, name), getattr(b, name), tolerance)


def is_finite(result):
    return all(np.isfinite([b.estimate, b.se, b.lower, b.upper]).all() for b in result.bands())
