"""The parts of a summary that tell of one run."""

from itertools import groupby

from epiplan.outputs import wording
from epiplan.outputs.summary.layout import bullets, indented, section, shortened, table
from epiplan.outputs.wording.terms import Content, differs_from_baseline


def run_sections(result: Content) -> list[str]:
    compared = differs_from_baseline(result)
    return [
        *_measures(result),
        *section("Figures", _figures(result, compared)),
        *section("Limits", _limits(result, compared)),
        *section("Worth knowing", bullets(wording.explanations(result))),
    ]


def _measures(result: Content) -> list[str]:
    stages = wording.stages(result)
    if result["command"] != "plan" and all(stage.text == "at 0" for stage in stages):
        return []
    lines = []
    for label, own in groupby(stages, lambda stage: stage.label):
        lines += section(label, table([(stage.period, stage.text) for stage in own]))
    rules = bullets(wording.rules(result))
    return [*lines, "", *rules] if rules else lines


def _figures(result: Content, compared: bool) -> list[str]:
    rows = [(shortened(row.name), row.value, row.baseline, row.change) for row in wording.figure_rows(result)]
    if not rows or not compared:
        return table([row[:2] for row in rows], right=[1])
    heading = ("", "This plan" if result["command"] == "plan" else "This run", wording.baseline_name(result), "Change")
    return table([heading, *rows], right=[1, 2, 3])


def _limits(result: Content, compared: bool) -> list[str]:
    sentences, resting = [], wording.baseline_name(result).lower()
    for row in wording.limit_rows(result):
        at_rest = f" With {resting}: {row.baseline}." if compared and row.baseline else ""
        sentences.append(f"{row.name} ({row.rule}) {'holds' if row.holds else 'is BROKEN'}: {row.margin}.{at_rest}")
    return indented(sentences)
