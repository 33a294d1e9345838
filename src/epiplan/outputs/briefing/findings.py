"""What one run found: its measures, figures, limits and reasons."""

from itertools import groupby

from epiplan.outputs import wording
from epiplan.outputs.briefing.almanac import calendars
from epiplan.outputs.briefing.markup import Html, bullets, joined, part, section, table, tag
from epiplan.outputs.charts.reading import Reading
from epiplan.outputs.wording.terms import Content, differs_from_baseline

_MOST_WARNINGS = 12


def measures(result: Content, calendar: bool = True) -> Html:
    stages = wording.stages(result)
    if result["command"] != "plan" and not any(stage.mean for stage in stages):
        return Html()
    tables = (
        part(label, table(["When", "Level"], [(stage.period, stage.text) for stage in own]))
        for label, own in groupby(stages, lambda stage: stage.label)
    )
    title = "The plan" if result["command"] == "plan" else "The measures"
    return section(title, calendars(Reading(result)) if calendar else None, tables, bullets(wording.rules(result)))


def outcome(result: Content) -> Html:
    compared, resting = differs_from_baseline(result), wording.baseline_name(result)
    own = "This plan" if result["command"] == "plan" else "This run"
    columns = 4 if compared else 2
    figures = [(row.name, row.value, row.baseline, row.change)[:columns] for row in wording.figure_rows(result)]
    limits = [
        (
            joined(row.name, tag("div", tag("code", row.rule), class_="aside")),
            joined(tag("span", "✓ Holds" if row.holds else "✗ Broken", class_=row.state), f": {row.margin}"),
            row.baseline,
        )[: 3 if compared else 2]
        for row in wording.limit_rows(result)
    ]
    return section(
        f"Against {resting.lower()}" if compared else "Figures and limits",
        table(["Figure", own, resting, "Change"][:columns], figures, numbers=[1, 2, 3]),
        table(["Limit", own, resting][: 3 if compared else 2], limits),
    )


def warnings(result: Content) -> Html:
    messages = list(
        dict.fromkeys(each["message"] for run in result.get("runs", [result]) for each in run.get("warnings", []))
    )
    more = messages[_MOST_WARNINGS:]
    rest = tag("details", tag("summary", f"{len(more):,} more"), bullets(more, "warnings")) if more else None
    return section("Warnings", bullets(messages[:_MOST_WARNINGS], "warnings"), rest)


def reasons(result: Content) -> Html:
    """The diagnosis is not among them, since it stands beside the verdict."""
    diagnosis = (result.get("diagnosis") or {}).get("message")
    return section(
        "Prices and alternatives", bullets(each for each in wording.explanations(result) if each != diagnosis)
    )
