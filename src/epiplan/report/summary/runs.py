"""The summary of a comparison or a sweep: one table, with differences from the first run."""

from typing import Any

from epiplan.report.summary.layout import bullets, paragraph, section, shortened, table
from epiplan.report.wording.assumptions import as_written
from epiplan.report.wording.notes import MOST_SIDE_BY_SIDE, run_notes
from epiplan.report.wording.rows import figure_text, is_moment, measured_alike, tightest_first
from epiplan.report.wording.terms import Content, by_stem, change, percent
from epiplan.words import amount, listing

_MOST_ROWS, _MOST_MEASURES, _MOST_NOTES = 200, 6, 8


def runs_sections(result: Content) -> list[str]:
    runs = result["runs"]
    cells = [_cells(run, runs[0]) for run in runs[:_MOST_ROWS]]
    measures = list(dict.fromkeys(name for row in cells for name in row))
    settings = list(runs[0]["set"]) if runs else []
    across = result.get("command") == "compare" and len(runs) <= MOST_SIDE_BY_SIDE
    shown = measures if across else _most_telling(measures, cells)
    rows = [[*settings, "status", *shown]]
    for run, row in zip(runs, cells, strict=False):
        rows.append(
            [*(_setting(run["set"][name]) for name in settings), _status(run), *(row.get(m, "") for m in shown)]
        )
    lines = table(list(zip(*rows, strict=True)) if across else rows)
    left_out = [f"{len(runs) - len(cells):,} more runs"] * (len(runs) > len(cells))
    left_out += [name for name in measures if name not in shown]
    remarks = (
        ["In brackets: the change from the first."]
        if any(text.endswith(")") for row in cells for text in row.values())
        else []
    )
    remarks += [f"Not shown: {listing(left_out)}; --out runs.csv has everything."] if left_out else []
    footer = paragraph(" ".join(remarks))
    notes = run_notes(runs, _label)[:_MOST_NOTES]
    return ["", *lines, *([""] if footer else []), *footer, *section("Warnings", bullets(notes))]


def _setting(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else shortened(as_written(value), 32)


def _status(run: Content) -> str:
    return f"{run['status']}, {run['optimality']}" if run.get("optimality") else run["status"]


def _measures(run: Content) -> dict[str, tuple[str, float | None]]:
    """Each as text, and as the number to compare; a limit with groups is told by its tightest."""
    found = {} if run.get("objective") is None else {"objective": (amount(run["objective"]), run["objective"])}
    for name, value in run.get("figures", {}).items():
        if "[" not in name:
            found[name if name != "objective" else "objective (figure)"] = (
                figure_text(run, name, value),
                None if is_moment(run, name) else value,
            )
    for name, entries in by_stem(run.get("limits", {})).items():
        entry = entries[tightest_first(entries)[0]]
        mark = "" if entry["holds"] else " BROKEN"
        if entry.get("risk") is None:
            found[f"{name}: worst"] = (amount(entry["worst"]) + mark, entry["worst"])
        else:
            found[f"{name}: risk"] = (percent(entry["risk"], 3) + mark, None)
    return found


def _cells(run: Content, first: Content) -> dict[str, str]:
    reference, cells = {} if run is first else _measures(first), {}
    for name, (text, value) in _measures(run).items():
        first_text, first_value = reference.get(name, (text, None))
        limit = name.removesuffix(": worst")
        kind = ("objective", None) if name == "objective" else ("limits" if limit != name else "outputs", limit)
        difference = change(value, first_value) if text != first_text and measured_alike([first, run], *kind)[1] else ""
        cells[name] = f"{text} ({difference})" if difference else text
    return cells


def _most_telling(measures: list[str], cells: list[dict[str, str]]) -> list[str]:
    """If not all fit, those that differ between runs come first."""
    ranked = sorted(measures, key=lambda name: len({row[name] for row in cells if name in row}) == 1)
    return [name for name in measures if name in ranked[:_MOST_MEASURES]]


def _label(run: Content) -> str:
    return ", ".join(_setting(v) if n == "scenario" else f"{n} = {_setting(v)}" for n, v in run["set"].items())
