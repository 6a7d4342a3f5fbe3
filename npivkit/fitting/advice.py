"""Remedies for a sieve that the data cannot support."""

from collections.abc import Sequence

from npivkit.engine.sample import Sample
from npivkit.kernel.variable import Variable

FEW_VALUES = 200


def when_not_identified(sample: Sample) -> str:
    return _rewritten(sample) or _smaller_sieve(sample)


def _rewritten(sample: Sample) -> str | None:
    """The formula that was probably meant, if a variable is in the wrong kind of term."""
    instruments = sample.instruments or ()
    lines = [v for v in instruments if v.linear and not sample.is_exogenous(v)]
    if lines and all(v.linear or sample.is_exogenous(v) for v in instruments):
        name = lines[0].name
        return (
            f"`{name}` enters linearly, so it gives one instrument. If it takes many values, write "
            f"`s({name})`. {_smaller_sieve(sample)}"
        )
    coarse = [v for v in sample.smooth if v.distinct < 4]
    if not coarse or len(coarse) == len(sample.smooth):
        return None

    def side(variables: Sequence[Variable]) -> str:
        smooth = [v for v in variables if not v.linear and v.distinct >= 4]
        terms = [f"s({', '.join(v.name for v in smooth)})"] if smooth else []
        return " + ".join(terms + [v.name for v in variables if v not in smooth])

    sides = " | ".join(
        side(variables) for variables in (sample.regressors, instruments) if variables
    )
    return (
        f"`{coarse[0].name}` takes {coarse[0].distinct} values, too few for a smooth. Make it a "
        f'linear term: "{sample.outcome.name} ~ {sides}".'
    )


def _smaller_sieve(sample: Sample) -> str:
    variables = {v.column: v for v in (*(sample.instruments or ()), *sample.regressors)}.values()
    counts = [(v.name, v.distinct) for v in variables if not v.linear]
    facts = [f"`{name}` takes {count} values" for name, count in counts if count <= FEW_VALUES]
    facts.append(f"there are {sample.nobs:,} rows")
    endogenous = [f"`{v.name}`" for v in sample.linear if not sample.is_exogenous(v)]
    if endogenous:
        facts.append(f"instruments are also needed for {', '.join(endogenous[:5])}")
    size = 2 ** len(sample.smooth) if len({v.term for v in sample.smooth}) == 1 else 2
    more = "rows" if sample.instruments is None else "instruments or rows"
    return (
        f"Here {' and '.join(facts)}. Fit a smaller sieve, or add {more}. The linear fit is "
        f'`basis=nk.basis("bspline", degree=1), dim={size}`, or on the command line '
        f"`--basis bspline:degree=1 --dim {size}`."
    )


def when_too_large(sample: Sample) -> str:
    sides = [sample.smooth, [v for v in sample.instruments or () if not v.linear]]
    if max(map(len, sides)) < 2:
        return "Use a smaller `dim`, `instrument_dim` or `nk.Lepski(q=...)`."
    return (
        "A tensor product grows exponentially with its variables. Use the additive form, "
        '`y ~ s(x1) + s(x2) | s(w1) + s(w2)` or `basis="additive"`, or make some terms linear.'
    )
