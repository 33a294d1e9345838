"""A 100-point sweep on one core and on two: python benchmarks/sweeps.py [points a side]"""

import os
import sys
from collections.abc import Iterator

from measuring import EPIPLAN, Measured, measure, print_table

SIDE = int(sys.argv[1]) if len(sys.argv) > 1 else 10
SWEEPS = {
    "plan flatten": ["flatten", "--vary", f"cap=0.08:0.15:{SIDE}", "--vary", f"beta=0.45:0.55:{SIDE}"],
    "control waning": [
        *("waning", "--run", "control"),
        *("--vary", f"feedback.horizon=2:{2 * SIDE}:{SIDE}", "--vary", f"threshold=8:12:{SIDE}"),
    ],
    "simulate washington": [
        *("washington", "--run", "simulate"),
        *(
            "--vary",
            f"controls.u.start=61:{51 + 10 * SIDE}:{SIDE}",
            "--vary",
            f"controls.u.length=10:{10 * SIDE}:{SIDE}",
        ),
    ],
}


def on_cores(count: int, arguments: list[str]) -> Measured:
    os.environ.update(EPIPLAN_WORKERS=str(count), OMP_NUM_THREADS="1")
    return measure([EPIPLAN, "sweep", *arguments, "--json"])


def rows() -> Iterator[list[object]]:
    for name, arguments in SWEEPS.items():
        one, two = on_cores(1, arguments), on_cores(2, arguments)
        runs = two.json()["runs"]
        failures = sum(run["status"] == "failed" for run in runs)
        times = [f"{one.seconds:.2f}", f"{two.seconds:.2f}", f"{one.seconds / two.seconds:.2f}"]
        yield [name, len(runs), failures, *times, f"{two.megabytes:.0f}", "yes" if one.output == two.output else "NO"]


if __name__ == "__main__":
    header = [
        "sweep",
        "runs",
        "failed",
        "one core, s",
        "two cores, s",
        "speed-up",
        "largest process, MB",
        "same result",
    ]
    print_table(header, rows())
