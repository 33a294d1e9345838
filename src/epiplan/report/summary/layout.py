"""Paragraphs and tables in plain text."""

import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from epiplan.report.wording.section import Section

WIDTH = 100
_INDENT = "  "


def paragraph(text: str, indent: str = "", hanging: str = "") -> list[str]:
    # Names and expressions stay whole, so that they can be copied.
    lines = textwrap.wrap(
        " ".join(text.split()), WIDTH, initial_indent=indent, subsequent_indent=hanging or indent,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip
    return list(lines)


def bullets(sentences: Iterable[str]) -> list[str]:
    return [line for sentence in sentences for line in paragraph(sentence, f"{_INDENT}- ", 2 * _INDENT)]


def table(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> list[str]:
    """Columns that line up; those in `right` to the right."""
    cells = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [gaps[i] + cell if i in right else cell + gaps[i] for i, cell in enumerate(row) if widths[i]]
        lines.append((_INDENT + "   ".join(padded)).rstrip())
    return lines


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def section(heading: str, lines: list[str]) -> list[str]:
    return ["", " ".join(heading.split()), *lines] if lines else []


def laid_out(sections: Iterable[Section]) -> list[str]:
    lines = []
    for each in sections:
        rows = table([each.heads, *each.rows], right=range(1, len(each.heads))) if each.rows else []
        lines += section(each.heading, [*bullets(each.sentences), *rows])
    return lines


def shortened(text: str, most: int = 48) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."
