"""What the benchmarks share: whole-process timing, and Markdown tables."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

EPIPLAN = str(Path(sys.executable).with_name("epiplan"))
# Set for child processes too, so that no benchmark times a download.
PUBLIC_DATA = Path(os.environ.setdefault("EPIPLAN_DATA", str(Path(__file__).resolve().parents[2] / "shared" / "data")))


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    megabytes: float
    exit_code: int
    output: str

    def json(self) -> Any:
        return json.loads(self.output)


def measure(command: Sequence[str], repeats: int = 1) -> Measured:
    """The fastest of `repeats` runs of a process. Its peak memory needs wait4, so benchmarks need Linux."""
    return min((_once(command) for _ in range(repeats)), key=lambda run: run.seconds)


def _once(command: Sequence[str]) -> Measured:
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        return Measured(
            seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, process.returncode, output.read()
        )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints each row as it comes, so that a long benchmark shows its progress."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
