"""Remedies for a sieve that the data cannot support."""

from npivkit.engine.sample import Sample

FEW_VALUES = 200


def when_not_identified(sample: Sample) -> str:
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
