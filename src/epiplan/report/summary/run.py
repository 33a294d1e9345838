"""The parts of a summary that tell of one run."""

from itertools import groupby

from epiplan.report import wording
from epiplan.report.summary.fit import fit_sections
from epiplan.report.summary.layout import bullets, laid_out, paragraph, section, shortened, table
from epiplan.report.wording.sections import closing_sections
from epiplan.report.wording.terms import Content, differs_from_baseline


def run_sections(result: Content) -> list[str]:
    compared = differs_from_baseline(result)
    fit = fit_sections(result)
    run = [
        *section("What it would take", paragraph(wording.remedies(result), "  ")),
        *_measures(result),
        *section("Figures", _figures(result, compared)),
        *section("Limits", _limits(result, compared)),
        *laid_out(closing_sections(result)),
        *section("Uncertainty", bullets(wording.risks(result))),
        *section("Feedback", bullets(wording.steering(result))),
        *section("Worth knowing", bullets(wording.trade_offs(result))),
    ]
    return [*fit, *run] if result["command"] == "fit" else [*run, *fit]


def _measures(result: Content) -> list[str]:
    stages = wording.stages(result)
    if result["command"] != "plan" and all(stage.text in ("at 0", "no measures") for stage in stages):
        return []
    lines = []
    for label, own in groupby(stages, lambda stage: stage.label):
        central = " in the central future" * bool(result.get("stage_chances"))
        lines += section(
            (f"Control {label}" if label in result["controls"] else label) + central,
            table([(stage.period, stage.text) for stage in own]),
        )
    rules = bullets(wording.rules(result))
    return [*lines, "", *rules] if rules else lines


def _figures(result: Content, compared: bool) -> list[str]:
    rows = wording.figure_rows(result)
    columns = [["", *(shortened(row.name) for row in rows)]]
    columns.append(["This plan" if result["command"] == "plan" else "This run", *(row.value for row in rows)])
    if any(row.spread for row in rows):
        columns.append(["In 90% of draws", *(row.spread for row in rows)])
    if compared:
        columns.append([wording.baseline_name(result), *(row.baseline for row in rows)])
        columns.append(["Change", *(row.change for row in rows)])
    lines = list(zip(*columns, strict=True))
    return table(lines if len(columns) > 2 else lines[1:], right=range(1, len(columns))) if rows else []


def _limits(result: Content, compared: bool) -> list[str]:
    lines, resting = [], wording.baseline_name(result).lower()
    for row in wording.limit_rows(result):
        lines += paragraph(f"{row.label} ({row.rule}) {'holds' if row.holds else 'is BROKEN'}", "  ", "    ")
        details = [row.margin, *([f"with {resting}: {row.baseline}"] if compared and row.baseline else [])]
        lines += [line for detail in details for line in paragraph(detail, "    ", "      ")]
    return lines
