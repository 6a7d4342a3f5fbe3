"""The battery's designs for the control function: where its assumption holds, and where not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import expit, ndtr

from npivkit.kernel.arrays import Array
from npivkit.simulation.everyday import CURVES as EVERYDAY


class Noise(NamedTuple):
    """Independent standard normals, and a generator for anything else."""

    w: Array  # behind the instrument
    v: Array  # X's own error
    e: Array  # Y's own error
    z: Array  # behind a control
    rng: np.random.Generator

    @property
    def treated(self) -> Array:
        return np.asarray(self.w > 0, float)


Columns = dict[str, Any]  # `w` and `x`; `z`, if there is a control; and `u`, if not the usual one
# By name: h, and its derivative.
CURVES: dict[str, tuple[Callable[[Array], Any], Callable[[Array], Any]]] = {
    "sine": EVERYDAY["normal-sine"],
    "kink": EVERYDAY["normal-kink"],
    "line": EVERYDAY["normal-line"],
    "log1p": EVERYDAY["lognormal-log1p"],
    "hump": EVERYDAY["lognormal-hump"],
    "probit": (lambda x: ndtr(5 * x - 2.5), lambda x: 5 * _density(5 * x - 2.5)),
    "tanh": (np.tanh, lambda x: 1 / np.cosh(x) ** 2),
    "flat": (np.zeros_like, np.zeros_like),
    "return": (lambda x: 0.08 * x, lambda x: np.full_like(x, 0.08)),
    "log": (lambda x: 2 * np.log(x), lambda x: 2 / x),
}


def _density(z: Array) -> Any:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@attrs.frozen
class Shifted:
    rows: int
    curve: str
    columns: Callable[[Noise], Columns]
    has_control: bool = False


def _normal(signal: float, noise: float) -> Callable[[Noise], Columns]:
    return lambda n: {"w": n.w, "x": signal * n.w + noise * n.v}


def _margins(transform: Callable[[Array], Any]) -> Callable[[Noise], Columns]:
    return lambda n: {"w": transform(n.w), "x": transform(0.5 * n.w + 0.87 * n.v)}


def _binary(n: Noise) -> Columns:
    return {"w": n.treated, "x": 0.6 * n.treated + n.v}


def _binary_skewed(n: Noise) -> Columns:
    return {"w": n.treated, "x": np.exp(0.6 * n.treated - 0.3 + 0.95 * n.v)}


def _binary_stretch(n: Noise) -> Columns:
    x = 0.5 * n.treated + (1 + 0.3 * n.treated) * n.v
    return {"w": n.treated, "x": x, "u": 0.6 * n.v + 0.4 * n.e}


def _schooling(n: Noise) -> Columns:
    years = np.round(13 + 0.8 * n.treated + 2.5 * n.v).clip(6, 18)
    return {"w": n.treated, "x": years, "u": 0.15 * n.v + 0.35 * n.e}


def _allele(n: Noise) -> Columns:
    copies, confounder = n.rng.binomial(2, 0.3, len(n.w)), ndtr(n.v)
    exposure = 2 + copies / 4 + confounder + n.rng.exponential(size=len(n.w))
    return {"w": copies, "x": exposure, "u": 0.8 * (confounder - 0.5) + n.e}


def _varying_effect(n: Noise) -> Columns:
    effect = 1.5 + 0.4 * n.v
    return {"w": n.w, "x": effect * (n.w / 2 + 5) - 10 + n.v + n.z, "u": n.v + n.e}


def _control(n: Noise) -> Columns:
    return {"z": n.z, "w": 0.6 * n.z + 0.8 * n.w, "x": 0.32 * n.w + 0.94 * n.z + 0.7 * n.v}


def _wrong_control(n: Noise) -> Columns:
    u = 0.3 * (n.z**2 - 1) + 0.3 * n.v + 0.4 * n.e
    return {"z": n.z, "w": n.w, "x": 0.4 * n.w + 0.7 * (n.z + n.v), "u": u}


def _propensity(n: Noise) -> Columns:
    offered = ndtr(n.w) < expit(2 * n.z)
    return {"z": n.z, "w": offered, "x": 0.8 * offered + 0.7 * (n.z + n.v)}


def _interaction(n: Noise) -> Columns:
    return {"z": n.z, "w": n.w, "x": 0.4 * n.w * (1 + 0.6 * n.z) + 0.7 * (n.z + n.v)}


def _some_comply(n: Noise) -> Columns:
    return {"w": n.treated, "x": n.v + 2 * n.treated * (n.z > 0.52)}


def _selected_comply(n: Noise) -> Columns:
    return {"w": n.treated, "x": n.v + 2 * n.treated * (n.e + n.z > 0.7)}


SETTINGS = {
    "control": {
        "strong": Shifted(2000, "sine", _normal(0.8, 0.6)),
        "moderate": Shifted(1000, "kink", _normal(0.5, 0.87)),
        "small": Shifted(150, "line", _normal(0.7, 0.7)),
        "weak": Shifted(2000, "tanh", _normal(0.07, 1.0)),
        "bounded": Shifted(1000, "probit", _margins(ndtr)),
        "skewed": Shifted(1000, "log1p", _margins(np.exp)),
        "binary": Shifted(2000, "tanh", _binary),
        "binary-skewed": Shifted(2000, "hump", _binary_skewed),
        "binary-stretch": Shifted(4000, "flat", _binary_stretch),
        "schooling": Shifted(3000, "return", _schooling),
        "allele": Shifted(10_000, "log", _allele),
        "varying-effect": Shifted(10_000, "flat", _varying_effect),
        "control": Shifted(2000, "tanh", _control, has_control=True),
        "wrong-control": Shifted(2000, "tanh", _wrong_control, has_control=True),
        "propensity": Shifted(2000, "tanh", _propensity, has_control=True),
        "interaction": Shifted(2000, "tanh", _interaction, has_control=True),
    },
    "control-broken": {
        "some-comply": Shifted(4000, "tanh", _some_comply),
        "selected-comply": Shifted(4000, "tanh", _selected_comply),
    },
}


def sample(setting: str, name: str, n: int, rng: np.random.Generator) -> dict[str, Array]:
    """A design by name, which pickles where its functions would not."""
    design = SETTINGS[setting][name]
    w, v, e, z = rng.standard_normal((4, n))
    columns = design.columns(Noise(w, v, e, z, rng))
    data = {key: np.asarray(values, float) for key, values in columns.items()}
    data["y"] = evaluate(design.curve, 0, data["x"]) + data.pop("u", 0.3 * v + 0.4 * e)
    if design.has_control:  # centred, since the curve is drawn at the control's mean
        data["y"] += data["z"] - data["z"].mean()
    return data


def evaluate(curve: str, deriv: int, x: Array) -> Any:
    return CURVES[curve][deriv](x)
