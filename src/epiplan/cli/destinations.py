"""Checks of --out, made before the work so that a slip does not cost a long solve or the user's own data."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError, Place
from epiplan.writing import check_writable

if TYPE_CHECKING:
    from epiplan import Scenario


def check_destinations(names: Sequence[str], extensions: Sequence[str]) -> None:
    for name in names:
        if Path(name).suffix.lower() not in extensions:
            hint = f"End its name in {', '.join(extensions)}."
            raise InputError(f"this command cannot write '{name}'", hint, Place("--out"))
        check_writable(name)


def protect_inputs(names: Sequence[str], scenarios: Sequence["Scenario"]) -> None:
    for name in filter(os.path.exists, names):
        for scenario in scenarios:
            if any(os.path.exists(path) and path.samefile(name) for path in _inputs(scenario)):  # noqa: PTH110
                message = f"'{name}' is one of the scenario's own files, and would be lost"
                raise InputError(message, "Write to another name.", Place("--out"))


def _inputs(scenario: "Scenario") -> list[Path]:
    # A control's given course is left out: replacing last week's plan with this week's is routine.
    tables = {key: table for key, table in scenario.document.data.items() if key != "controls"}
    texts = [name for name in scenario.files.contents if name.endswith(".toml")]
    return [scenario.files.folder / name for name in (*texts, *_files_named(tables))]


def _files_named(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _files_named(value)
        elif key in ("file", "world") and isinstance(value, str):
            yield value
