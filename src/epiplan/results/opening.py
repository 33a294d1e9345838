"""Results that were saved, by this release or an earlier one."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from epiplan.errors import InputError, Place
from epiplan.records.commands import FORMAT
from epiplan.results.result import Result


def opened(source: Mapping[str, object] | str | os.PathLike[str]) -> Result:
    """The result of one run, from its JSON file or as it is."""
    place, hint = (
        Place(None if isinstance(source, Mapping) else os.fspath(source)),
        "Give a file written by --out result.json.",
    )
    try:
        content = source if isinstance(source, Mapping) else json.loads(Path(source).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", hint, place) from None
    except (ValueError, RecursionError):
        raise InputError("this is not valid JSON", hint, place) from None
    if not isinstance(content, Mapping) or not all(
        isinstance(content.get(key), Mapping) for key in ("about", "provenance")
    ):
        raise InputError("this is not the result of one run", hint, place)
    if content.get("format") != FORMAT:
        raise InputError(
            f"format {content.get('format')!r} is not known", f"This epiplan reads format {FORMAT}.", place
        )
    return Result(content)


def is_saved(source: object) -> bool:
    """Whether something given in place of a scenario is a result."""
    if isinstance(source, Mapping):
        return "command" in source and "provenance" in source
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".json")
