"""Compartments and curves through time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from epiplan.model.graph import Array
from epiplan.report.charts.parts import extent, floats
from epiplan.report.charts.reading import Reading
from epiplan.report.charts.style import BLUE, DOTTED, GREY, PALETTE, Spec, look
from epiplan.report.charts.timeline import Line
from epiplan.report.wording.terms import label_of
from epiplan.words import amount, listing

_SHARED_AXIS = 12.0  # Lines share a panel while the highest is at most this many times the lowest.
_MOST_PANELS = 12


def quantity_panel(run: Reading, name: str) -> Spec:
    """One compartment or curve alone, or one group of it."""
    by = {**run.about["compartments"], **run.about["curves"]}.get(name)
    return _grouped_curve(run, name, by) if by else _curve(run, name)


def compartment_panels(run: Reading) -> list[Spec]:
    """Totals over groups, in panels of like size, so that the susceptible do not flatten the sick."""
    compartments = run.about["compartments"]
    totals = {name: run.rows(run.series, name, by).sum(axis=0) for name, by in compartments.items()}
    sizes = {name: _size(values) for name, values in totals.items()}
    limited = _limited(run)
    shown = [[name] for name, by in compartments.items() if (f"sum({name})" if by else name) in limited]
    sets = [names for names in _of_like_size(sizes) if names not in shown]
    return [_compartments(run, {name: totals[name] for name in names}) for names in sets[:_MOST_PANELS]]


def _compartments(run: Reading, totals: dict[str, Array]) -> Spec:
    timeline, y = run.timeline, run.axis(next(iter(totals)))
    lines = [Line(name, run.t, values, *look(at)) for at, (name, values) in enumerate(totals.items())]
    fans = [(fan, line.colour) for line in lines if (fan := run.fan(line.name)) is not None]
    layers = [timeline.band(run.t, low, high, y, colour) for (low, _, high), colour in fans]
    grouped, resting = any(run.about["compartments"][name] for name in totals), _at_rest(run, lines)
    notes = ["All groups together."] * grouped + ["Bands hold 90% of futures."] * bool(fans)
    if resting and len(lines) == 1:
        lines = [replace(lines[0], name=run.name), replace(resting[0], name=run.baseline_name, colour=GREY)]
    elif resting and (grouped or not _limited(run)):  # Otherwise a limit's panel shows what the measures change.
        layers += [timeline.unnamed(replace(line, dash=DOTTED), y) for line in resting]
        notes.append(f"Dotted: {run.baseline_name.lower()}.")
    labels = [label_of(run.result, name) for name in totals]
    title = f"Compartment{'s' if len(totals) > 1 else ''} " * (labels == list(totals)) + listing(labels, len(PALETTE))
    lines = [replace(each, name=label_of(run.result, each.name)) if each.name in totals else each for each in lines]
    return timeline.panel("compartments", title, " ".join(notes), [*layers, timeline.lines(lines, y)])


def _at_rest(run: Reading, lines: Sequence[Line]) -> list[Line]:
    """The same compartments with the controls at rest, unless they would flatten these."""
    if not run.baseline:
        return []
    series, by = run.baseline["series"], run.about["compartments"]
    resting = [
        Line(
            line.name,
            floats(series["t"]),
            run.rows(series, line.name, by[line.name]).sum(axis=0),
            line.colour,
            width=1.5,
        )
        for line in lines
    ]
    own, other = (extent(*(np.abs(line.y) for line in each))[1] for each in (lines, resting))
    return resting if other <= (_SHARED_AXIS if len(lines) == 1 else 4.0) * own else []


def _of_like_size(sizes: dict[str, float]) -> list[list[str]]:
    sets: list[list[str]] = []
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        if sets and len(sets[-1]) < len(PALETTE) and not 0 < sizes[name] * _SHARED_AXIS < sizes[sets[-1][0]]:
            sets[-1].append(name)
        else:
            sets.append([name])
    return [[name for name in sizes if name in each] for each in sets]


def _limited(run: Reading) -> set[str]:
    """What the limits' panels show, except where a distant bound flattens it there."""
    sides = run.result["limit_series"]
    flattened = {
        name
        for name in run.about["limits"]
        if name in sides["left"] and _SHARED_AXIS * _size(sides["left"][name]) < _size(sides["right"][name])
    }
    limits = run.about["limits"].items()
    return {run.limited(name) for name, limit in limits if limit["every_moment"] and name not in flattened}


def _size(values: ArrayLike) -> float:
    return extent(np.abs(floats(values)))[1]


def curve_panels(run: Reading) -> list[Spec]:
    """Every curve that a limit's panel does not already show."""
    limited = _limited(run)
    curves = [(name, by) for name, by in run.about["curves"].items() if name not in limited]
    curves.sort(key=lambda curve: len(curve[1]))
    return [_grouped_curve(run, name, by) if by else _curve(run, name) for name, by in curves[:_MOST_PANELS]]


def _curve(run: Reading, name: str) -> Spec:
    y, lines = run.axis(name), [Line(run.name, run.t, floats(run.series[name]), BLUE)]
    if run.baseline:
        rest = run.baseline["series"]
        lines.append(Line(run.baseline_name, floats(rest["t"]), floats(rest[name]), GREY, width=1.6))
    fan = run.fan(name)
    layers = [run.timeline.band(run.t, fan[0], fan[2], y)] if fan is not None else []
    note = "The band holds 90% of futures." if layers else ""
    low, high = extent(lines[0].y)
    if not np.isfinite(lines[0].y).all():
        note = f"Not drawn where it is not a finite number. {note}".strip()
    elif low == high:
        note = f"Constant at {amount(low)}. {note}".strip()
    return run.timeline.panel("curve", run.titled(name), note, [*layers, run.timeline.lines(lines, y)])


def _grouped_curve(run: Reading, name: str, by: Sequence[str]) -> Spec:
    """A curve may be a rate or a share, which cannot be added up, so many groups are shown by their range."""
    y, rows, labels = run.axis(name), run.rows(run.series, name, by), run.labels(by)
    if len(labels) <= len(PALETTE):
        lines = [Line(label, run.t, row, *look(at)) for at, (label, row) in enumerate(zip(labels, rows, strict=True))]
        return run.timeline.panel("curve", run.titled(name), f"By {' and '.join(by)}.", [run.timeline.lines(lines, y)])
    layers = [
        run.timeline.band(run.t, rows.min(axis=0), rows.max(axis=0), y),
        run.timeline.lines([Line("Median group", run.t, np.median(rows, axis=0))], y),
    ]
    return run.timeline.panel("curve", run.titled(name), f"The median and the range of {len(labels):,} groups.", layers)
