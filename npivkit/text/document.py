"""Facts, tables and paragraphs, written once and shown as text or as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from html import escape

import attrs

WIDTH = 88


@attrs.frozen
class Grid:
    """Rows of cells. With a header, columns after the first are numbers."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        if not self.header:
            indent = " " * (widths[0] + 2)
            lines = (f"{name:<{widths[0]}}  {value}" for name, value in rows)
            return "\n".join(_wrap(line, indent) for line in lines)
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        )

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            style = "" if self.header else ' style="text-align: left"'
            return f"<tr>{''.join(f'<{tag}{style}>{escape(c)}</{tag}>' for c in cells)}</tr>"

        head = line("th", self.header) if self.header else ""
        return f"<table>{head}{''.join(line('td', row) for row in self.rows)}</table>"


@attrs.frozen
class Section:
    title: str
    parts: Sequence[Grid | str]

    def text(self) -> str:
        parts = [part.text() if isinstance(part, Grid) else _wrap(part) for part in self.parts]
        return f"{self.title}\n{'-' * len(self.title)}\n" + "\n\n".join(parts)

    def html(self) -> str:
        parts = [p.html() if isinstance(p, Grid) else f"<p>{escape(p)}</p>" for p in self.parts]
        return f"<h4>{escape(self.title)}</h4>{''.join(parts)}"


class Document(str):
    """Plain text that a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(cls, sections: Sequence[Section]) -> Document:
        document = cls("\n\n".join(section.text() for section in sections))
        # Notebooks read `$...$` as mathematics unless told not to.
        classes = "tex2jax_ignore mathjax_ignore"
        document._html = f'<div class="{classes}">{"".join(s.html() for s in sections)}</div>'
        return document

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html


def _wrap(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
