"""A table's lines in LaTeX, or in Markdown."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_SYMBOLS = {
    **{"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd"},
    **{
        "∂": "partial",
        "∑": "sum",
        "∈": "in",
        "\N{INCREMENT}": "Delta",
        "ς": "varsigma",
        "ϕ": "phi",
        "ϵ": "epsilon",
    },
}
_LATEX = {
    **{mark: f"\\{mark}" for mark in "_%&#${}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a line break, these would be its options
    "\\": r"\textbackslash{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{mark: f"$\\{name}$" for mark, name in _SYMBOLS.items()},
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
    "\N{MINUS SIGN}": "$-$",
}
# The Greek letters that LaTeX has no name for.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # noqa: RUF001


def latex(header: list[str], blocks: Sequence[list[list[str]]], notes: Sequence[str]) -> str:
    def text(cell: str) -> str:
        plain = "".join(map(_in_latex, unicodedata.normalize("NFC", " ".join(cell.split()))))
        return re.sub(r"(?<![\w)])-(?=\d)", "$-$", plain)

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", r"\hline"]
    for block in ([header], *blocks):
        lines += [*(" & ".join(map(text, row)) + r" \\" for row in block), r"\hline"]
    feet = (rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {text(note)}}}" for note in notes)
    return "\n".join([*lines, " \\\\\n".join(feet), r"\end{tabular}", ""])


def _in_latex(mark: str) -> str:
    """pdfLaTeX reads the usual accents as they are, and Greek only as mathematics."""
    script, _, letter = unicodedata.name(mark, "").partition(" LETTER ")
    if script not in ("GREEK SMALL", "GREEK CAPITAL") or " " in letter:
        return _LATEX.get(mark, mark)
    if mark in _LIKE_LATIN:
        return _LIKE_LATIN[mark]
    name = letter.replace("LAMDA", "LAMBDA")
    return f"$\\{name.lower() if mark.islower() else name.title()}$"


def markdown(header: list[str], blocks: Sequence[list[list[str]]], notes: Sequence[str]) -> str:
    def line(cells: Iterable[str]) -> str:
        escaped = (
            re.sub(r"([\\`*_|<>&%$~]|\](?=\())", r"\\\1", " ".join(c.split())) for c in cells
        )
        return f"| {' | '.join(escaped)} |"

    rule = line([":---", *[":---:"] * (len(header) - 1)])
    rows = "\n".join([line(header), rule, *(line(row) for block in blocks for row in block)])
    return "\n\n".join([rows, *notes]) + "\n"
