"""The end of a summary: how the fit was made."""

import math
from collections.abc import Sequence

import numpy as np

from npivkit.engine.sandwich.variances import Vcov
from npivkit.fitting.run import Model
from npivkit.methods import method_of
from npivkit.text.document import Grid, Section

JOINT = (
    "One joint smooth of these regressors, a {} product. For linear controls, use "
    '`controls=`, or mark the smooth terms: "y ~ s(x) + z | s(w) + z"'
)
INDEX = (
    "The excluded instruments are combined into one, their fitted part in the first stage. This is "
    "not the paper's method; `s(w1, w2)` asks for its tensor product"
)


def details(model: Model, first: Sequence[tuple[str, str]] = ()) -> Section:
    """`first` has facts that the fit does not know, to go above its own."""
    fit, layout, sample = model.fit, model.dataset.encoder.layout, model.fit.sample
    rung, facts = fit.level.rung, [*first]
    if layout.is_unmarked and rung.sieve.arity > 1:
        facts.append(("Form", JOINT.format("sparse" if rung.sieve.is_reduced else "tensor")))
    if index := sample.index:
        size = f"The index has {index.columns:,} columns, chosen by BIC: {index.form}"
        facts.append(("Index", f"{INDEX}. {size}"))
    if sample.endogenous:
        facts.append(("F", "The effective F of Montiel Olea and Pflueger (2013)"))
    if fit.settings.vcov != Vcov(is_default=True):
        facts.append(("Variance", _variance(model)))
    method = method_of(fit)
    if method.fits_curve:
        facts.append(("Basis", f"J = {rung.sieve.dim}: {rung.sieve.description}"))
    if sample.instruments is not None and method.fits_curve:
        size = f"K = {rung.instruments.dim}: {method.about_instruments(fit)}"
        facts.append(("Instrument basis", size))
    seed = "from the generator passed as rng" if model.seed is None else f"seed {model.seed}"
    ranges = zip(sample.smooth, fit.grid.min(axis=0), fit.grid.max(axis=0), strict=True)
    region = ", ".join(f"{v.name} from {low:.4g} to {high:.4g}" for v, low, high in ranges)
    solver = _about(fit.settings.solver)
    facts += [
        ("Solver", f"{solver}; but see the warnings" if fit.solver_warnings else solver),
        (
            "Bootstrap",
            f"{type(fit.settings.bootstrap).__name__}, {fit.settings.draws:,} draws, {seed}",
        ),
        ("Grid", f"{len(fit.grid):,} points, {region}"),
    ]
    return Section("How it was fitted", [Grid(facts)])


def _variance(model: Model) -> str:
    fit, layout = model.fit, model.dataset.encoder.layout
    sample, vcov, dummies = fit.sample, fit.settings.vcov, fit.system.moments.dummies
    if layout.time:
        assert sample.periods is not None
        return (
            f"HAC, {vcov.lags} lags of {layout.label(layout.time)} "
            f"({len(np.unique(sample.periods)):,} periods), in steps of {model.dataset.step}"
        )
    if sample.places and layout.space:
        return (
            f"Conley, {layout.space.kernel} weights within {layout.space.cutoff:g} km "
            f"({sample.units:,} places, with {sample.places.neighbours:,.1f} neighbours on average)"
        )
    text, freedom = vcov.kind, fit.freedom
    if math.isfinite(freedom):
        text += f", with Student's t on {freedom:,.0f} degrees of freedom"
    if vcov.power and dummies and not dummies.has_root:
        text += "; its leverage leaves out the fixed effects that have too many levels"
    if vcov.is_default and vcov.kind in fit.choice.variance_notes:
        text += f". {fit.choice.variance_notes[vcov.kind]}"
    return text


def _about(component: object) -> str:
    """A component's one-line description, with its options if it has any."""
    line = (component.__doc__ or type(component).__name__).strip().splitlines()[0].rstrip(".")
    options = repr(component).partition("(")[2].removesuffix(")")
    return f"{line} ({options})" if options else line
