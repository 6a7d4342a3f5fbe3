"""The parts of `--json`: notes, bands and figures, as plain values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from npivkit.kernel.notes import Note
from npivkit.questions.anderson_rubin import set_for_tables
from npivkit.questions.answers import answers, held_terms
from npivkit.questions.band import Band
from npivkit.questions.coefficients import named_effects
from npivkit.questions.first_stage import first_stages
from npivkit.questions.reduced_form import reduced_form
from npivkit.questions.shared.reference import relative_to, whole_reference
from npivkit.questions.shared.targets import main_targets
from npivkit.report.result import Result
from npivkit.report.sensitivity import Sensitivity

VALUES = ("estimate", "se", "lower", "upper")


def note_records(notes: Sequence[Note]) -> list[dict[str, str]]:
    keys = ("code", "severity", "headline")
    return [{key: getattr(note, key) for key in keys} | {"text": note} for note in notes]


def band_record(band: Band) -> dict[str, Any]:
    values = {name: getattr(band, name).tolist() for name in ("x", *VALUES)}
    if band.reference:
        values["reference"] = band.reference if band.x.ndim > 1 else band.reference[0]
    if band.notes:
        values["notes"] = note_records(band.notes)
    return {"term": band.term, "deriv": band.deriv, **values}


def summary_figures(result: Result, alpha: float) -> dict[str, Any]:
    """What the summary shows beside the bands."""
    fit, linearity = result._fit, result._linearity
    slopes = {
        fit.sample.smooth[a.axis].name: a.average for a in answers(result._model, [0.5], alpha)
    }
    reduced, weak_set = reduced_form(fit, alpha), set_for_tables(fit, alpha)
    return {
        "first_stage": {name: finite(one._asdict()) for name, one in first_stages(fit).items()},
        "reduced_form": {name: finite(attrs.asdict(e)) for name, e in reduced.items()},
        "anderson_rubin": weak_set and finite(attrs.asdict(weak_set)),
        "average_slopes": {name: e and attrs.asdict(e) for name, e in slopes.items()},
        "coefficients": {name: attrs.asdict(e) for name, e in named_effects(fit, alpha).items()},
        "linearity_pvalue": linearity and linearity.pvalue,
        "held_terms": [variable.name for variable in held_terms(fit)],
    }


def sensitivity_record(found: Sensitivity, reference: Any) -> dict[str, Any]:
    point = whole_reference(found._model, reference)
    targets = (relative_to(target, point) for target in main_targets(found._model.fit))
    has_slope = found._model.fit.curve.sieve.max_deriv >= 1
    return {
        "instrument": found.instrument,
        "direct_effect": found.direct_effect,
        "reduced_form": found.reduced_form,
        "bands": [band_record(found._on_grid(target)) for target in targets],
        "average_slope": attrs.asdict(found.average_derivative()) if has_slope else None,
        "breakdown": finite(found.breakdown.to_dict("index")),
    }


def finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so those are null."""
    if isinstance(value, Mapping):
        return {key: finite(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
