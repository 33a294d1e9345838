"""A control's course as a calendar: one cell a day, or a week, shaded by the measure's strength."""

import datetime as dt
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.core.clock import DAYS_IN, Clock
from epiplan.core.words import amount
from epiplan.expr.graph import Array
from epiplan.outputs.briefing.markup import Html, joined, tag
from epiplan.outputs.charts.controls import control_title
from epiplan.outputs.charts.reading import Reading

_MOST_CELLS = 750
_MOST_CALENDARS = 4
_BLOCK = 28
_SHADES = 8  # .shade-1 to .shade-8 in the style sheet
_WEEKDAYS = "MTWTFSS"


@dataclass(frozen=True)
class _Cell:
    block: str
    text: str
    when: str
    start: float
    end: float


def calendars(run: Reading) -> Html:
    """One for each control that has no groups and is used, unless the run is too long to show day by day."""
    controls = [(name, each) for name, each in run.about["controls"].items() if not each["by"]]
    used = [(name, each) for name, each in controls if run.course(name)[1].any()][:_MOST_CALENDARS]
    cells = _dated_cells(run.clock) if run.clock.start else _numbered_cells(run.clock)
    if not cells:
        return Html()
    return joined(_calendar(control_title(name, each), run.clock, cells, *run.course(name)) for name, each in used)


def _dated_cells(clock: Clock) -> list[_Cell]:
    assert clock.start
    first, last = clock.date(clock.today), clock.date(clock.length - 2e-6 / DAYS_IN[clock.unit])
    if (last - first).days >= _MOST_CELLS:
        return []
    days = [first + dt.timedelta(count) for count in range((last - first).days + 1)]
    starts, length = map(clock.moment, days), 1 / DAYS_IN[clock.unit]
    return [
        _Cell(f"{day:%B} {day.year}", str(day.day), clock.when(start), start, min(start + length, clock.length))
        for day, start in zip(days, starts, strict=True)
    ]


def _numbered_cells(clock: Clock) -> list[_Cell]:
    first, end = math.floor(clock.today), math.ceil(clock.length)
    if not 7 <= end - first <= _MOST_CELLS:
        return []

    def block(count: int) -> str:
        start = count - (count - first) % _BLOCK
        return f"{clock.unit.capitalize()}s {start} to {min(start + _BLOCK, end) - 1}"

    return [_Cell(block(n), str(n), clock.when(n), n, min(n + 1, clock.length)) for n in range(first, end)]


def _calendar(title: str, clock: Clock, cells: Sequence[_Cell], t: Array, values: Array) -> Html:
    # A cell shows its mean, so that a measure that lasts part of a day is not lost.
    accrued = np.concatenate([[0.0], np.cumsum(np.diff(t) * values[:-1])])
    starts, ends = np.array([(cell.start, cell.end) for cell in cells]).T
    means = (np.interp(ends, t, accrued) - np.interp(starts, t, accrued)) / (ends - starts)
    top = float(np.abs(values).max())
    means = np.where(np.abs(means) < 1e-9 * top, 0.0, means)
    blocks = []
    for name, each in itertools.groupby(zip(cells, means.tolist(), strict=True), lambda pair: pair[0].block):
        days = list(each)
        heads = [tag("i", letter) for letter in _WEEKDAYS] if clock.start else []
        blanks = [tag("i")] * clock.date(days[0][0].start).weekday() if clock.start else []
        shown = (
            tag("span", cell.text, class_=_shade(mean, top), title=f"{cell.when}: {amount(mean, 3)}")
            for cell, mean in days
        )
        blocks.append(tag("div", tag("b", name), heads, blanks, shown, class_="month"))
    levels = np.unique(values).tolist()
    levels = levels if len(levels) <= 5 else [top * share for share in (0, 0.25, 0.5, 0.75, 1)]
    key = (tag("span", tag("i", class_=_shade(level, top)), amount(level, 3)) for level in levels)
    caption = tag("figcaption", tag("strong", title), tag("span", key, class_="key"))
    return tag("figure", caption, tag("div", blocks, class_="months"), class_="calendar")


def _shade(value: float, top: float) -> str:
    share = abs(value) / top
    return f"shade-{0 if share < 1e-3 else max(1, round(share * _SHADES))}"
