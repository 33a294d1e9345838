"""A headed part of a report, which the terminal, the briefing, the workbook and the web app each lay out."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Section:
    """Sentences, then a table. The table's first column names its rows, and the others hold numbers."""

    heading: str
    sentences: Sequence[str] = ()
    heads: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()

    def __bool__(self) -> bool:
        return bool(self.sentences or self.rows)
