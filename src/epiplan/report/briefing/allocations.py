"""A control with groups as a calendar: who gets the most, period by period."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.report.briefing.markup import Html, joined, table
from epiplan.report.charts.controls import control_title, mean_by_period
from epiplan.report.charts.reading import Reading
from epiplan.report.wording.calendar import TOLD_ONE_BY_ONE
from epiplan.words import amount, listing

_MOST_PERIODS = 14
_IN_USE, _NEAR_TOP = 1e-2, 0.5  # shares of the highest value: of the whole plan, and of the period


def allocations(run: Reading) -> Html:
    tables = []
    for name, control in run.about["controls"].items():
        values = run.rows(run.series, name, control["by"])[:, :-1]
        if len(values) <= TOLD_ONE_BY_ONE or not np.ptp(values, axis=0).any():
            continue
        edges, means = mean_by_period(run.t, values, _MOST_PERIODS)
        labels, floor = run.labels(control["by"]), _IN_USE * np.abs(values).max()
        rows = [
            (
                f"From {run.clock.when(start)}",
                _leaders(labels, column, floor),
                f"{(column > floor).sum():,} of {len(labels):,}",
            )
            for start, column in zip(edges[:-1], means.T, strict=True)
        ]
        tables.append(
            table([control_title(name, control), "Highest on average in", "Groups in use"], rows, numbers=[2])
        )
    return joined(tables)


def _leaders(labels: list[str], values: Array, floor: float) -> str:
    order = [row for row in np.argsort(-values, kind="stable") if values[row] > max(floor, _NEAR_TOP * values.max())]
    if not order:
        return "none"
    levels = dict.fromkeys(amount(values[row], 2) for row in (order[-1], order[0]))
    return f"{listing([labels[row] for row in order], 5)}, at {' to '.join(levels)}"
