"""Panels for the tests of dose-response curves."""

import numpy as np
import pandas as pd

import npivkit as nk


def panel(units=90, starts=(3, 4, 6, 0), periods=7, seed=0):
    """Years from 2001. A start counts them from 1, and 0 is never. The trend depends on `z`."""
    rng = np.random.default_rng(seed)
    start = np.resize(starts, units)
    z = np.exp(0.5 * rng.normal(size=units))
    own = pd.DataFrame(
        {
            "id": np.arange(units) + 100,
            "first": np.where(start > 0, 2000 + start, 0),
            "amount": (start > 0) * (0.2 + 0.1 * start + 0.3 * z + 2 * rng.random(units)),
            "z": z,
            "z2": z + rng.normal(size=units),
            "kind": np.resize(["a"] * len(starts) + ["b"] * len(starts), units),
            "state": rng.integers(25, size=units),
            "weight": rng.uniform(0.3, 3, units),
            "effect": rng.normal(size=units),
        }
    )
    data = own.merge(pd.DataFrame({"year": 2001 + np.arange(periods)}), how="cross")
    since, age = data["year"] - data["first"], data["year"] - 2000
    data["dose"] = data["amount"] * (since >= 0)
    effect = np.sin(data["dose"]) * (1 + 0.2 * since)
    noise = 0.3 * rng.normal(size=len(data))
    data["y"] = data.pop("effect") + np.cos(age) + 0.1 * age * data["z"] + effect + noise
    return data


def with_holes(data, share=0.04, seed=1):
    """Some rows are gone, and others have no outcome."""
    luck = np.random.default_rng(seed).random(len(data))
    return data.assign(y=data["y"].where(luck > share))[luck < 1 - share]


DATA = panel()


def fitted(data=DATA, formula="y ~ amount", **options):
    options = {"unit": "id", "time": "year", "start": "first", "rng": 0, "draws": 200} | options
    return nk.dose_response(formula, data, **options)


def notes(effect):
    """The text of its notes, by code."""
    codes = dict.fromkeys(note.code for note in effect.notes)
    return {code: " ".join(n for n in effect.notes if n.code == code) for code in codes}
