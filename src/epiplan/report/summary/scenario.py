"""The summary of `check`: the scenario as it was understood."""

from itertools import groupby

from epiplan.report.summary.layout import paragraph, section
from epiplan.report.wording.assumptions import Assumption, assumptions
from epiplan.report.wording.terms import Content

_DEFINITIONS = ("Compartments at t = 0", "Equations", "Parameters", "Outputs")
_WIDEST_NAME = 24


def scenario_sections(result: Content) -> list[str]:
    lines = []
    for heading, rows in (
        (heading, list(rows)) for heading, rows in groupby(assumptions(result), lambda row: row.section)
    ):
        width = min(max(len(row.name) for row in rows), _WIDEST_NAME)
        joint = " = " if heading in _DEFINITIONS else "   "
        body = [paragraph(_text(row), f"  {row.name:{width}}{joint}", " " * (width + 5)) for row in rows]
        lines += section(heading, [line for part in body for line in part])
    return lines


def _text(row: Assumption) -> str:
    if row.value is None:
        return row.text
    try:
        float(row.text)
    except ValueError:
        return f"{row.text} {row.comes_to}"
    return row.text
