"""Results as files: one writer for each extension, and files that are written whole or not at all."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from epiplan.errors import InputError

if TYPE_CHECKING:
    from epiplan.results.result import Result


def _json(result: "Result") -> bytes:
    return f"{result.to_json()}\n".encode()


def _csv(result: "Result") -> bytes:
    from epiplan.report.tables import csv_bytes

    return csv_bytes(result)


def _xlsx(result: "Result") -> bytes:
    from epiplan.report.workbook import workbook_bytes

    return workbook_bytes(result)


def _png(result: "Result") -> bytes:
    from epiplan.report.charts import picture

    return picture(result, "png")


def _svg(result: "Result") -> bytes:
    from epiplan.report.charts import picture

    return picture(result, "svg")


def _html(result: "Result") -> bytes:
    from epiplan.report.briefing import briefing_html

    return briefing_html(result).encode()


_WRITERS: dict[str, Callable[["Result"], bytes]] = {
    ".json": _json, ".csv": _csv, ".xlsx": _xlsx, ".png": _png, ".svg": _svg, ".html": _html,
}  # fmt: skip


def render(result: "Result", extension: str) -> bytes:
    """The content of a file with this extension, given with or without its dot."""
    writer = _WRITERS.get(f".{extension.lower().removeprefix('.')}")
    if not writer:
        found = f"a '{extension}' file" if extension else "a file without an extension"
        raise InputError(f"a result cannot be written as {found}", f"End the name in {', '.join(_WRITERS)}.")
    return writer(result)


def save(result: "Result", path: str | os.PathLike[str]) -> None:
    check_writable(path)
    try:
        content = render(result, Path(path).suffix)
    except InputError as error:
        raise _refusal(path, error.message, error.hint) from None
    write_whole(path, content)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuses, without touching the disk, a path that `write_whole` would fail on."""
    try:
        target = Path(path).resolve()
        if not target.parent.is_dir():
            raise _refusal(path, f"there is no folder '{Path(path).parent}'", "Make the folder first.")
        if target.exists() and not target.is_file():
            raise _refusal(path, "that is a folder or a device", "Give the name of a file.")
        if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise _refusal(path, "permission denied")
    except (OSError, ValueError, RuntimeError) as error:
        raise _refusal(path, getattr(error, "strerror", None) or str(error)) from None


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Writes beside the file and then renames, so that it holds either what it had or all of `content`."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".epiplan-{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _refusal(path: str | os.PathLike[str], reason: str, hint: str | None = None) -> InputError:
    hint = hint or "Close it if another program has it open, or write elsewhere."
    return InputError(f"cannot write '{os.fspath(path)}': {reason}", hint)
