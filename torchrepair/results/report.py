"""Reports as text and as HTML. Each fits on a screen, and a user's names stay text in both."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

_WIDTH = 100
ROWS = 12
_LIST_WIDTH = 2 * _WIDTH


def listed(names: Sequence[str]) -> str:
    """As many as fit on about two lines."""
    count = max(sum(end <= _LIST_WIDTH for end in accumulate(len(name) + 2 for name in names)), 1)
    more = [f"and {len(names) - count:,} more"] * (count < len(names))
    return "; ".join([*names[:count], *more])


@dataclass
class Report:
    title: str
    header: Sequence[str] = ()
    rows: list[Sequence[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        lines = [self.title]
        if self.rows:
            table = [self.header, *self.rows]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            for first, *rest in table:
                cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
                lines.append("  ".join(["", first.ljust(widths[0]), *cells]).rstrip())
        return "\n".join(lines + [textwrap.fill(note, _WIDTH) for note in self.notes])

    def html(self) -> str:
        def text(value: str) -> str:
            return html.escape(value).replace("$", "<span>&#36;</span>")  # no pair for MathJax

        def line(cells: Sequence[str], tag: str) -> str:
            first, *rest = map(text, cells)
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><{tag} style="text-align: left">{first}</{tag}>{others}</tr>'

        body = "".join(line(row, "td") for row in self.rows)
        table = f"<table>{line(self.header, 'th')}{body}</table>" if self.rows else ""
        notes = "".join(f"<p>{text(note)}</p>" for note in self.notes)
        title = f"<p><strong>{text(self.title)}</strong></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{notes}</div>'


class Reported:
    """Prints as its report, in a terminal and in a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
