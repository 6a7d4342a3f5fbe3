"""Lines with formulas drawn at random, against pyfixest. Usage: python lines.py [COUNT]

Coefficients are compared wherever both libraries name them and the data identify them, and so are
errors under CRV1, or under HC1 with no clusters. Each difference and each refusal is printed.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
from formulaic import model_matrix

import npivkit as nk

sys.path.insert(0, str(Path(__file__).parents[1]))
from formulas import DIALECTS, by_hand, draw, key, table

TOLERANCE = 1e-6


def for_pyfixest(model, data):
    """It takes one endogenous column, and no instrument that is made from a control's columns.

    So it gets those as plain columns. A model with more endogenous columns becomes a regression.
    """
    controls = model.controls or "1"
    held = model_matrix(controls, data).columns
    x, z = (
        model_matrix(f"{terms} + {controls}", data).drop(columns=held, errors="ignore")
        for terms in (model.endogenous, model.instruments)
    )
    if x.shape[1] > 1:
        return " | ".join(
            filter(None, [f"y ~ {model.endogenous} + {controls}", model.effects])
        ), data
    z.columns = [f"instrument{j}" for j in range(z.shape[1])]
    plain = model._replace(endogenous="endogenous", instruments=" + ".join(z.columns))
    return plain.typed("fixest")[0], data.join(pd.DataFrame(z)).assign(endogenous=x.iloc[:, 0])


def by_key(table):
    return table.set_axis([key(name) for name in table.index])


def outcome(seed):
    model, data = draw(np.random.default_rng(seed)), table(seed)
    formula, options = model.typed(DIALECTS[seed % 3])
    options |= {"vcov": "CRV1" if model.cluster else "HC1", "draws": 2}
    try:
        ours = by_key(nk.fit(formula, data, **options).__maketables_coef_table__)
    except nk.NpivError as error:
        return "npivkit refuses", f"{formula}: {error}"
    identified = {key(name): value for name, value in by_hand(model, data)[0].items()}
    if any(abs(ours.b[k] - b) > TOLERANCE * ours.se[k] for k, b in identified.items()):
        return "differs from dense least squares", formula

    plain, wider = for_pyfixest(model, data)
    kind = "IV" if plain.count("~") > 1 else "as a regression"
    if kind != "IV":
        options["absorb"] = model.effects or None
        ours = by_key(nk.fit(plain.partition("|")[0], data, **options).__maketables_coef_table__)
    vcov = {"CRV1": model.cluster} if model.cluster else "HC1"
    exact = pyfixest.MapDemeaner(fixef_tol=1e-12)
    try:
        fitted = pyfixest.feols(plain, wider, vcov=vcov, weights=model.weights, demeaner=exact)
    except Exception as error:
        return f"{kind}: pyfixest raises {type(error).__name__}", f"{plain}: {error}"
    theirs = by_key(fitted.tidy().rename({"endogenous": model.endogenous}))
    shared = [name for name in identified if name in theirs.index]
    if (set(identified) & set(ours.index)) - set(shared) - {key("Intercept")}:
        return f"{kind}: pyfixest lacks a coefficient", f"{seed}: {plain}"
    # Two-way clusters can give negative eigenvalues. npivkit removes them, which can move the
    # intercept's error. pyfixest leaves them, and has no error for a negative variance.
    if np.linalg.eigvalsh(fitted._vcov)[0] < 0 and "+" in (model.cluster or ""):
        kind += ", indefinite"
        shared = [name for name in shared if name != key("Intercept")]
    for label, own, other in (("coefficients", "b", "Estimate"), ("errors", "se", "Std. Error")):
        gap = (np.abs(ours[own][shared] - theirs[other][shared]) / ours.se[shared]).max()
        if gap > TOLERANCE:
            return f"{kind}: {label} differ", f"{gap:.1e} se, {model.cluster}, {seed}: {plain}"
    is_negative = theirs["Std. Error"][shared].isna().any()
    return f"{kind}: equal" + (
        ", but where pyfixest's variance is negative" if is_negative else ""
    ), ""


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = Counter()
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 500):
        kind, detail = outcome(seed)
        counts[kind] += 1
        if detail:
            print(f"{kind}: {detail}")
    for kind, count in counts.most_common():
        print(f"{count:5}  {kind}")
