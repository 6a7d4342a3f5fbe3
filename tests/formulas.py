"""Linear models drawn at random, typed in three dialects, and two-stage least squares by hand."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import model_matrix

# Endogenous terms, their instruments, any controls that they need, and the variable of the slope.
TREATMENTS = [
    ("x", "w", "", "x"),
    ("x", "w + w2 + I(w**2)", "", "x"),
    ("x", "w + w:b + C(judge)", "b", "x"),
    ("x", "judge", "", "x"),
    ("x", "bs(w, df=4)", "", "x"),
    ("x", "poly(w, 2) + w2", "", "x"),
    ("x", "C(quarter):C(year)", "C(year)", "x"),
    ("x", "w + w_copy + one", "", "x"),
    ("np.log(x)", "w + w2", "", "x"),
    ("x + x2", "w + w2", "", "x2"),
    ("x + I(x**2)", "w + I(w**2)", "", "x"),
    ("I(x**2) + x + I(x**3)", "poly(w, 4)", "", "x"),
    ("np.log(x) + I(np.log(x)**2)", "w + I(w**2)", "", "x"),
    ("x + np.log(x)", "bs(w, df=4)", "", "x"),
    ("x + x:b", "w + w:b", "b", "x"),
    ("x + I(x*z)", "w + I(w*z)", "z", "x"),
    ("I(x*z) + x", "w + I(w*z)", "z", "x"),
    ("I(x/age)", "w + w2", "np.log(age)", "x"),
    ("x + x:region", "w + w:region", "region", "x"),
    ("np.log(x) + np.log(x):C(region)", "w + w:C(region)", "C(region)", "x"),
    ("x:region", "w:region", "region", "x"),
    ("bs(x, df=3)", "bs(w, df=5)", "", "x"),
    ("poly(x, 2)", "w + I(w**2) + w2", "", "x"),
    ("dose", "bs(w, df=4)", "", None),
]
CONTROLS = [
    *("z", "np.log(age)", "age + I(age**2)", "b", "z:b", "z*b", "age*region", "C(quarter2)"),
    *("kind", "bs(age, df=4)", "I(z > 0)", "z + z_twice", "size", "one"),
]
EFFECTS = ["", "", "firm", "year", "firm + year", "region^year"]
DIALECTS = ("fixest", "linearmodels", "ivreg")


def table(seed, n=700):
    """Controls are skewed, and correlated with the instruments."""
    rng = np.random.default_rng(seed)
    w, w2, v, v2, e, z = rng.normal(size=(6, n))
    judge, quarter, firm = (
        rng.integers(6, size=n),
        rng.integers(4, size=n),
        rng.integers(30, size=n),
    )
    x = np.exp(0.3 * (w + 0.5 * w2 + 0.5 * v + 0.2 * z + 0.3 * judge + 0.4 * quarter))
    data = pd.DataFrame({"w": w, "w2": w2, "x": x, "x2": w2 - w + v2, "z": z + 0.3 * w})
    return data.assign(
        y=x + np.sin(x) + z + v + e * (1 + abs(w)) + np.cos(firm),
        dose=np.array(["high", "low", "mid"])[np.digitize(w + 0.3 * v, [-0.6, 0.6])],
        judge=pd.Categorical(100 + judge),
        kind=pd.Categorical(rng.choice([10, 20, 40], n)),
        region=rng.choice(["east", "north", "west"], n),
        age=20 + rng.gamma(2, 8, n) + 3 * abs(w),
        b=rng.integers(2, size=n),
        quarter=quarter,
        quarter2=rng.integers(5, size=n),
        year=2000 + rng.integers(4, size=n),
        firm=firm,
        size=firm % 7,
        one=1.0,
        w_copy=3 * w,
        z_twice=2 * data.z,
        weight=rng.uniform(0.3, 3, n),
    )


class Model(NamedTuple):
    endogenous: str
    instruments: str
    controls: str
    effects: str
    variable: str | None
    weights: str | None
    cluster: str | None

    def typed(self, dialect):
        """The formula, and the keywords of `fit`."""
        options = {"weights": self.weights, "cluster": self.cluster, "method": "linear", "rng": 0}
        stage, controls = f"{self.endogenous} ~ {self.instruments}", self.controls or "1"
        if dialect == "fixest":
            return " | ".join(filter(None, [f"y ~ {controls}", self.effects, stage])), options
        options["absorb"] = self.effects or None
        if dialect == "linearmodels":
            return f"y ~ {controls} + [{stage}]", options
        return f"y ~ {self.endogenous} + {controls} | {controls} + {self.instruments}", options


def draw(rng):
    def one(options):
        return options[rng.integers(len(options))]

    endogenous, instruments, needed, variable = one(TREATMENTS)
    controls = [needed, *rng.choice(CONTROLS, rng.integers(4), replace=False)]
    cluster = one([None, "firm", "firm", "firm + year"])
    controls = " + ".join(filter(None, controls))
    return Model(
        endogenous, instruments, controls, one(EFFECTS), variable, one([None, "weight"]), cluster
    )


def by_hand(model, data):
    """The coefficients that are identified, by name; and the fitted values, less any effects."""
    controls = model.controls or "1"
    x = model_matrix(f"{model.endogenous} + {controls}", data)
    z = model_matrix(f"{model.instruments} + {controls}", data).to_numpy(float)
    dummies = [
        pd.get_dummies(data.groupby(one.strip().split("^")).ngroup()).to_numpy(float)
        for one in model.effects.split("+")
        if one
    ]
    root = np.sqrt(data[model.weights].to_numpy())[:, None] if model.weights else 1.0
    left, right = (root * np.hstack([side, *dummies]) for side in (x.to_numpy(float), z))
    sizes = np.linalg.norm(left, axis=0)
    right = right / np.linalg.norm(right, axis=0)
    fitted = right @ np.linalg.lstsq(right, left / sizes, rcond=1e-11)[0]
    inverse = np.linalg.pinv(fitted, rcond=1e-10)
    coef = inverse @ (root * data[["y"]].to_numpy())[:, 0] / sizes
    is_identified = np.isclose((inverse @ fitted).diagonal(), 1, atol=1e-8, rtol=0)
    pairs = zip(x.columns, coef, is_identified, strict=False)
    return {name: value for name, value, known in pairs if known}, x.to_numpy(float) @ coef[
        : x.shape[1]
    ]


def key(name):
    """A term's name, whatever the spacing, and the order of its factors."""
    return frozenset(name.replace(" ", "").split(":"))
