"""The short briefing that the command line prints."""

from epiplan.report.summary.fit import fit_sections
from epiplan.report.summary.layout import bullets, laid_out, paragraph, section
from epiplan.report.summary.run import run_sections
from epiplan.report.summary.runs import runs_sections
from epiplan.report.summary.scenario import scenario_sections
from epiplan.report.wording import verdict
from epiplan.report.wording.decisions import decision_details, what_to_do
from epiplan.report.wording.forecasting import newest_report
from epiplan.report.wording.sections import leading_sections
from epiplan.report.wording.terms import Content
from epiplan.report.wording.verdicts import doubts

_MOST_WARNINGS = 12


def summary(result: Content) -> str:
    title = paragraph(result.get("about", {}).get("title", ""))
    serious = [each["message"] for each in doubts(result)]
    opening = [
        *paragraph(" ".join(filter(None, [verdict(result), newest_report(result)]))),
        *bullets(f"WARNING: {each}" for each in serious),
    ]
    decided = [*what_to_do(result), *decision_details(result)] if result.get("decision") else []
    lines = [*title, "", *opening, *section("What to do now", bullets(decided)), *laid_out(leading_sections(result))]
    lines += [*_body(result), *section("Warnings", _warnings(result, serious))]
    return "\n".join(lines).strip("\n")


def _body(result: Content) -> list[str]:
    if "runs" in result:
        return runs_sections(result)
    if result.get("command") == "check":
        return scenario_sections(result)
    if result.get("command") == "forecast":
        return fit_sections(result)
    return run_sections(result) if result.get("series") else []


def _warnings(result: Content, told: list[str]) -> list[str]:
    messages = list(
        dict.fromkeys(each["message"] for each in result.get("warnings", []) if each["message"] not in told)
    )
    if len(messages) > _MOST_WARNINGS:
        messages[_MOST_WARNINGS - 1 :] = [f"{len(messages) - _MOST_WARNINGS + 1:,} more; --json lists them all."]
    return bullets(messages)
