"""Ten times the size against the size before, as whole processes: python benchmarks/growth.py"""

from measuring import EPIPLAN, measure, print_table

SERIES = {
    "simulate, steps": (["simulate", "waning", "--set", "time.length={}"], [10**4, 10**5, 10**6]),
    "simulate, days of differential equations": (
        [
            "simulate",
            "flatten",
            "--set",
            "flows.R -> S=R / 200",
            "--set",
            "controls.u.every=1",
            "--set",
            "time.length={}",
        ],
        [10**4, 10**5, 10**6],
    ),
    "plan, weekly decisions": (["plan", "waning", "--set", "time.length={}"], [500, 5000, 50_000]),
    "simulate, draws": (["simulate", "flatten-uncertain", "--set", "uncertainty.draws={}"], [10**4, 10**5, 10**6]),
}


def rows():
    for name, (arguments, sizes) in SERIES.items():
        before = None
        for size in sizes:
            run = measure([EPIPLAN, *(argument.format(size) for argument in arguments)])
            ratio = f"{run.seconds / before:.1f}" if before else ""
            yield [name, f"{size:,}", run.exit_code, f"{run.seconds:.1f}", ratio, f"{run.megabytes:.0f}"]
            before = run.seconds


if __name__ == "__main__":
    print_table(["work", "size", "exit code", "seconds", "times the size before", "MB"], rows())
