"""Imitations of studies of real size, as keywords for `nk.fit`. speed.py times them."""

import numpy as np
import pandas as pd

import npivkit as nk


def census(n=330_000):
    """After Angrist and Krueger: schooling, quarter of birth, and effects for state and year."""
    rng = np.random.default_rng(0)
    quarter, state, year = (rng.integers(levels, size=n) for levels in (4, 51, 10))
    ability, noise = rng.normal(size=(2, n))
    years = 12.5 + 0.05 * quarter + 0.5 * np.sin(state) + 0.03 * year + 3.2 * ability
    years = np.clip(np.round(years), 0, 20)
    wage = 0.08 * years + 0.1 * np.cos(state) + 0.1 * ability
    data = {"y": wage + 0.6 * noise, "x": years, "w": quarter, "state": state, "year": year}
    return {"formula": "y ~ x | w", "data": pd.DataFrame(data), "absorb": ["state", "year"]}


def places(n=20_000, cutoff=150):
    """In a box of 10 by 12 degrees."""
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(35, 45, n), rng.uniform(-100, -88, n)
    w, v, e = rng.normal(size=(3, n))
    x = w + v / 2
    y = np.sin(x) + (v + e + np.sin(3 * lat) * np.cos(3 * lon)) / 2
    data = pd.DataFrame({"y": y, "x": x, "w": w, "lat": lat, "lon": lon})
    return {"formula": "y ~ x | w", "data": data, "vcov": nk.Conley("lat", "lon", cutoff)}


def judges(n=100_000, count=900):
    """Judges of differing severity, and ten cases to a cluster."""
    rng = np.random.default_rng(0)
    judge, (v, e) = rng.integers(count, size=n), rng.normal(size=(2, n))
    x = rng.normal(size=count)[judge] * 0.7 + v
    data = {"y": np.sin(x) + (v + e) / 2, "x": x, "judge": judge}
    data["court"] = rng.integers(n // 10, size=n)
    return {"formula": "y ~ x | C(judge)", "data": pd.DataFrame(data), "cluster": "court"}


def many_instruments(n=5000, count=800):
    rng = np.random.default_rng(0)
    w, (v, e) = rng.normal(size=(count, n)), rng.normal(size=(2, n))
    x = 2 * w.sum(axis=0) / np.sqrt(count) + v
    names = [f"w{j}" for j in range(count)]
    data = pd.DataFrame({"y": np.sin(x) + (v + e) / 2, "x": x, **dict(zip(names, w, strict=True))})
    return {"formula": f"y ~ x | {' + '.join(names)}", "data": data}


def many_regressors(n=5000, count=20):
    rng = np.random.default_rng(0)
    x = rng.random((count, n))
    y = np.sin(3 * x[0]) + x[1] * x[2] + x[3:].sum(axis=0) / 4 + rng.normal(size=n) / 2
    names = [f"x{j}" for j in range(count)]
    data = pd.DataFrame({"y": y, **dict(zip(names, x, strict=True))})
    return {"formula": f"y ~ s({', '.join(names)})", "data": data, "basis": "sparse"}


def many_controls(n=5000, count=1000):
    rng = np.random.default_rng(0)
    z, (w, v, e) = rng.normal(size=(count, n)), rng.normal(size=(3, n))
    names = [f"z{j}" for j in range(count)]
    data = {"y": np.sin(w + v) + v + e, "x": w + v, "w": w, **dict(zip(names, z, strict=True))}
    return {"formula": "y ~ x | w", "data": pd.DataFrame(data), "controls": names}
