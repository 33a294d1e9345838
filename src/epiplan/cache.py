"""The folder for files that only save time, and may be deleted at any moment."""

import os
import sys
from pathlib import Path


def cache_folder(purpose: str) -> Path:
    """Made if it is missing. Raises OSError if it cannot be, or RuntimeError if the user has no home."""
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        root = Path(given)
    else:
        root = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    folder = root / "epiplan" / purpose
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder
