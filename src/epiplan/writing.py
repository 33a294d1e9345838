"""Files that are written whole or not at all."""

import os
from contextlib import suppress
from pathlib import Path

from epiplan.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuses, without touching the disk, a path that `write_whole` would fail on."""
    try:
        target = Path(path).resolve()
        if not target.parent.is_dir():
            raise refusal(path, f"there is no folder '{Path(path).parent}'", "Make the folder first.")
        if target.exists() and not target.is_file():
            raise refusal(path, "that is a folder or a device", "Give the name of a file.")
        if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise refusal(path, "permission denied")
    except (OSError, ValueError, RuntimeError) as error:
        raise refusal(path, getattr(error, "strerror", None) or str(error)) from None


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
        raise refusal(path, error.strerror or str(error)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def refusal(path: str | os.PathLike[str], reason: str, hint: str | None = None) -> InputError:
    hint = hint or "Close it if another program has it open, or write elsewhere."
    return InputError(f"cannot write '{os.fspath(path)}': {reason}", hint)
