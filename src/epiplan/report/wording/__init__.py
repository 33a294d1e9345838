"""A result in words, the same in the terminal, the briefing, the workbook and the web app.

Every function takes a Result or its JSON, and returns plain text that the caller escapes.
"""

from epiplan.report.wording.calendar import PlanStage, rules, stages
from epiplan.report.wording.evidence import forecasts, risks, steering
from epiplan.report.wording.explanations import explanations, trade_offs
from epiplan.report.wording.rows import FigureRow, LimitRow, figure_rows, limit_rows
from epiplan.report.wording.terms import baseline_name, clock_of
from epiplan.report.wording.verdicts import remedies, verdict

__all__ = [
    "FigureRow",
    "LimitRow",
    "PlanStage",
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
