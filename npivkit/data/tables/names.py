"""Column names inside code: formulas and queries.

Each name is swapped for a plain alias before anything is parsed. Spaces, dots and accents then
need no special care, and no text that came from a data file is ever evaluated.
"""

import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence

from npivkit.kernel.errors import NpivError, suggest

_TOKEN = re.compile(
    r"""(?P<string>'[^']*'|"[^"]*")|`(?P<quoted>[^`]*)`"""
    r"""|(?<![\w.])(?P<bare>[^\W\d][\w\u0300-\u036f]*(?:\.[\w\u0300-\u036f]+)*)"""
)
_ENDS_OPERATOR = re.compile(r"(^|[-+*/:~|(,<>=&%^{]|\b(and|or))$")
_STARTS_OPERATOR = re.compile(r"$|[-+*/:~|),<>=!&%^}]|(and|or|in)\b")
_OTHER_ROWS = ("lag", "lead", "diff", "shift", "l", "d", "f")
_CATEGORIES = ("factor", "as.factor", "i")
_ALIAS = re.compile(r"\b_nk\d+_\b")


def folded(name: str) -> str:
    """The name without its letter case, outer spaces or choice of Unicode form."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _matches(name: str, columns: Sequence[str]) -> list[str]:
    exact = [name] * columns.count(name)
    return exact or [column for column in columns if folded(column) == folded(name)]


def has_column(name: str, columns: Sequence[str]) -> bool:
    return bool(_matches(name, columns))


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column that `name` means. Letter case and outer spaces may differ, if only one fits."""
    matches = _matches(name, columns)
    if not matches:
        raise NpivError(f"The data have no column `{name}`. {suggest(name, columns)}")
    if len(matches) > 1:
        listing = " and ".join(f"`{match}`" for match in matches)
        raise NpivError(
            f"`{name}` could mean more than one column: {listing}. Spell it exactly, or rename "
            "the columns so that they differ."
        )
    return matches[0]


def alias(index: int) -> str:
    return f"_nk{index}_"


def number_of(alias: str) -> int:
    return int(alias[3:-1])


def aliases_in(code: str) -> list[str]:
    return list(dict.fromkeys(_ALIAS.findall(code)))


def restore(code: str, name_of: Callable[[str], str]) -> str:
    """Put names back in place of aliases, for display."""
    return _ALIAS.sub(lambda match: name_of(match[0]), code)


def substitute(
    code: str, columns: Sequence[str], known: Collection[str], alias_of: Callable[[str, bool], str]
) -> str:
    """Replace each column name with `alias_of(column, whether it stands alone in C(...))`.

    `known` holds the modules and functions that the code may use.
    """

    def replace(match: re.Match[str]) -> str:
        if match["string"]:
            return match[0]
        before, after = code[: match.start()].rstrip(), code[match.end() :].lstrip()
        name, attribute = match["bare"] or match["quoted"], ""
        if match["bare"]:
            head, dot, tail = name.partition(".")
            is_call = after.startswith("(")
            if keyword.iskeyword(name):
                is_operand = _ENDS_OPERATOR.search(before) and _STARTS_OPERATOR.match(after)
                if not (name in columns and name.islower() and is_operand):
                    return name
            if re.match("=(?!=)", after):
                return name
            if is_call or not has_column(name, columns):
                if head in known and (dot or is_call or before.endswith((",", "="))):
                    return name
                is_accessor = tail.partition(".")[0] in ("dt", "str")
                if dot and has_column(head, columns) and (is_call or is_accessor):
                    name, attribute = head, dot + tail
                elif is_call and name.lower() in _OTHER_ROWS:
                    raise NpivError(
                        f"`{name}` depends on the order and grouping of the rows, which a formula "
                        "does not know. Compute it as a column first, as in "
                        '`data.groupby("id")["w"].shift()`.'
                    )
                elif is_call and name in _CATEGORIES:
                    raise NpivError(f"`{name}` is not a known function. For categories, use `C`.")
                elif is_call:
                    raise NpivError(f"`{name}` is not a known function. {suggest(name, known)}")
        is_category = after.startswith((")", ",")) and bool(re.search(r"\bC\s*\($", before))
        return alias_of(_find_in_code(name, code, columns), is_category) + attribute

    return _TOKEN.sub(replace, code)


def _find_in_code(name: str, code: str, columns: Sequence[str]) -> str:
    if not has_column(name, columns):
        for column in columns:
            if name in column and folded(column) in folded(code):
                raise NpivError(
                    f"The data have no column `{name}`. If you mean the column {column!r}, put "
                    f"its name between backticks: `{column}`."
                )
    return find_column(name, columns)
