"""The JavaScript that draws panels in a page."""

from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import resources
from pathlib import Path

from epiplan.cache import cache_folder
from epiplan.errors import InputError
from epiplan.report.charts.engine import convert
from epiplan.writing import write_whole

_NO_CACHE = (OSError, RuntimeError, InputError)


@cache
def script() -> str:
    """JavaScript that needs no network. It defines `vegaEmbed`, `vega`, and `drawPanel(element, panel)`."""
    files = resources.files("epiplan.report.charts")
    notices, draw = ((files / name).read_text("utf-8") for name in ("NOTICES.txt", "draw.js"))
    return f"/*!\n{notices}*/\n{vega()};\n{draw}"


def vega() -> str:
    """vl-convert takes seconds to bundle and minify Vega, so its work is kept on disk, after a line with its hash."""
    import vl_convert

    with suppress(*_NO_CACHE):
        digest, _, kept = _path(vl_convert.__version__).read_bytes().partition(b"\n")
        if digest == _digest(kept):
            return kept.decode()
    made = convert("javascript_bundle")
    with suppress(*_NO_CACHE):
        write_whole(_path(vl_convert.__version__), _digest(made) + b"\n" + made)
    return made.decode()


def _path(version: str) -> Path:
    return cache_folder("scripts") / f"vl-convert-{version}"


def _digest(content: bytes) -> bytes:
    return sha256(content).hexdigest().encode()
