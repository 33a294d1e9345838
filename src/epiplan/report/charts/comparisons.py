"""Several runs on the same axes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiplan.model.clock import DAYS_IN
from epiplan.model.graph import Array
from epiplan.report.charts.controls import control_title
from epiplan.report.charts.limits import bound_line, side
from epiplan.report.charts.measures import STATUS_NAMES, Measure, measures
from epiplan.report.charts.parts import BAR_ROOM, distinct, floats, labelled_bars, number_axis, panel
from epiplan.report.charts.reading import Reading, limit_title
from epiplan.report.charts.style import Spec, look
from epiplan.report.charts.timeline import Line, Timeline, as_steps
from epiplan.report.summary.layout import shortened
from epiplan.report.wording.rows import tightest_first
from epiplan.report.wording.terms import Content, by_stem
from epiplan.words import amount

_MOST_OF_A_KIND = 6


def comparison_panels(result: Content) -> list[Spec]:
    runs = result["runs"]
    labels = distinct([str(run["set"]["scenario"]) for run in runs])
    bars = [_bars(measure, labels, runs) for measure in measures(runs)[: 2 * _MOST_OF_A_KIND]]
    return [*overlays(labels, runs), *bars]


def _bars(measure: Measure, labels: Sequence[str], runs: Sequence[Content]) -> Spec:
    rows = []
    for at, (label, run, value) in enumerate(zip(labels, runs, measure.values, strict=True)):
        outcome = "" if run["status"] == "ok" else STATUS_NAMES[run["status"]].lower()
        remarks = ", ".join(filter(None, [measure.change(at), outcome]))
        text = f"{shortened(label, 28)}: {'–' if value is None else amount(value)}" + (
            f" ({remarks})" if remarks else ""
        )
        bound = measure.bounds[at] if measure.bounds else None
        rows.append({"text": text, "x": value, "bound": bound, "colour": look(at)[0]})
    note = "Upright marks are the limits." if measure.bounds else ""
    return panel("comparison", measure.title, note, labelled_bars(rows), BAR_ROOM * len(rows))


def overlays(labels: Sequence[str], runs: Sequence[Content]) -> list[Spec]:
    """Each limited quantity and each control, with a line for each run; with no limits, each compartment."""
    shown = [
        (label, at, Reading(run)) for at, (label, run) in enumerate(zip(labels, runs, strict=True)) if run["series"]
    ]
    if not shown:
        return []
    overlay = _Overlay(shown)
    limits = [overlay.limit(name) for name in overlay.names("limits", lambda limit: limit["every_moment"])]
    controls = [overlay.control(name) for name in overlay.names("controls") if overlay.uses(name)]
    return [*limits, *controls, *([] if limits else map(overlay.compartment, overlay.names("compartments")))]


class _Overlay:
    """Runs on one time axis: dates if all have them, and else the first run's units."""

    def __init__(self, runs: Sequence[tuple[str, int, Reading]]) -> None:
        self._runs = runs
        starts = [run.clock.start for _, _, run in runs if run.clock.start]
        self._clock = replace(runs[0][2].clock, start=min(starts) if len(starts) == len(runs) else None)
        end = max(self._moved(run, np.array(run.long_timeline.end)).item() for _, _, run in runs)
        todays = {self._moved(run, np.array(run.clock.today)).item() for _, _, run in runs}
        self._timeline = Timeline(
            replace(self._clock, length=end, today=todays.pop() if len(todays) == 1 else 0.0), end
        )

    def _moved(self, run: Reading, t: Array) -> Array:
        offset = self._clock.moment(run.clock.start) if self._clock.start and run.clock.start else 0.0
        return offset + t * DAYS_IN[run.clock.unit] / DAYS_IN[self._clock.unit]

    def names(self, kind: str, wanted: Callable[[Any], bool] = lambda _: True) -> list[str]:
        found = (name for _, _, run in self._runs for name, each in run.about[kind].items() if wanted(each))
        return list(dict.fromkeys(found))[:_MOST_OF_A_KIND]

    def uses(self, control: str) -> bool:
        return any(
            run.rows(run.series, control, each["by"]).any() for *_, run, each in self._having("controls", control)
        )

    def _having(self, kind: str, name: str) -> list[tuple[str, int, Reading, Any]]:
        return [(label, at, run, run.about[kind][name]) for label, at, run in self._runs if name in run.about[kind]]

    def _line(self, label: str, at: int, run: Reading, t: Array, y: Array) -> Line:
        # Later lines are wider and lie below, so that runs which agree can all be seen.
        return Line(label, self._moved(run, t), y, *look(at), width=1.6 + 1.4 * at / max(2, self._runs[-1][1]))

    def _panel(self, kind: str, title: str, note: str, lines: Sequence[Line], height: int, *under: Spec) -> Spec:
        layers = [*under, self._timeline.lines(lines, always_named=True)]
        return self._timeline.panel(kind, title, note, layers, height, wide=kind != "compartments")

    def limit(self, name: str) -> Spec:
        having = [each for each in self._having("limits", name) if each[3]["every_moment"]]
        lines, bounds, bands = [], [], []
        for label, at, run, limit in having:
            entry = tightest_first(by_stem(run.result["limits"])[name])[0]
            lines.append(self._line(label, at, run, *side(run.result, "left", entry)))
            if (fan := run.fan(entry, "limit_bands")) is not None:
                t = self._moved(run, floats(run.result["limit_series"]["t"]))
                bands.append(self._timeline.band(t, fan[0], fan[2], number_axis("y"), look(at)[0], 0.14))
            bound = bound_line(run.result, entry, limit)
            bounds.append(replace(bound, t=self._moved(run, bound.t)))
        unlike = {(each.t.tobytes(), each.y.tobytes()): each for each in bounds}.values()
        extra = [self._timeline.unnamed(each) for each in unlike]
        rules = list(dict.fromkeys(limit["rule"] for *_, limit in having))
        note = f"Dashed: the limit{'s' if len(unlike) > 1 else ''}."
        note += " Each run's tightest group." if any(limit["by"] for *_, limit in having) else ""
        note += " Lines are central runs, and bands hold 90% of futures." * bool(bands)
        title = limit_title(name, having[0][3]) if len(rules) == 1 else f"{name}: {having[0][2].limited(name)}"
        return self._panel("limit", title, note, lines, 220, *bands, *extra)

    def control(self, name: str) -> Spec:
        having, lines = self._having("controls", name), []
        for label, at, run, control in having:
            course = as_steps(run.t, run.rows(run.series, name, control["by"]).mean(axis=0))
            lines.append(self._line(label, at, run, *course))
        note = "Averaged over groups." if any(control["by"] for *_, control in having) else ""
        return self._panel("control", control_title(name, having[0][3]), note, lines, 130)

    def compartment(self, name: str) -> Spec:
        having = self._having("compartments", name)
        lines = [
            self._line(label, at, run, run.t, run.rows(run.series, name, by).sum(axis=0))
            for label, at, run, by in having
        ]
        return self._panel("compartments", f"Compartment {name}", "", lines, 170)
