"""The examples with delays, beside the same models with stages written by hand: python benchmarks/delays.py"""

import tempfile
from itertools import pairwise
from pathlib import Path

from measuring import EPIPLAN, measure, print_table

import epiplan


def chain(names: list[str], inflow: str, mean: float, **keys: str) -> dict[str, object]:
    """Overrides that add equal stages."""
    each = mean / len(names)
    flows = {f"{a} -> {b}": f"{a} / {each}" for a, b in pairwise(names)}
    flows |= {f"-> {names[0]}": inflow, f"{names[-1]} ->": f"{names[-1]} / {each}"}
    return {f"compartments.{name}": {"initial": 0, **keys} for name in names} | {
        f"flows.{k}": v for k, v in flows.items()
    }


def by_hand() -> dict[str, dict[str, object]]:
    """As near as whole stages come to each delay."""
    week, stay = [f"M{day}" for day in range(7)], ["H1", "H2", "H3"]
    dropped = dict.fromkeys(["compartments.H", "flows.-> H", "flows.H -> D", "flows.H ->"], False)
    winter = {
        **dropped,
        **chain(["W1", "W2"], "0.008 * E / 2", 5),
        **chain(stay, "admissions", 6),
        **chain(week, "admissions", 7),
    }
    outputs = {"admissions": "W2 / 2.5", "H": " + ".join(stay), "weekly_mean": f"({' + '.join(week)}) / 7"}
    winter |= {f"outputs.{name}": text for name, text in outputs.items()} | {"flows.-> D": "0.04 * H3 / 2"}
    campaign = {**chain([f"V{day}" for day in range(21)], "v", 21, by="age"), "outputs.second": "V20"}
    return {"flu-winter": winter, "campaign": campaign}


def rows(folder: Path):
    for name, values in by_hand().items():
        epiplan.load(name, set=values).save(folder / f"{name}.toml")
        for form, source in (("as shipped", name), ("stages by hand", str(folder / f"{name}.toml"))):
            run = measure([EPIPLAN, "plan", source, "--json"], repeats=2)
            yield [f"`{name}`", form, f"{run.seconds:.1f}", f"{run.megabytes:.0f}", f"{run.json()['objective']:.5g}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print_table(["example", "form", "seconds", "MB", "objective"], rows(Path(temporary)))
