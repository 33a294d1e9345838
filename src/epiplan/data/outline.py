"""Where the table lies in a grid: its header and its rows, without titles, comments and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from epiplan.data.grid import Grid, Indices
from epiplan.data.kinds import Kind, is_comment, is_value, kind_of
from epiplan.data.text import fold_name

_VALUES = (Kind.NUMBER, Kind.DATE)
_COLUMNS_JUDGED = 200
_PROSE = re.compile(r"[*†‡©¹²³]|[(\[]\w[)\]] |\D[^:]*:( |$)|(?i:(sources?|notes?|footnotes?)\b)|(\S+ +){5}")


def find_outline(grid: Grid, wanted: Sequence[str]) -> tuple[int | None, Indices]:
    """The header's row, if there is one, and the rows of data. `wanted` are names that the header should hold."""
    comments = [row for row in grid.starting_with("#").tolist() if is_comment(grid.row(row)[0])]
    rows = np.delete(np.arange(len(grid)), comments)
    if not len(rows):
        return None, rows
    head = [grid.row(row) for row in rows[:150]]
    header, start = _find_start(head, wanted)
    header_row = None if header is None else int(rows[header])
    if header is None and (above := int(rows[start]) - 1) in comments and _names_columns(grid.row(above), head[start]):
        header_row = above
    rows = _without_footnotes(grid, rows[start:], _filled(head[start if header is None else header]))
    if header_row is not None:  # files that were joined repeat it
        rows = np.setdiff1d(rows, grid.copies_of(header_row, rows), assume_unique=True)
    return header_row, rows


def uncommented(cells: list[str], width: int) -> list[str]:
    """The names in a header that is written as a comment, as NumPy does."""
    first = cells[0].lstrip("# ")
    return cells[1:] if not first and len(cells) > width else [first, *cells[1:]]


def _names_columns(comment: list[str], row: list[str]) -> bool:
    names = uncommented(comment, len(row))
    return len(names) == len(row) and not all(map(is_value, names))


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _find_start(head: list[list[str]], wanted: Sequence[str]) -> tuple[int | None, int]:
    """The header's place, and that of the first row of data.

    The body shows which columns hold numbers or dates; a header is a row that has words there.
    """
    kinds = [[kind_of(cell) for cell in row[:_COLUMNS_JUDGED]] for row in head]
    with_values = [row for row in kinds if any(kind in _VALUES for kind in row)]
    body = with_values[len(with_values) // 3 :]
    usual = [_usual_kind(column) for column in zip_longest(*body, fillvalue=Kind.BLANK)]
    fill = sorted(len(row) - row.count(Kind.BLANK) for row in body)[len(body) // 2] if body else 1
    clashes = [sum(map(_clashes, row, usual)) for row in kinds]
    agreements = [
        sum(kind == expected != Kind.TEXT for kind, expected in zip(row, usual, strict=False)) for row in kinds
    ]
    wide_enough = [_filled(row) >= min(2, fill) for row in head]
    places = range(len(head))

    names = {fold_name(name) for name in wanted} - {""}
    named = [len(names & set(map(fold_name, row))) if names else 0 for row in head]
    is_data = [agreements[i] > 0 and not clashes[i] for i in places]
    first_data = next((i for i in places if is_data[i] and 2 * _filled(head[i]) > fill), len(head))
    candidates = [
        i
        for i in places
        if wide_enough[i] and (clashes[i] > agreements[i] or named[i]) and (i < first_data or (named[i] and clashes[i]))
    ]
    if not candidates and first_data < len(head) and named[first_data]:
        candidates = [first_data]  # years or numeric labels as names
    if candidates:
        # Of equals, the one nearest the data; without values to show where that is, the first.
        header = max(candidates, key=lambda i: (named[i], _filled(head[i]), i if body else -i))
        start = header + 1
        # A row of units or of longer names may follow.
        if start + 1 == first_data and clashes[start] and not any(kind in _VALUES for kind in kinds[start]):
            start += usual.count(Kind.TEXT) == 0 or _filled(head[start]) < _filled(head[header])
        return header, start
    return None, next((i for i in places if wide_enough[i] or agreements[i]), 0)


def _usual_kind(column: Sequence[Kind]) -> Kind:
    counts = Counter(kind for kind in column if kind not in (Kind.BLANK, Kind.MISSING))
    return counts.most_common(1)[0][0] if counts else Kind.TEXT


def _clashes(kind: Kind, usual: Kind) -> bool:
    return usual in _VALUES and kind not in (usual, Kind.BLANK, Kind.MISSING)


def _without_footnotes(grid: Grid, rows: Indices, width: int) -> Indices:
    """Footnotes are last, and read as prose or stand apart after an empty line."""
    end = len(rows)
    for at in range(len(rows) - 1, max(0, len(rows) - 200), -1):
        cells = [cell for cell in grid.row(rows[at]) if cell]
        has_values = any(map(is_value, cells))
        is_prose = bool(_PROSE.match(cells[0])) and not is_value(cells[0])
        if has_values and not (is_prose and (len(cells) < width or cells[0].endswith(":"))):
            break
        stands_apart = grid.lines[rows[at]] > grid.lines[rows[at - 1]] + 1 and len(cells) < width
        if is_prose or stands_apart:
            end = at
        elif len(cells) >= width > 1 and end == len(rows) and not any(map(is_value, grid.row(rows[0]))):
            break  # a table of words only
    return rows[:end]
