"""A sweep: a trade-off curve for one varied value, a heat map for two, and slices for more."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplan.report.charts.comparisons import overlays
from epiplan.report.charts.heat_maps import heat_map
from epiplan.report.charts.measures import STATUS_NAMES, Measure, measures, setting, settings
from epiplan.report.charts.parts import (
    colours,
    distinct,
    layer,
    name_axis,
    number_axis,
    panel,
    tips,
)
from epiplan.report.charts.style import BLUE, DASHED, RED, Spec
from epiplan.report.wording.terms import Content

_MOST_MEASURES = 7
_MOST_SLICES = 12
_MOST_OVERLAID = 5
_LOOKS = {"ok": (BLUE, "circle"), "breached": (RED, "triangle-up"), "infeasible": (RED, "triangle-up")}


def sweep_panels(result: Content) -> list[Spec]:
    runs, vary = result["runs"], result["vary"]
    varied = [name for name, values in vary.items() if len(values) > 1] or list(vary)[:1]
    found = measures(runs)
    if result["run"] == "simulate":  # Nothing was optimised, so what matters first is whether the limits hold.
        found.sort(key=lambda measure: measure.bounds is None)
    found = ([measure for measure in found if measure.varies] or found[:1])[:_MOST_MEASURES]
    if not found:
        return _some_runs(varied, runs)
    if len(varied) == 1:
        curves = [_curve(each, varied[0], runs, joined=True, wide=each is found[0]) for each in found]
        return [*curves, *_some_runs(varied, runs)]
    sizes = [len(vary[name]) for name in varied]
    grid = np.arange(len(runs)).reshape(sizes)
    if len(varied) == 2:
        return [heat_map(each, varied, runs, grid, each.title, wide=each is found[0]) for each in found]
    return [*(_curve(found[0], name, runs, joined=False) for name in varied), *_slices(found[0], varied, runs, grid)]


def _slices(measure: Measure, varied: Sequence[str], runs: Sequence[Content], grid: Any) -> list[Spec]:
    """Heat maps over the two values with the most steps, one for each setting of the others, if those are few."""
    order = np.argsort([-size for size in grid.shape], kind="stable")
    names = [varied[at] for at in order]
    maps = np.moveaxis(grid.transpose(order).reshape(*np.take(grid.shape, order[:2]), -1), 2, 0)
    if len(maps) > _MOST_SLICES:
        return []
    return [
        heat_map(measure, names[:2], runs, each, f"{measure.title} ({settings(runs[each[0, 0]], names[2:])})")
        for each in maps
    ]


def _some_runs(names: Sequence[str], runs: Sequence[Content]) -> list[Spec]:
    done = [run for run in runs if run["series"]]
    chosen = [
        done[at] for at in np.unique(np.linspace(0, len(done) - 1, min(len(done), _MOST_OVERLAID)).round().astype(int))
    ]
    return overlays(distinct([settings(run, names) for run in chosen]), chosen)


def _curve(measure: Measure, name: str, runs: Sequence[Content], joined: bool, wide: bool = False) -> Spec:
    places, x = _across(name, [run["set"][name] for run in runs])
    rows = [{**row, "x": place} for row, place in zip(measure.rows(runs), places, strict=True)]
    y, layers, notes = number_axis("value"), [], [] if joined else [f"Every run, by {name}."]
    if joined and x["type"] == "quantitative":
        # The least bad plan of an infeasible run is no point on the trade-off.
        held = [
            {**row, "value": None} if run["status"] == "infeasible" else row
            for row, run in zip(rows, runs, strict=True)
        ]
        layers.append(layer(held, {"type": "line", "color": BLUE}, x=x, y=y))
    if joined and measure.bounds:
        bounds = [{"x": place, "value": bound} for place, bound in zip(places, measure.bounds, strict=True)]
        layers.append(
            layer(bounds, {"type": "line", "color": RED, "strokeDash": list(DASHED), "strokeWidth": 1.6}, x=x, y=y)
        )
        notes.append("Dashed: the limit.")
    looks = {
        STATUS_NAMES[status]: look for status, look in _LOOKS.items() if any(run["status"] == status for run in runs)
    }
    colour = colours("status", {status: look[0] for status, look in looks.items()})
    shape = {**colour, "scale": {**colour["scale"], "range": [look[1] for look in looks.values()]}}
    mark = {"type": "point", "filled": True, "size": 60 if len(runs) <= 60 else 25, "opacity": 1 if joined else 0.6}
    colour["legend"]["symbolSize"] = 70
    drawn = [row for row in rows if row["value"] is not None]
    layers.append(
        layer(drawn, mark, x=x, y=y, color=colour, shape=shape, tooltip=tips(set="Run", text="Value", status="Outcome"))
    )
    if failed := sum(run["status"] == "failed" for run in runs):
        notes.append(f"Not shown: {failed:,} that failed.")
    return panel("sweep", measure.title, " ".join(notes), layers, 240 if wide else 170, wide)


def _across(name: str, values: Sequence[Any]) -> tuple[Sequence[Any], Spec]:
    """Where each run stands on the horizontal axis, and that axis."""
    if any(isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value) for value in values):
        labels = [setting(value) for value in values]
        return labels, name_axis("x", list(dict.fromkeys(labels)), title=name, labelAngle=0, labelOverlap=True)
    steps = np.unique(values)
    geometric = steps[0] > 0 and steps[-1] >= 100 * steps[0] and np.median(steps) < 0.2 * steps[-1]
    return values, number_axis("x", name, padding=10, nice=False, **({"type": "log"} if geometric else {"zero": False}))
