"""`Result.first_stage`: how strong the instruments are."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from npivkit.methods import method_of
from npivkit.procedures.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd


class FirstStage(NamedTuple):
    """Of one endogenous term. All but `sieve_F` are of the instruments as typed."""

    F: float
    sieve_F: float
    partial_r2: float
    pvalue: float
    conditional_F: float


def first_stages(fit: Estimate) -> dict[str, FirstStage]:
    """By endogenous term. The first call costs up to four passes."""
    strengths = fit.typed_strengths, method_of(fit).strengths(fit), fit.conditional_strengths
    return {
        variable.name: FirstStage(typed.F, sieve.F, typed.partial_r2, typed.pvalue, given.F)
        for variable, typed, sieve, given in zip(fit.sample.endogenous, *strengths, strict=True)
    }


def first_stage_frame(fit: Estimate) -> pd.DataFrame:
    import pandas as pd

    found = first_stages(fit)
    index = pd.Index(list(found), name="term")
    return pd.DataFrame(list(found.values()), index, list(FirstStage._fields), dtype=float)
