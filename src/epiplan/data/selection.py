"""Choosing rows with `where`."""

from collections.abc import Collection

from epiplan.data.grid import TYPED
from epiplan.data.numbers import parse_number
from epiplan.data.table import Table, unescaped
from epiplan.data.text import fold, quote
from epiplan.data.typed import cell_text
from epiplan.errors import suggest


def select_rows(table: Table) -> Table:
    for name, values in table.layout.where.items():
        column = table.column(name, "where")
        cells = table.cells(column)
        folded = [fold(unescaped(text)) for text in cells.texts]
        chosen: set[int] = set()
        for value in values if isinstance(values, Collection) and not isinstance(values, str) else [values]:
            text = cell_text(value).removeprefix(TYPED)
            if not (found := _matches(text, folded, is_text=isinstance(value, str))):
                among = "" if len(table.rows) == len(table.all_rows) else " that the rest of `where` leaves"
                hint = f"Check `where`. {suggest(text, filter(None, cells.texts[:5000]), 'values')}"
                raise table.error(f"No row{among} has {quote(text)} in {table.title(column)}.", hint)
            chosen |= found
        if not chosen:
            raise table.error(f"`where` lists no values for {table.title(column)}.", "List at least one.")
        table = table.only(cells.mask([code in chosen for code in range(len(folded))]))
    return table


def _matches(text: str, folded: list[str], is_text: bool) -> set[int]:
    wanted = fold(text)
    found = {code for code, cell in enumerate(folded) if cell == wanted}
    # A spreadsheet turns the code 01 into 1.
    if (not found or not is_text) and (number := parse_number(text)) is not None:
        found |= {code for code, cell in enumerate(folded) if parse_number(cell) == number}
        found = found or {code for code, cell in enumerate(folded) if parse_number(cell, ",") == number}
    return found
