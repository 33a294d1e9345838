"""Calls to vl-convert, which runs Vega in the JavaScript engine V8.

V8 reserves tens of gigabytes of addresses as it starts, and aborts the whole process if it cannot. So where memory is
limited, as by `ulimit -v` on a cluster, the call is made in a child process.
"""

import pickle
import subprocess
import sys

from epiplan.errors import InputError

_CHILD = """
import pickle, resource, sys, vl_convert
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
name, arguments, keywords = pickle.load(sys.stdin.buffer)
made = getattr(vl_convert, name)(*arguments, **keywords)
sys.stdout.buffer.write(made.encode() if isinstance(made, str) else made)
"""


class ChartEngineError(InputError):
    """vl-convert cannot run within this process's limit on memory."""


def convert(name: str, *arguments: object, **keywords: object) -> bytes:
    """What vl-convert's function `name` returns, with text in UTF-8."""
    if (limit := _memory_limit()) is None:
        import vl_convert

        made = getattr(vl_convert, name)(*arguments, **keywords)
        return made.encode() if isinstance(made, str) else bytes(made)
    call = pickle.dumps((name, arguments, keywords))
    child = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=call, capture_output=True)
    if child.returncode:
        message = f"the chart library cannot run while memory is limited to {limit / 1e9:.1f} GB"
        hint = "It reserves far more than it uses. Lift the limit (`ulimit -v unlimited`), or write .html or .xlsx."
        raise ChartEngineError(message, hint)
    return child.stdout


def _memory_limit() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=None)
