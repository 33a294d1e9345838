"""Ordinary problems that were slow, beside the first release: python benchmarks/hard.py [--without-baseline] [CASE...]

The cases are in ../shared. The baseline is commit 09468e2, unpacked from git. Each figure is one whole process.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from measuring import PUBLIC_DATA, Measured, measure, print_table

BASELINE = "09468e2"
# How many times as fast as the baseline each should be.
AIMS = {
    "regions-one-control": 10, "five-regions": 3, "regions-own-controls": 4, "ten-years": 3, "vaccine-for-the-old": 10,
    "ages": 3, "provinces": 1.7, "risk-free": 4, "risk-window": 8, "risk-trigger": 5, "risk-levels": 5, "fit-dates": 6,
    "fit-wide-range": 10,
}  # fmt: skip
ROOT = Path(__file__).resolve().parents[1]


def run(source: Path, case: str) -> Measured:
    file = next(path for folder in ("slow", "cases") if (path := PUBLIC_DATA.parent / folder / f"{case}.toml").exists())
    program = f"import sys; sys.path.insert(0, {str(source)!r}); from epiplan.cli import main; sys.exit(main())"
    return measure([sys.executable, "-c", program, "fit" if case.startswith("fit") else "plan", str(file), "--json"])


def answer(measured: Measured) -> str:
    result = measured.json()
    if result["command"] == "fit":
        return ", ".join(f"{each['value']:.3g}" for each in result["fit"].values())
    return f"{result['objective']:.6g}" + ("" if result["status"] == "ok" else f" ({result['status']})")


def row(case: str, baseline: Path | None) -> list[str]:
    now, then = run(ROOT / "src", case), baseline and run(baseline, case)
    earlier = [f"{then.seconds:.1f}", f"{then.seconds / now.seconds:.1f}", answer(then)] if then else ["", "", ""]
    return [f"`{case}`", f"{now.seconds:.1f}", *earlier[:2], f"{AIMS[case]:g}", answer(now), earlier[2]]


def main() -> None:
    cases = [each for each in sys.argv[1:] if not each.startswith("--")] or list(AIMS)
    with tempfile.TemporaryDirectory() as folder:
        baseline = None if "--without-baseline" in sys.argv else Path(folder) / "src"
        if baseline:
            packed = subprocess.run(["git", "archive", BASELINE, "src"], cwd=ROOT, capture_output=True, check=True)
            with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
                archive.extractall(folder, filter="data")
        header = ["case", "now, s", "then, s", "times as fast", "aim", "objective or estimates", "then"]
        print_table(header, (row(case, baseline) for case in cases))


if __name__ == "__main__":
    main()
