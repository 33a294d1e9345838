"""Colours and type, shared by every chart."""

from typing import Any

Spec = dict[str, Any]

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart, less its pale yellow.
# Its pink, which looks much like its blue without red cones, gives way to Paul Tol's wine.
BLUE, ORANGE, GREEN, WINE, SKY, RED, BLACK = "#0072b2", "#e69f00", "#009e73", "#882255", "#56b4e9", "#d55e00", "#222222"
PALETTE = (BLUE, ORANGE, GREEN, WINE, SKY, BLACK, RED)
GREY, MUTED, INK, PALE = "#8a929b", "#56606b", "#1b2530", "#eef1f4"
SHADES = ("#f2f7fb", "#9ecae1", "#3182bd", "#08306b")

SOLID, DASHED, DOTTED = (1, 0), (7, 4), (2, 3)

_FONT = "Helvetica Neue, Helvetica, Arial, Liberation Sans, sans-serif"

CONFIG: Spec = {
    "font": _FONT,
    "background": "white",
    "view": {"stroke": None},
    # Vega-Lite would paste titles into the code that describes each mark. A panel has a description of its own.
    "mark": {"aria": False},
    "title": {
        "anchor": "start",
        "frame": "group",
        "fontSize": 14,
        "color": INK,
        "subtitleFontSize": 11.5,
        "subtitleColor": MUTED,
        "subtitlePadding": 5,
        "offset": 8,
    },
    "axis": {
        "labelFontSize": 11,
        "labelColor": MUTED,
        "titleFontSize": 11,
        "titleFontWeight": "normal",
        "titleColor": MUTED,
        "gridColor": "#e6e9ed",
        "domainColor": GREY,
        "tickColor": GREY,
        "labelSeparation": 8,
    },
    "axisY": {"domain": False, "ticks": False, "labelPadding": 6, "minExtent": 52},
    "axisX": {"grid": False},
    "legend": {
        "orient": "top",
        "labelFontSize": 11.5,
        "labelColor": INK,
        "labelLimit": 260,
        "titleFontWeight": "normal",
        "titleColor": MUTED,
        "symbolStrokeWidth": 2.5,
        "symbolSize": 260,
        "symbolOpacity": 1,
        "columnPadding": 14,
        "offset": 16,
        "gradientThickness": 9,
        "gradientLength": 220,
    },
    "text": {"fontSize": 11, "color": MUTED},
}


def look(index: int) -> tuple[str, tuple[int, int]]:
    """The colour and dashes of the `index`th of several lines. Dashes take over when the colours run out."""
    turn, place = divmod(index, len(PALETTE))
    return PALETTE[place], (SOLID, DASHED, DOTTED)[turn % 3]
