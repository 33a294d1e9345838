"""The evidence for a decision: the chance of each stage, the tornado chart and the frontier."""

from itertools import permutations, product
from statistics import mode

import numpy as np

from epiplan.report.charts.parts import BAR_ROOM, colours, distinct, floats, layer, number_axis, panel, unpacked
from epiplan.report.charts.reading import Reading
from epiplan.report.charts.style import BLUE, INK, RED, Spec
from epiplan.report.charts.timeline import Timeline
from epiplan.report.wording.decisions import control_name, level_name
from epiplan.report.wording.terms import in_unit, known, label_of

_MOST_RULES, _MOST_BARS = 4, 12
_STAGES = ("#e4e8ec", "#a8dcc8", "#4bb392", "#12805f", "#04503b", "#022a1f")


def stage_panels(run: Reading) -> list[Spec]:
    chances, panels = run.result.get("stage_chances") or {}, []
    for name, stages in chances.items() if len(chances) <= _MOST_RULES else ():
        edges = np.append(floats(stages[0]["t"]), run.clock.length)
        timeline = Timeline(run.clock, run.clock.length, edges[0])
        names = distinct([level_name(run.result, name, each["value"], each["name"]) for each in stages])
        shares = floats([each["chance"] for each in stages])
        tops, places = np.cumsum(shares[::-1], axis=0)[::-1], timeline.places(edges)
        rows = [
            {
                "name": label,
                "x": places[:-1],
                "x2": places[1:],
                "y": (top - share).round(4).tolist(),
                "y2": top.round(4).tolist(),
            }
            for label, top, share in zip(names, tops, shares, strict=True)
        ]
        y = {**number_axis("y", domain=[0, 1]), "axis": {"title": None, "format": ".0%", "tickCount": 4}}
        fill = colours("name", {label: _STAGES[min(at, len(_STAGES) - 1)] for at, label in enumerate(names)})
        cells = unpacked(
            rows, ["x", "x2", "y", "y2"], {"type": "rect"}, **timeline.stretch(), y=y, y2={"field": "y2"}, color=fill
        )
        title = f"{control_name(run.result, name)}: the chance of each stage"
        panels.append(
            timeline.panel(
                "stages", title, "The share of futures in which the rule has it in force.", [cells], 140, wide=True
            )
        )
    return panels


def tornado_panels(run: Reading) -> list[Spec]:
    rows = []
    for name, each in (run.result.get("sensitivity") or {}).items():
        ends = [each[end]["objective"] for end in ("low", "high")]
        if all(map(known, ends)):
            values = " to ".join(in_unit(run.result, name, each[end]["value"], 3) for end in ("low", "high"))
            text = f"{label_of(run.result, name)}: {values}" + " (changes the decision)" * each["decision_changes"]
            rows.append(
                {"x": min(ends), "x2": max(ends), "text": text, "colour": RED if each["decision_changes"] else BLUE}
            )
    if not rows:
        return []
    rows = [
        {**row, "place": at} for at, row in enumerate(sorted(rows, key=lambda row: row["x"] - row["x2"])[:_MOST_BARS])
    ]
    x, y = (
        number_axis("x", label_of(run.result, "objective").capitalize(), zero=False),
        {"field": "place", "type": "ordinal", "axis": None},
    )
    fill = {"field": "colour", "type": "nominal", "scale": None}
    layers = [
        layer(rows, {"type": "bar", "height": 13, "yOffset": 6}, x=x, x2={"field": "x2"}, y=y, fill=fill),
        layer(
            [{"x": run.result["objective"]}], {"type": "rule", "color": INK, "strokeDash": [2, 2], "opacity": 0.5}, x=x
        ),
        layer(
            rows, {"type": "text", "align": "left", "dy": -9, "color": INK}, x={"value": 0}, y=y, text={"field": "text"}
        ),
    ]
    note = "The best plan's objective, refitted with each assumption at its 5% and 95% value. Dashed: this plan."
    return [panel("sensitivity", "Which assumptions matter", note, layers, BAR_ROOM * len(rows), wide=True)]


def frontier_panels(run: Reading) -> list[Spec]:
    panels = []
    points = run.result.frontier or []
    for limit, (key, other) in product(dict.fromkeys(each.limit for each in points), permutations(("bound", "risk"))):
        own = [each for each in points if each.limit == limit]
        stated = mode(each[other] for each in own)  # one of the two is varied at a time
        rows = [
            {"x": each[key], "y": each.objective} for each in own if each[other] == stated and known(each.objective)
        ]
        x = number_axis("x", "Accepted risk" if key == "risk" else "Bound", zero=False)
        x["axis"] = {"title": "Accepted risk", "format": ".0%", "tickCount": 5} if key == "risk" else x["axis"]
        line = layer(
            rows,
            {"type": "line", "color": BLUE, "point": {"color": BLUE}},
            x=x,
            y=number_axis("y", label_of(run.result, "objective").capitalize()),
        )
        if len(rows) > 1:
            panels.append(
                panel(
                    "frontier",
                    f"{label_of(run.result, limit, 'limits.')}: another {key}",
                    "The least objective of a plan that holds.",
                    [line],
                )
            )
    return panels
