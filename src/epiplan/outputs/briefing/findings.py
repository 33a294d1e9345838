"""What one run found: its measures, figures, limits and reasons."""

from collections.abc import Iterable
from itertools import groupby

from epiplan.core.words import amount
from epiplan.outputs import wording
from epiplan.outputs.briefing.almanac import calendars
from epiplan.outputs.briefing.markup import Html, bullets, folded, joined, part, section, table, tag
from epiplan.outputs.charts.reading import Reading
from epiplan.outputs.wording.terms import Content, differs_from_baseline, percent

_MOST_WARNINGS = 12


def measures(result: Content) -> Html:
    if result["command"] != "plan" and not any(
        each["value"] for course in result["controls"].values() for each in course
    ):
        return Html()
    title = "The plan" if result["command"] == "plan" else "The measures"
    return section(title, calendars(Reading(result)), stages(result))


def stages(result: Content) -> Html:
    tables = (
        table([label, "Level"], [(stage.period, stage.text) for stage in own], style="stages")
        for label, own in groupby(wording.stages(result), lambda stage: stage.label)
    )
    return joined(tables, bullets(wording.rules(result)))


def estimates(result: Content) -> Html:
    """The fitted parameters, each series at its latest report, and the score of the forecast."""
    if not result.get("fit"):
        return Html()
    clock, holdout = wording.clock_of(result), result.get("holdout") or {}
    values = [
        (name, amount(each["value"]), f"{amount(each['low'])} to {amount(each['high'])}")
        for name, each in result["fit"].items()
    ]
    latest = [
        (rows.get("label") or name, clock.when(rows["t"][-1]), amount(rows["observed"][-1]), amount(rows["fitted"][-1]))
        for name, rows in result["observations"].items()
        if len(rows["t"])
    ]
    scores = [
        (
            name,
            f"{score['count']:,}",
            amount(score["error"]),
            amount(score["no_change_error"]),
            percent(score["coverage"]),
        )
        for name, score in holdout.get("series", {}).items()
    ]
    score_heads = ["Series", "Reports held out", "Mean error", "Mean error of a no-change forecast", "In the 95% band"]
    return section(
        "The fit to data",
        table(["Parameter", "Estimate", "95% interval"], values, numbers=[1, 2]),
        table(["Series", "Latest report", "Observed", "Fitted"], latest, numbers=[2, 3]),
        part(
            f"The forecast of the last {clock.span(holdout.get('length', 0))}",
            table(score_heads, scores, numbers=[1, 2, 3, 4]),
        ),
    )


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


def warnings(messages: Iterable[str]) -> Html:
    messages = list(dict.fromkeys(messages))
    more = messages[_MOST_WARNINGS:]
    rest = folded(f"{len(more):,} more", bullets(more, "warnings")) if more else None
    return section("Warnings", bullets(messages[:_MOST_WARNINGS], "warnings"), rest)


def reasons(result: Content) -> Html:
    """The diagnosis is not among them, since it stands beside the verdict."""
    diagnosis = (result.get("diagnosis") or {}).get("message")
    return section(
        "Prices and alternatives", bullets(each for each in wording.explanations(result) if each != diagnosis)
    )
