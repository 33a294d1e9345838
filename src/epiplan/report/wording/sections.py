"""The sections of a result that every kind of report shows alike."""

from epiplan.report.wording.allocation import amount_sections
from epiplan.report.wording.decision_tables import decision_sections
from epiplan.report.wording.forecasting import forecast_section, record_section, score_sections, trend_section
from epiplan.report.wording.section import Section
from epiplan.report.wording.terms import Content
from epiplan.report.wording.what_if import evidence_sections


def leading_sections(result: Content) -> list[Section]:
    """Those that come before a run's own measures and figures."""
    command = result.get("command")
    if command == "backtest":
        return score_sections(result)
    if command == "forecast":
        return [each for each in (forecast_section(result), trend_section(result), record_section(result)) if each]
    if not result.get("series"):
        return []
    return [each for each in (record_section(result), *decision_sections(result)) if each]


def closing_sections(result: Content) -> list[Section]:
    if "limits" not in result:
        return []
    forecast = Section("") if result.get("regions") else forecast_section(result)
    return [each for each in (*amount_sections(result), forecast, *evidence_sections(result)) if each]
