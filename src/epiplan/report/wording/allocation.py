"""A control with groups as a table of amounts, by group and period."""

import numpy as np

from epiplan.report.wording.calendar import on_one_grid
from epiplan.report.wording.section import Section
from epiplan.report.wording.terms import Content, by_stem, clock_of, group, unit_of
from epiplan.words import amount

_MOST_PERIODS = 6


def amount_sections(result: Content) -> list[Section]:
    """A control whose unit is a rate, as in "doses a day", is added up over each period; any other is averaged."""
    clock, found = clock_of(result), []
    for name, courses in by_stem(result.get("controls") or {}).items():
        edges, values = on_one_grid(courses)
        if (
            len(courses) < 2
            or result["command"] not in ("plan", "control")
            or not np.ptp(values, axis=0).any()
            or result.get("regions")
        ):
            continue
        about, unit = result["about"]["controls"][name], unit_of(result, name)
        used = np.flatnonzero(np.abs(values).max(axis=0) > 1e-6 * np.abs(values).max())
        first, last, every = edges[used[0]], edges[used[-1] + 1], about["every"] or 1.0
        cuts = np.append(
            np.arange(first, last - 1e-9, every * np.ceil((last - first) / every / _MOST_PERIODS - 1e-9)), last
        )
        accrued = np.column_stack([np.zeros(len(values)), np.cumsum(values * np.diff(edges), axis=1)])
        amounts = np.diff([np.interp(cuts, edges, row) for row in accrued], axis=1)
        thing = next(
            (unit.removesuffix(end) for word in ("a", "per") if unit.endswith(end := f" {word} {clock.unit}")), None
        )
        if thing:
            cells, final = np.rint(np.column_stack([amounts, amounts.sum(axis=1)])), "In all"
        else:
            cells, final = np.column_stack([amounts / np.diff(cuts), amounts.sum(axis=1) / (last - first)]), "Mean"
            cells[np.abs(cells) < 1e-5 * np.abs(cells).max()] = 0
        heads = ["From", *(clock.date(t).isoformat() if clock.start else clock.when(t) for t in cuts[:-1]), final]
        rows = [
            (group(entry), *(amount(cell, 3) for cell in row))
            for entry, row in zip(courses, cells.tolist(), strict=True)
        ]
        found.append(
            Section(f"{about['label'] or name}: {thing or 'the mean level'} by group and period", (), heads, rows)
        )
    return found
