"""A measure over two varied values, with the region in which the limits hold outlined."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplan.report.charts.measures import Measure, setting
from epiplan.report.charts.parts import distinct, extent, floats, layer, name_axis, panel, shading, tips
from epiplan.report.charts.style import INK, ORANGE, PALE, Spec
from epiplan.report.wording.terms import Content

_MOST_WRITTEN = 8  # columns, and rows, that leave room for the values
_SIGNS = {"ok": "", "failed": "?"}


def heat_map(
    measure: Measure, names: Sequence[str], runs: Sequence[Content], grid: Any, title: str, wide: bool = False
) -> Spec:
    """`grid` holds the runs' positions, with the first name's values across and the second's upwards."""
    across, up = (
        distinct([setting(runs[at]["set"][name]) for at in each])
        for name, each in zip(names, (grid[:, 0], grid[0]), strict=True)
    )
    every, (low, high) = measure.rows(runs), extent(floats(measure.values))
    dark = floats(measure.values) - low > 0.55 * (high - low)
    rows = [
        {
            **every[at],
            "x": across[i],
            "y": up[j],
            "sign": _SIGNS.get(runs[at]["status"], "×"),
            "ink": "white" if dark[at] else INK,
        }
        for (i, j), at in np.ndenumerate(grid)
    ]
    place = {
        "x": name_axis("x", across, title=names[0], labelAngle=0, labelOverlap=True),
        "y": name_axis("y", up[::-1], title=names[1], labelOverlap=True),
        "tooltip": tips(set="Run", text="Value", status="Outcome"),
    }
    valued, written = [row for row in rows if row["value"] is not None], wide and max(grid.shape) <= _MOST_WRITTEN
    ink = {"field": "ink", "type": "nominal", "scale": None}
    cells = [
        layer(rows, {"type": "rect", "color": PALE}, **place),
        layer(valued, {"type": "rect"}, color=shading(low, high), **place),
        layer(valued if written else [], {"type": "text", "dy": -2}, text={"field": "text"}, fill=ink, **place),
        layer(rows, {"type": "text", "dy": 10 if written else 0}, text={"field": "sign"}, fill=ink, **place),
    ]
    signs = np.array([row["sign"] for row in rows]).reshape(grid.shape)
    height = int(np.clip(36 * len(up), 120, 360 if wide else 220))
    spec = panel("sweep", title, _key(signs), [{"layer": cells}, _outline(signs == "")], height, wide)
    return {**spec, "resolve": {"scale": {"x": "independent", "y": "independent"}}}


def _key(signs: Any) -> str:
    if (signs == "").all():
        return "The limits hold in every run."
    region = (
        "The limits hold inside the outline, and not at ×." if (signs == "").any() else "The limits hold in no run."
    )
    return region + (" ? marks a run that failed." if (signs == "?").any() else "")


def _outline(inside: Any) -> Spec:
    """The border of the cells that are `inside`, on axes of its own that count cells."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1]).tolist()
    level = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1]).tolist()
    rows = [{"x": i, "x2": i, "y": j, "y2": j + 1} for i, j in upright] + [
        {"x": i, "x2": i + 1, "y": j, "y2": j} for i, j in level
    ]
    x, y = (
        {"field": field, "type": "quantitative", "axis": None, "scale": {"domain": [0, size], "nice": False}}
        for field, size in zip("xy", inside.shape, strict=True)
    )
    mark = {"type": "rule", "color": ORANGE, "strokeWidth": 3, "strokeCap": "square"}
    return layer(rows, mark, x=x, y=y, x2={"field": "x2"}, y2={"field": "y2"})
