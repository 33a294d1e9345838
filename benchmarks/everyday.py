"""Everyday free plans beside GEKKO, as whole processes: python benchmarks/everyday.py [repeats]"""

import math
import sys
from pathlib import Path

from gekko_plans import PROBLEMS
from measuring import EPIPLAN, measure, print_table

import epiplan

REPEATS = int(sys.argv[1]) if len(sys.argv) > 1 else 3
ratios = []


def replayed(name, controls):
    result = epiplan.simulate(name, {"controls": controls})
    margins = [limit["margin"] for limit in result.limits.values()]
    return f"{result.objective:.6g}", f"{max(0, -min(margins)):.1e}" if margins else "no limit"


def rows():
    for name in PROBLEMS:
        ours = measure([EPIPLAN, "plan", name, "--json"], REPEATS)
        theirs = measure([sys.executable, str(Path(__file__).with_name("gekko_plans.py")), name], REPEATS)
        ratios.append(theirs.seconds / ours.seconds)
        for tool, run in (("epiplan", ours), ("GEKKO", theirs)):
            ratio = f"{ratios[-1]:.1f}" if run is ours else ""
            yield [
                name,
                tool,
                f"{run.seconds:.2f}",
                ratio,
                f"{run.megabytes:.0f}",
                *replayed(name, run.json()["controls"]),
            ]


if __name__ == "__main__":
    print_table(
        ["problem", "tool", "seconds", "times as fast", "MB", "objective on replay", "breach on replay"], rows()
    )
    print(f"\nGeometric mean: {math.prod(ratios) ** (1 / len(ratios)):.1f} times as fast.")
    print(f"`epiplan --help`: {measure([EPIPLAN, '--help'], 5).seconds:.2f} s.")
