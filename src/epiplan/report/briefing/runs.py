"""The parts of a briefing that tell of a comparison or a sweep."""

from epiplan.report.briefing import findings
from epiplan.report.briefing.assumptions import model, provenance
from epiplan.report.briefing.markup import Html, bullets, folded, joined, part, section, table, tag
from epiplan.report.charts.measures import STATUS_NAMES, Measure, measures, setting, settings
from epiplan.report.wording.assumptions import assumptions
from epiplan.report.wording.notes import MOST_SIDE_BY_SIDE, run_notes
from epiplan.report.wording.terms import Content
from epiplan.words import amount

_MOST_MEASURES = 8


def label(run: Content) -> str:
    return str(run["set"]["scenario"]) if "differences" in run else settings(run, list(run["set"]))


def runs_table(result: Content) -> Html:
    runs, compared = result["runs"], result["command"] == "compare"
    found = measures(runs)
    across = compared and len(runs) <= MOST_SIDE_BY_SIDE
    shown = found if across else sorted(found, key=lambda measure: not measure.varies)[:_MOST_MEASURES]
    heads = ["" if compared else name for name in runs[0]["set"]]
    rows = [
        [*map(setting, run["set"].values()), _outcome(run), *(_cell(measure, at, compared) for measure in shown)]
        for at, run in enumerate(runs)
    ]
    grid = [[*heads, "Outcome", *(measure.title for measure in shown)], *rows]
    grid = [list(column) for column in zip(*grid, strict=True)] if across else grid
    numbers = range(1 if across else len(heads) + 1, len(grid[0]))
    remark = tag("p", "In brackets: the change from the first.", class_="aside") if compared and len(runs) > 1 else None
    return section("Side by side" if compared else "Every run", table(grid[0], grid[1:], numbers), remark)


def _outcome(run: Content) -> Html:
    state = tag("span", STATUS_NAMES[run["status"]], class_="holds" if run["status"] == "ok" else "broken")
    proof = "proven" if run.get("optimality") == "proven" else "best found, not proven"
    return joined(state, tag("div", proof, class_="aside") if run.get("optimality") else None)


def _cell(measure: Measure, at: int, compared: bool) -> Html:
    value = measure.values[at]
    difference = measure.change(at) if compared else ""
    return joined(
        "–" if value is None else amount(value), tag("div", f"({difference})", class_="aside") if difference else None
    )


def plans(result: Content) -> Html:
    """Each compared scenario's measures, stage by stage."""
    stages = [part(label(run), findings.stages(run)) for run in result["runs"] if run["series"]]
    return section("The measures", stages)


def warnings(result: Content) -> Html:
    return findings.warnings(run_notes(result["runs"], label, diagnoses=True))


def models(result: Content) -> Html:
    """The first run's model in full, and of a comparison, how each other differs from it."""
    runs = [run for run in result["runs"] if "about" in run]
    if not runs:
        return Html()
    first, others = runs[0], runs[1:] if result["command"] == "compare" else []
    opening = tag("p", f"These are the assumptions of the first run, {label(first)}.", class_="aside")
    differences = (part(f"What differs in {label(run)}", _differences(first, run)) for run in others)
    sources = [folded(label(run), provenance(run)) for run in others]
    return joined(
        section("Assumptions", opening, model(first), differences), section("Provenance", provenance(first), sources)
    )


def _differences(first: Content, other: Content) -> Html:
    before, after = ({(row.section, row.name): row.text for row in assumptions(run)} for run in (first, other))
    changed = [key for key in {**before, **after} if before.get(key) != after.get(key)]
    return bullets(
        joined(f"{kind}, {name}: ", tag("code", after[kind, name]) if (kind, name) in after else "dropped")
        for kind, name in changed
    )
