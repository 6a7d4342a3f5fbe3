"""Operators outside a call, which build terms where a reader may expect arithmetic."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from formulaic.parser.algos.tokenize import tokenize

from npivkit.data.tables.names import aliases_in
from npivkit.kernel.errors import NpivError

MOST_PRODUCTS = 20_000  # that the parser may be asked to multiply out


def misreadings(code: str) -> Iterator[tuple[str, str]]:
    """For each operator that does not do what it seems to: what it does, and the remedy."""
    tokens = list(tokenize(code))
    words = [token.token for token in tokens]
    _require_few_products(words)
    sides = next((i for i, word in enumerate(words) if "~" in word and _is_operator(tokens[i])), 0)
    for i in range(1, len(tokens) - 1):
        left, word, right = words[i - 1 : i + 2]
        if not _is_operator(tokens[i]) or not aliases_in(left):
            continue
        if word in ("**", "^") and not left.startswith(("s(", "C(")):
            yield (
                f"`{left}{word}{right}` is read as `{left}` alone.",
                f"Write `I({left}**{right})`.",
            )
        elif word in ("*", ":") and left == right:
            yield f"`{left}{word}{right}` is read as `{left}` alone.", f"Write `I({left}**2)`."
        elif word == "/" and not left.startswith("C("):
            yield (
                f"`{left}/{right}` is read as `{left} + {left}:{right}`.",
                f"For the ratio, write `I({left} / {right})`.",
            )
        elif word == "-" and _removes_nothing(words, i, 0 if i < sides else sides):
            yield (
                f"`- {right}` removes a term, and does not subtract.",
                f"For the difference, write `I({left} - {right})`.",
            )
        elif word in ("+", "-") and i < sides and re.fullmatch(r"[\d.]+", right):
            yield f"`{word} {right}` is ignored here.", f"Write `I({left} {word} {right})`."


def _is_operator(token: Any) -> bool:
    return bool(token.kind.name == "OPERATOR")


def _removes_nothing(words: Sequence[str], minus: int, start: int) -> bool:
    """Whether what follows the minus is a variable that its side has not yet named."""
    start = max([start, *(i for i in range(start, minus) if words[i] == "|")])
    return bool(aliases_in(words[minus + 1])) and words[minus + 1] not in words[start:minus]


def _require_few_products(words: Sequence[str]) -> None:
    """A bound on what `*`, `:` and `**` multiply out to, before the parser starts on it."""
    sums, products, last = [0.0], [1.0], 1.0  # for each open bracket; and the latest operand
    for before, word in zip(["+", *words], words, strict=False):
        if word == "(":
            sums.append(0.0)
            products.append(1.0)
            continue
        if word == ")" and len(sums) > 1:
            last = sums.pop() + products.pop()
            products[-1] *= last
        elif word == "*":
            products[-1] *= 2
        elif before in ("**", "^") and word.isdigit():
            products[-1] *= last ** min(int(word) - 1, 30)
        elif word[0] in "+-~|":
            sums[-1], products[-1] = sums[-1] + products[-1], 1.0
        elif word not in ("**", "^"):
            last = 1.0
        if products[-1] > MOST_PRODUCTS:
            raise NpivError("its interactions multiply out to too many terms. Keep fewer.")
