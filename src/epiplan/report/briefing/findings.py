"""What one run found: its measures, figures, limits and reasons."""

from collections.abc import Iterable, Sequence
from itertools import compress, groupby

from epiplan.report import wording
from epiplan.report.briefing.allocations import allocations
from epiplan.report.briefing.calendars import calendars
from epiplan.report.briefing.markup import Html, bullets, folded, joined, part, section, table, tag
from epiplan.report.charts.reading import Reading
from epiplan.report.wording.evidence import estimate_rows
from epiplan.report.wording.section import Section
from epiplan.report.wording.terms import Content, differs_from_baseline
from epiplan.words import amount

_MOST_WARNINGS = 12


def laid_out(sections: Iterable[Section]) -> Html:
    return joined(
        section(each.heading, bullets(each.sentences), table(each.heads, each.rows, range(1, len(each.heads)), most=60))
        for each in sections
    )


def measures(result: Content) -> Html:
    if result["command"] != "plan" and not any(
        each["value"] for course in result["controls"].values() for each in course
    ):
        return Html()
    title = "The plan" if result["command"] == "plan" else "The measures"
    run = Reading(result)
    calendar = [] if result["command"] == "fit" or result.get("forecasts") else [calendars(run), allocations(run)]
    ruled = any(control["policy"] == "trigger" for control in result["about"]["controls"].values())
    remark = tag("p", "The dates below are when the rule acts in this run; in another future they would differ.")
    return section(title, bullets(wording.rules(result)), remark if ruled else None, calendar, _stage_tables(result))


def stages(result: Content) -> Html:
    return joined(bullets(wording.rules(result)), _stage_tables(result))


def _stage_tables(result: Content) -> Html:
    return joined(
        table([label, "Level"], [(stage.period, stage.text) for stage in own], style="stages")
        for label, own in groupby(wording.stages(result), lambda stage: stage.label)
    )


def estimates(result: Content) -> Html:
    """The fitted parameters, each series at its latest report, and the score of the forecast."""
    if not result.get("fit"):
        return Html()
    clock = wording.clock_of(result)
    values = estimate_rows(result)
    latest = [
        (rows.get("label") or name, clock.when(rows["t"][-1]), amount(rows["observed"][-1]), amount(rows["fitted"][-1]))
        for name, rows in result["observations"].items()
        if len(rows["t"])
    ]
    return section(
        "The fit to data",
        table(["Parameter", "Estimate", "95% interval"], values, numbers=[1, 2]),
        table(["Series", "Latest report", "Observed", "Fitted"], latest, numbers=[2, 3]),
        part("How well it forecasts", bullets(wording.forecasts(result))),
    )


def outcome(result: Content) -> Html:
    own = "This plan" if result["command"] == "plan" else "This run"
    resting = wording.baseline_name(result) if differs_from_baseline(result) else ""
    figures, limits = wording.figure_rows(result), wording.limit_rows(result)
    spread = "In 90% of draws" if any(row.spread for row in figures) else ""
    return section(
        f"Against {resting.lower()}" if resting else "Figures and limits",
        _headed_columns(
            ["Figure", own, spread, resting, resting and "Change"],
            [(row.name, row.value, row.spread, row.baseline, row.change) for row in figures],
            numbers=range(1, 5),
        ),
        _headed_columns(["Limit", own, resting], [_limit_cells(row) for row in limits]),
        part("Uncertainty", bullets(wording.risks(result))),
        part("Feedback", bullets(wording.steering(result))),
    )


def _limit_cells(row: wording.LimitRow) -> tuple[str, ...]:
    state = tag("div", "✓ Holds" if row.holds else "✗ Broken", class_=row.state)
    return (
        joined(row.label, tag("div", tag("code", row.rule), class_="aside")),
        joined(state, row.margin),
        row.baseline,
    )


def _headed_columns(heads: Sequence[str], rows: Sequence[Sequence[str]], numbers: Sequence[int] = ()) -> Html:
    """A table of the columns that have a head."""
    return table(list(filter(None, heads)), [list(compress(row, heads)) for row in rows], numbers)


def warnings(messages: Iterable[str]) -> Html:
    messages = list(dict.fromkeys(messages))
    more = messages[_MOST_WARNINGS:]
    rest = folded(f"{len(more):,} more", bullets(more, "warnings")) if more else None
    return section("Warnings", bullets(messages[:_MOST_WARNINGS], "warnings"), rest)


def reasons(result: Content) -> Html:
    return section("Prices and alternatives", bullets(wording.trade_offs(result)))
