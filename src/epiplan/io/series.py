"""One quantity over time, from a long table or a wide one."""

import re
from dataclasses import dataclass, replace

import numpy as np

from epiplan.io.dates import looks_like_date, numbers_as_dates, parse_dates
from epiplan.io.grid import Cells, Floats, Indices
from epiplan.io.numbers import is_missing, looks_like_number
from epiplan.io.selection import select_rows
from epiplan.io.source import Layout, Source
from epiplan.io.sums import add_up
from epiplan.io.table import Table, open_table
from epiplan.io.text import fold_name, quote
from epiplan.io.timeline import Times, find_time_columns, no_time_error, read_times
from epiplan.words import counted

_SUMMARY = re.compile(r"(?i)(grand |sub)?(totale?s?|sum|summe|gesamt|all|mean|average)\b")


@dataclass(frozen=True)
class Series:
    times: Times  # rising; datetime64[D] or float
    values: Floats  # NaN where missing
    warnings: tuple[str, ...] = ()  # sentences about repairs, each beginning with the file's name


def read_series(source: Source, column: str | int | None, layout: Layout) -> Series:
    table = _with_numbered_dates(select_rows(open_table(source, layout, column)))
    dated = [c for c, name in enumerate(table.names) if looks_like_date(name, layout.weeks is not None)]
    if dated and layout.time is None and not (isinstance(column, str) and table.find(column) is not None):
        table, times, values, rows = _read_wide(table, column, dated)
        value_columns = dated
    else:
        chosen = None if column is None else table.column(column)
        time_columns = find_time_columns(table, besides=chosen)
        chosen = table.only_numeric_column(time_columns) if chosen is None else chosen
        table, times = _timed_rows(table, time_columns, chosen)
        values, rows, value_columns = table.numbers(chosen), np.arange(len(times)), [chosen, *time_columns]
    if np.isnan(values).all():
        raise table.error("The chosen cells hold no values.", "Check `column` and `where`.", table.line(0))
    label_columns = sorted(set(table.columns) - set(value_columns))
    times, values = add_up(table, times, values, rows, label_columns)
    return Series(times, values, tuple(f"{source.name}: {doubt}" for doubt in dict.fromkeys(table.warnings)))


def _with_numbered_dates(table: Table) -> Table:
    numbers = [name for name in table.names if name.isdecimal()]
    dates = dict(zip(numbers, numbers_as_dates(numbers) or numbers, strict=True))
    return replace(table, names=[dates.get(name, name) for name in table.names])


def _read_wide(table: Table, column: str | int | None, dated: list[int]) -> tuple[Table, Times, Floats, Indices]:
    if column is not None:
        table = _rows_called(table, column, dated)
    for between in sorted(set(range(dated[0], dated[-1])) - set(dated)):
        if name := table.names[between]:
            if name[0].isdigit():
                raise table.error(f"The column name {quote(name)} is not a date like its neighbours.", "Correct it.")
            table.warnings.append(f"The column {quote(name)} stands among the dates and is left out.")
    assert table.header is not None
    names = [table.names[c] for c in dated]
    header = Cells(names, np.arange(len(names)), np.full(len(names), table.grid.lines[table.header]))
    dates = parse_dates(header, table.grid.name, table.layout, [], table.warnings)
    distinct, counts = np.unique(dates, return_counts=True)
    if counts.max() > 1:
        raise table.error(f"Several columns are dated {distinct[counts.argmax()]}.", "Keep one column a date.")
    rows = np.repeat(np.arange(len(table.rows)), len(dated))
    return table, np.tile(dates, len(table.rows)), table.numbers(*dated), rows


def _rows_called(table: Table, column: str | int, dated: list[int]) -> Table:
    """In a table turned on its side, the name of a quantity heads a row."""
    for label_column in range(dated[0]):
        cells = table.cells(label_column)
        chosen = cells.mask([fold_name(text) == fold_name(str(column)) for text in cells.texts])
        if isinstance(column, str) and chosen.any():
            return table.only(chosen)
    raise table.error(
        f"The columns of this table are dates, and nothing in it is called {quote(str(column))}.",
        "Leave out `column`, and choose rows with `where`.",
    )


def _timed_rows(table: Table, time_columns: list[int], value_column: int) -> tuple[Table, Times]:
    """Without notes, totals and undated rows. A time that is only mistyped is an error."""
    times = read_times(table, time_columns)
    untimed = np.flatnonzero(np.isnan(times))
    if len(untimed) == len(times):
        raise no_time_error(table, time_columns, 0)
    if not len(untimed):
        return table, times
    strays, names = table.only(untimed), set(map(fold_name, table.names))
    for row, time, value in zip(untimed, strays.cells(time_columns[0]), strays.cells(value_column), strict=True):
        if time and fold_name(time) in names:
            message = "A second table with other columns begins here."
            raise table.error(message, "Keep one table in a file or a sheet.", table.line(int(row)))
        is_note = not looks_like_number(value) and not time[:1].isdigit()
        if not (is_note or is_missing(time) or _SUMMARY.match(time)):
            raise no_time_error(table, time_columns, int(row))
    example = next(cell for cell in table.grid.row(strays.rows[0]) if cell)
    table.warnings.append(
        f"Left out for lack of a time: {counted(len(untimed), 'row')}, "
        f"first on line {strays.line(0)} ({quote(example)})."
    )
    timed = ~np.isnan(times)
    return table.only(timed), times[timed]
