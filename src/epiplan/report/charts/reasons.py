"""Why a plan is as it is: what drives each limit's risk, what waiting costs, and what else was found."""

from epiplan.report.charts.controls import control_title
from epiplan.report.charts.parts import BAR_ROOM, floats, labelled_bars, layer, listed, number_axis, panel, tips
from epiplan.report.charts.reading import Reading
from epiplan.report.charts.style import BLUE, Spec, look
from epiplan.report.charts.timeline import Line, Timeline
from epiplan.report.wording.rows import tightest_first
from epiplan.report.wording.terms import by_stem, label_of, percent
from epiplan.words import amount

_MOST_DRIVERS, _MOST_ALTERNATIVES = 8, 3


def driver_panels(run: Reading) -> list[Spec]:
    """A ranking for each limit; of one with groups, for the group most at risk."""
    names = [tightest_first(entries)[0] for entries in by_stem(run.result["limits"]).values()]
    return [_drivers(run, name, drivers) for name in names if (drivers := run.result["limits"][name].get("drivers"))]


def _drivers(run: Reading, limit: str, drivers: list[Spec]) -> Spec:
    rows = [
        {
            "x": each["share"],
            "colour": BLUE,
            "text": f"{label_of(run.result, each['parameter'])}: {each['share']:.0%}, worse when {each['worse_when']}",
            "low": percent(each["risk_when_low"]),
            "high": percent(each["risk_when_high"]),
        }
        for each in drivers[:_MOST_DRIVERS]
    ]
    x = {**number_axis("x", domain=[0, 1]), "axis": {"title": None, "format": ".0%", "tickCount": 5}}
    layers = labelled_bars(rows, x, tooltip=tips(low="Risk in its lowest fifth", high="Risk in its highest fifth"))
    note = "The share of the variation between futures that each parameter explains alone."
    return panel("drivers", f"What drives the risk to {limit}", note, layers, BAR_ROOM * len(rows))


def delay_panels(run: Reading) -> list[Spec]:
    costs = run.result.get("cost_of_delay") or []
    if len(costs) < 2:
        return []
    starts, objectives = (floats([each[key] for each in costs]) for key in ("start", "objective"))
    room = 0.06 * (starts[-1] - starts[0])
    timeline, y = Timeline(run.clock, starts[-1] + room, starts[0] - room), number_axis("y", "Objective")
    dots = [{"x": x, "y": value} for x, value in zip(timeline.places(starts), listed(objectives), strict=True)]
    layers = [
        layer(dots, {"type": "circle", "color": BLUE, "size": 45, "opacity": 1}, x=timeline.x(), y=y),
        timeline.lines([Line("Best plan from then", starts, objectives)], y),
    ]
    if (latest := run.result.get("latest_start")) is not None and latest <= timeline.end:
        layers += timeline.mark(latest, "latest start")
    return [panel("delay", "The cost of delay", "The best objective, by when measures can first begin.", layers)]


def alternative_panels(run: Reading) -> list[Spec]:
    """The plan beside other local optima, for each control without groups."""
    others = (run.result.get("alternatives") or [])[:_MOST_ALTERNATIVES]
    plans = [("This plan", run.result), *((f"Alternative {number}", each) for number, each in enumerate(others, 1))]
    panels = []
    for name, control in run.about["controls"].items():
        if others and not control["by"]:
            lines = [
                Line(f"{label}: {amount(plan['objective'])}", *run.course(name, plan["controls"]), *look(at))
                for at, (label, plan) in enumerate(plans)
            ]
            title, note = f"Other plans for {control_title(name, control)}", "Each with its objective."
            panels.append(run.timeline.panel("alternatives", title, note, [run.timeline.lines(lines)]))
    return panels
