"""A result in words, the same in the terminal, the briefing, the workbook and the web app.

Every function takes a Result or its JSON, and returns plain text that the caller escapes.
"""

from epiplan.outputs.wording.calendar import Stage, rules, stages
from epiplan.outputs.wording.evidence import forecasts, risks, steering
from epiplan.outputs.wording.explanations import explanations, trade_offs
from epiplan.outputs.wording.rows import FigureRow, LimitRow, figure_rows, limit_rows
from epiplan.outputs.wording.terms import baseline_name, clock_of
from epiplan.outputs.wording.verdicts import remedies, verdict

__all__ = [
    "FigureRow",
    "LimitRow",
    "Stage",
    "baseline_name",
    "clock_of",
    "explanations",
    "figure_rows",
    "forecasts",
    "limit_rows",
    "remedies",
    "risks",
    "rules",
    "stages",
    "steering",
    "trade_offs",
    "verdict",
]
