"""The short briefing that the command line prints."""

from epiplan.report.summary.layout import bullets, paragraph, section
from epiplan.report.summary.run import run_sections
from epiplan.report.summary.runs import runs_sections
from epiplan.report.summary.scenario import scenario_sections
from epiplan.report.wording import verdict
from epiplan.report.wording.terms import Content

_MOST_WARNINGS = 12


def summary(result: Content) -> str:
    title = paragraph(result.get("about", {}).get("title", ""))
    lines = [*title, "", *paragraph(verdict(result)), *_body(result), *section("Warnings", _warnings(result))]
    return "\n".join(lines).strip("\n")


def _body(result: Content) -> list[str]:
    if "runs" in result:
        return runs_sections(result)
    if result.get("command") == "check":
        return scenario_sections(result)
    return run_sections(result) if result.get("series") else []


def _warnings(result: Content) -> list[str]:
    messages = list(dict.fromkeys(warning["message"] for warning in result.get("warnings", [])))
    if len(messages) > _MOST_WARNINGS:
        messages[_MOST_WARNINGS - 1 :] = [f"{len(messages) - _MOST_WARNINGS + 1:,} more; --json lists them all."]
    return bullets(messages)
