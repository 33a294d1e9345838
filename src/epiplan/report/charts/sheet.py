"""Panels laid out as one picture."""

import textwrap
from collections.abc import Sequence

from epiplan.report.charts.parts import SCHEMA, WIDE, layer
from epiplan.report.charts.style import CONFIG, Spec
from epiplan.report.charts.timeline import point_tips

_APART = {"scale": dict.fromkeys(("x", "y", "color", "strokeDash", "shape"), "independent")}
_LETTER_WIDTH = 0.49  # of the font's size, on average


def in_full_rows(panels: Sequence[Spec]) -> list[Spec]:
    """The panels, with each narrow one that would stand alone made wide."""
    return [
        panel if len(row) > 1 else {**panel, "width": WIDE, "usermeta": {**panel["usermeta"], "wide": True}}
        for row in _rows(panels)
        for panel in row
    ]


def _rows(panels: Sequence[Spec]) -> list[list[Spec]]:
    """Wide panels take a row each; narrow ones that follow each other go in pairs."""
    rows: list[list[Spec]] = []
    for panel in panels:
        if rows and len(rows[-1]) == 1 and not (panel["usermeta"]["wide"] or rows[-1][0]["usermeta"]["wide"]):
            rows[-1].append(panel)
        else:
            rows.append([panel])
    return rows


def sheet(title: str, note: str, panels: Sequence[Spec], interactive: bool) -> Spec:
    rows = [[_placed(panel, interactive) for panel in row] for row in _rows(panels)]
    rows = rows or [
        [{**layer([{}], {"type": "text", "text": "There is nothing to draw."}), "width": WIDE, "height": 60}]
    ]
    heading = {
        "text": _wrapped(title, 800, 20),
        "subtitle": _wrapped(note, 800, 13, 10),
        "offset": 22,
        "frame": "bounds",
    }
    return {
        "$schema": SCHEMA,
        "title": {**heading, "fontSize": 20, "subtitleFontSize": 13, "subtitlePadding": 8},
        "vconcat": [row[0] if len(row) == 1 else {"hconcat": row, "spacing": 26, "resolve": _APART} for row in rows],
        "spacing": 26,
        "padding": 20,
        "resolve": _APART,
        "config": CONFIG,
    }


def _placed(panel: Spec, interactive: bool) -> Spec:
    width, (title, note) = panel["width"], panel["title"].values()
    heading = {"text": _wrapped(title, width, 15), **({"subtitle": _wrapped(note, width, 11.5)} if note else {})}
    layers = _layers(panel["layer"], interactive, max(2, width // 150))
    return {
        "title": heading,
        "layer": layers,
        **{key: panel[key] for key in ("width", "height", "resolve") if key in panel},
    }


def _layers(layers: Sequence[Spec], interactive: bool, legend_columns: int) -> list[Spec]:
    """The layers without the cursor, and without names, which may not repeat in a sheet."""
    kept = []
    for each in layers:
        own = {key: value for key, value in each.items() if key != "name"}
        if "layer" in each:
            kept.append({**own, "layer": _layers(each["layer"], interactive, legend_columns)})
        elif each.get("name") != "cursor":
            kept.append({**own, "encoding": _wrapped_legends(each["encoding"], legend_columns)})
        if interactive and each.get("name") == "lines":
            x, y = each["encoding"]["x"], each["encoding"]["y"]
            unseen = {"type": "circle", "size": 120, "opacity": 0, "clip": True}
            kept.append({**own, "mark": unseen, "encoding": {"x": x, "y": y, "tooltip": point_tips(x)}})
    return kept


def _wrapped_legends(encoding: Spec, columns: int) -> Spec:
    def wrapped(channel: Spec) -> Spec:
        names = channel["scale"]["domain"]
        crowded = sum(len(name) + 7 for name in names) > 24 * columns
        most = max(1, 24 * columns // (7 + min(42, max(map(len, names)))))
        return {**channel, "legend": {**channel["legend"], "columns": most}} if crowded else channel

    listed = [key for key, each in encoding.items() if key != "tooltip" and each.get("legend")]
    return {**encoding, **{key: wrapped(encoding[key]) for key in listed if encoding[key]["type"] == "nominal"}}


def _wrapped(text: str, width: float, size: float, most_lines: int = 4) -> list[str]:
    return textwrap.wrap(text, int(width / (size * _LETTER_WIDTH)), max_lines=most_lines, placeholder=" …") or [""]
