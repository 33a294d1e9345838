"""One [fit.series] entry: what is observed, and its rows."""

from dataclasses import dataclass

from epiplan.model import groups
from epiplan.model.graph import INPUTS, Node
from epiplan.scenario.document import Entry
from epiplan.scenario.fit_rows import RowReader, Rows
from epiplan.scenario.scope import Scope
from epiplan.scenario.tables import FILE_KEYS, note_warnings

KINDS = ("level", "new", "cumulative")
NOISES = ("negative-binomial", "poisson", "normal")
_SERIES_KEYS = (*FILE_KEYS, "model", "kind", "noise", "label", "from", "until", "pool", "backlog")


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    label: str
    model: str
    kind: str
    noise: str
    rows: Rows


def read_fit_series(entry: Entry, scope: Scope) -> Series:
    entry.only(*_SERIES_KEYS)
    series_model(entry, scope)
    if not entry["kind"]:
        raise entry["kind"].mismatch('"level" (a count on that date), "new" or "cumulative"')
    kind, noise = entry["kind"].one_of(KINDS), entry["noise"].one_of(NOISES, NOISES[0])
    if entry["pool"] and kind == "level":
        raise entry["pool"].error("levels cannot be added up", 'Use `pool` with kind = "new" or "cumulative".')
    if entry["backlog"] and kind != "new":
        raise entry["backlog"].error('`backlog` is only for kind = "new"', "Take it out.")
    rows = RowReader(entry, scope, kind, counts=noise != "normal").read()
    if noise != "normal" and rows.values.max() < 10 and (rows.values % 1).any():
        doubt = f"Series '{entry.key}' holds shares or rates, but {noise} noise is for counts."
        note_warnings((f'{doubt} Its intervals will be wrong; use noise = "normal".',), scope)
    return Series(entry.key, entry["label"].text(entry.key), str(entry["model"].value), kind, noise, rows)


def series_model(entry: Entry, scope: Scope) -> Node:
    quantity = scope.observed.get(entry.key) or scope.expression(entry["model"], reads=INPUTS)
    if quantity.by:
        message = f"this is {groups.describe(quantity.by)}, but a series has one value at a time"
        raise entry["model"].error(message, 'Add the groups up with sum(x), or pick one with x["label"].')
    return quantity.node
