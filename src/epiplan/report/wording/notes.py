"""The failures and warnings of many runs, with those that are alike told once."""

from collections.abc import Callable, Sequence

from epiplan.report.wording.terms import Content
from epiplan.report.wording.verdicts import verdict

MOST_SIDE_BY_SIDE = 4  # runs that are each told in full


def run_notes(runs: Sequence[Content], label: Callable[[Content], str], diagnoses: bool = False) -> list[str]:
    """Of the notes that many runs share in kind, the first, under its run's label."""
    kinds: dict[str, list[str]] = {}
    for run in runs:
        own = {kind if len(runs) > MOST_SIDE_BY_SIDE else text: text for kind, text in _notes(run, diagnoses)}
        for kind, text in own.items():
            kinds.setdefault(kind, []).append(f"{label(run)}: {text}")
    return [first + (f" (Likewise in {len(rest):,} more.)" if rest else "") for first, *rest in kinds.values()]


def _notes(run: Content, diagnoses: bool) -> list[tuple[str, str]]:
    """Each note's kind and message. No two doubts about data are of a kind."""
    notes = [(f"failed {run.get('cause')}", verdict(run))] if run["status"] == "failed" else []
    if diagnoses and run.get("diagnosis"):
        notes.append(("diagnosis", run["diagnosis"]["message"]))
    for warning in run.get("warnings", []):
        kind = warning["message"] if warning["code"] == "data" else f"{warning['code']} {warning.get('limit')}"
        notes.append((kind, warning["message"]))
    return notes
