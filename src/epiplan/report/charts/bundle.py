"""The JavaScript that draws panels in a page."""

from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import resources
from pathlib import Path

from epiplan.cache import cache_folder
from epiplan.errors import InputError
from epiplan.report.saving import write_whole

_CREDIT = "/* Vega, Vega-Lite and Vega-Embed: University of Washington Interactive Data Lab, BSD-3-Clause. */"
_NO_CACHE = (OSError, RuntimeError, InputError)


@cache
def script() -> str:
    """JavaScript that needs no network. It defines `vegaEmbed`, `vega`, and `drawPanel(element, panel)`."""
    draw = (resources.files("epiplan.report.charts") / "draw.js").read_text("utf-8")
    return f"{_CREDIT}\n{vega()};\n{draw}"


def vega() -> str:
    """vl-convert takes seconds to bundle and minify Vega, so its work is kept on disk, after a line with its hash."""
    import vl_convert

    with suppress(*_NO_CACHE):
        digest, _, kept = _path(vl_convert.__version__).read_bytes().partition(b"\n")
        if digest == _digest(kept):
            return kept.decode()
    made = str(vl_convert.javascript_bundle()).encode()
    with suppress(*_NO_CACHE):
        write_whole(_path(vl_convert.__version__), _digest(made) + b"\n" + made)
    return made.decode()


def _path(version: str) -> Path:
    return cache_folder("scripts") / f"vl-convert-{version}"


def _digest(content: bytes) -> bytes:
    return sha256(content).hexdigest().encode()
