"""Text for messages and reports."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

_NUMBER = r"(?<![\w.])\d+\.?\d*(?:e[-+]?\d+)?"
_TOKEN = re.compile(rf"{_NUMBER}|\w{{1,20}}|.")
CONSTRAINT_WIDTH = 56
_NAME_WIDTH = CONSTRAINT_WIDTH + 7
_LISTED = 4  # a constant with more entries is shown by its shape
# What CVXPY prints of its own bookkeeping, and how a person would have written it.
_REWRITES = [
    (r"(?<![\w.])\d*\.\d{10,}(?:e[-+]?\d+)?", lambda match: f"{float(match[0]):.10g}"),
    (r"\[(\d+),? (?:[\d ,]|\.\.\.){12,} (\d+)\]", r"[\1 … \2]"),
    (r"Promote\(([^()]*), \([\d, ]*\)\)", r"\1"),
    (r"Promote(\((?:[^()]|\([^()]*\))*), \([\d, ]*\)\)", r"\1)"),
    (r"quad_over_lin\(([^()]*), 1\.0(?:, None, False)?\)", r"sum_squares(\1)"),
    (
        r", (?:None|\d+), (?:False|True)\)",
        lambda match: ")" if "None" in match[0] else f", axis={match[0][2:].split(',')[0]})",
    ),
    (r"\bSum\(", "sum("),
    (r"\bPnorm\w*\(", "norm("),
    (r"\bPower\w*\(", "power("),
    (r"\+ -", "- "),
    (r"(\d)\.0(?!\d)", r"\1"),
]


def shorten(text: object, width: int = 70) -> str:
    """One line of at most `width` characters. It is never cut within a number."""
    line = " ".join(str(text).split())
    if len(line) <= width:
        return line
    cuts = [0, *(match.end() for match in _TOKEN.finditer(line))]
    head = max(cut for cut in cuts if cut < width * 2 // 3)
    # A sign belongs to its number.
    tail = min(cut for cut in cuts if len(line) - cut < width - head and line[cut - 1] != "-")
    return f"{line[:head]}…{line[tail:]}"


def readable(expression: Any) -> str:
    """A CVXPY expression's text, without its bookkeeping, its long arrays and its last digits."""
    text = str(expression)
    for constant in expression.constants():
        if constant.size > _LISTED and not (own := str(constant)).isidentifier():
            text = text.replace(own, f"<{'×'.join(map(str, constant.shape))} array>")
    text = " ".join(text.split()).replace("[ ", "[")
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text


def constraint_text(constraint: object, width: int = CONSTRAINT_WIDTH) -> str:
    """Each side is shortened by itself, so that both stay in view."""
    text = readable(constraint)
    if len(text) <= width or not (relation := re.search(r" (?:<=|>=|==|>>|<<) ", text)):
        return shorten(text, width)
    left = text[: relation.start()]
    right = text[relation.end() :]
    space = width - len(relation[0])
    right = shorten(right, max(space // 2, space - len(left)))
    return f"{shorten(left, space - len(right))}{relation[0]}{right}"


def constraint_name(constraint: Any, position: int) -> str:
    """Its label, or else its place in `problem.constraints` and its text."""
    return constraint.label or f"#{position}: {constraint_text(constraint)}"


def entry_name(name: str, index: Sequence[int]) -> str:
    """A name, shortened to fit a column, with the entry's index."""
    name = shorten(name, _NAME_WIDTH)
    gap = " " if " " in name else ""
    return f"{name}{gap}[{', '.join(map(str, index))}]" if len(index) else name
