"""Numbers for people to read."""

import math

ERROR_DIGITS = 2


def to_error(value: float, se: float) -> str:
    """`value`, as far as the second digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(se) and se > 1e-12 * abs(value)):
        return f"{value:.6g}"
    place = int(f"{se:.{ERROR_DIGITS - 1}e}".partition("e")[2]) - ERROR_DIGITS + 1
    size = max(abs(value), se)
    if 1e-4 <= size < 1e12:
        return f"{value:z,.{max(-place, 0)}f}"
    power = math.floor(math.log10(size))
    return f"{value / 10.0**power:z.{max(power - place, 0)}f}e{power:+03}"


def pvalue_text(pvalue: float) -> str:
    """A test that multiplies its least p-value stops at one, which is only a bound."""
    return "< 0.001" if pvalue < 0.001 else "> 0.999" if pvalue > 0.999 else f"{pvalue:.3f}"


def in_full(value: float, se: float) -> str:
    """Four digits, or as many more as its standard error calls for."""
    return to_error(value, se) if 1e-12 * abs(value) < se < abs(value) / 100 else f"{value:.4g}"


def p_clause(pvalue: float) -> str:
    """Such as "p = 0.042" or "p < 0.001"."""
    text = pvalue_text(pvalue)
    return f"p {text}" if text[0] in "<>" else f"p = {text}"


def f_text(statistic: float) -> str:
    if math.isnan(statistic):
        return "unknown"
    return f"{statistic:,.0f}" if statistic >= 100 else f"{statistic:.1f}"


def x_text(x: float, spread: float) -> str:
    """Four digits, and more for a variable such as a year, whose spread is small beside it."""
    more = int(math.log10(abs(x) / spread)) if abs(x) > spread > 0 else 0
    return f"{x:z.{4 + max(more - 1, 0)}g}"
