"""Rows that share a time: refused, or added up with an eye on what may be counted twice or not at all."""

import numpy as np

from epiplan.errors import InputError
from epiplan.io.grid import Floats, Indices
from epiplan.io.table import Table
from epiplan.io.text import quote
from epiplan.io.timeline import Times
from epiplan.words import counted

_TIMES_CHECKED = 12
_COLUMNS_CHECKED = 30


def add_up(table: Table, times: Times, values: Floats, rows: Indices, label_columns: list[int]) -> tuple[Times, Floats]:
    """One value for each time, in rising order. `rows` holds the table's row of each value."""
    distinct, codes, counts = np.unique(times, return_inverse=True, return_counts=True)
    if counts.max() > 1 and not table.layout.sum:
        code = int(np.argmax(counts > 1))
        raise _repeat_error(table, _show(distinct[code]), rows[codes == code], label_columns)
    totals = np.bincount(codes, weights=values).astype(np.float64)
    if np.isinf(totals).any():
        raise table.error("The sum of the rows is too large to hold.", "Check `column`.")
    if counts.max() > 1:
        missing = np.bincount(codes, weights=np.isnan(values))
        if (partial := (missing > 0) & (missing < counts)).any():
            table.warnings.append(
                f"Some of the rows to add up have no value at {counted(int(partial.sum()), 'time')} "
                f"(first {_show(distinct[partial][0])}), so the sum is missing there."
            )
        usual = int(np.argmax(np.bincount(counts)))
        if (odd := counts != usual).any():
            table.warnings.append(
                f"Most sums are of {counted(usual, 'row')}, but not at {counted(int(odd.sum()), 'time')}: "
                f"{_show(distinct[odd][0])} has {counts[odd][0]}."
            )
        _doubt_totals(table, codes, totals, values, rows, label_columns)
    return distinct, totals


def _show(time: np.generic) -> str:
    return str(time) if isinstance(time, np.datetime64) else f"t = {time:g}"


def _repeat_error(table: Table, time: str, rows: Indices, label_columns: list[int]) -> InputError:
    pair = table.only(rows[:2])
    hint = "Remove the repeat, or add the rows up with sum = true."
    differing = [(c, pair.cells(c).texts) for c in label_columns[:_COLUMNS_CHECKED] if table.names[c]]
    differing = [(column, texts) for column, texts in differing if len(texts) > 1 and texts[0]]
    if differing:
        column, texts = min(differing, key=lambda entry: not entry[1][0][0].isalpha())
        name = table.names[column]
        key = name if name.isascii() and name.isidentifier() else f'"{name}"'
        hint = f'Choose rows, as in where = {{ {key} = "{texts[0]}" }}, or add them up with sum = true.'
    else:
        hint = f"{hint} `where` chooses among rows that differ."
    message = f"There are {len(rows):,} rows for {time}, first on lines {pair.line(0)} and {pair.line(1)}."
    return table.error(message, hint, pair.line(1))


def _doubt_totals(
    table: Table, codes: Indices, totals: Floats, values: Floats, rows: Indices, label_columns: list[int]
) -> None:
    """A label whose rows always make half of the sum is likely the total of the other labels."""
    largest = np.argsort(-np.nan_to_num(totals))[:_TIMES_CHECKED]
    largest = np.sort(largest[totals[largest] > 0])
    if not len(largest):
        return
    checked = np.isin(codes, largest)
    time_codes = np.searchsorted(largest, codes[checked])
    for column in label_columns[:_COLUMNS_CHECKED]:
        labels = table.only(rows[checked]).cells(column)
        if len(labels.texts) < 3:
            continue
        sums = np.zeros((len(labels.texts), len(largest)))
        np.add.at(sums, (labels.codes, time_codes), values[checked])
        is_half = (np.abs(sums - totals[largest] / 2) <= 0.01 * totals[largest]).all(axis=1)
        if is_half.sum() == 1:
            table.warnings.append(
                f"Rows with {quote(labels.texts[int(is_half.argmax())])} in {table.title(column)} match the sum of "
                "all the others. If they are totals, the sum counts everything twice; choose rows with `where`."
            )
            return
