"""`compare`: several scenarios side by side, with their differences from the first."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from operator import attrgetter
from typing import Any

from epiplan.errors import InputError
from epiplan.results.result import CompareResult, RunResult
from epiplan.scenario.scenario import Scenario, ScenarioLike, load
from epiplan.studies.runs.dispatch import run_all
from epiplan.studies.runs.job import Packer, Row
from epiplan.studies.runs.journal import Resume


def compare(
    scenarios: Iterable[ScenarioLike] | Mapping[str, ScenarioLike],
    run: str = "plan",
    scheduler: str | None = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
    resume: Resume = None,
) -> CompareResult:
    """Plans, simulates or controls (`run`) each scenario of a list, or of a dict by label.

    The other arguments are those of `sweep`.
    """
    packer = Packer(run, time_limit, [])
    labels, loaded = _labelled(scenarios)
    jobs = [packer.pack(scenario) for scenario in loaded]
    return side_by_side(labels, run_all(jobs, packer.contents, scheduler, executor, resume), run)


def side_by_side(labels: list[str], rows: list[Row], run: str) -> CompareResult:
    runs = [
        RunResult.from_dict({"set": {"scenario": label}, **row, "differences": _differences(row, rows[0])})
        for label, row in zip(labels, rows, strict=True)
    ]
    return CompareResult(run=run, runs=runs)


def _labelled(given: Any) -> tuple[list[str], list[Scenario]]:
    by_label = isinstance(given, Mapping)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    one_scenario = not several or (by_label and ("compartments" in given or "time" in given))
    sources = [] if one_scenario else list(given.values() if by_label else given)
    if not sources:
        raise InputError("there is no list of scenarios to compare", 'For example: compare(["a.toml", "b.toml"]).')
    scenarios = [load(source) for source in sources]
    if by_label:
        return [str(label) for label in given], scenarios
    return [_label(scenario, number, scenarios) for number, scenario in enumerate(scenarios, 1)], scenarios


def _label(scenario: Scenario, number: int, among: list[Scenario]) -> str:
    """Its name; if another has that too, its path or its title; failing those, its name and number."""
    for describe in (attrgetter("name"), lambda each: each.root.place.file, attrgetter("title")):
        if [describe(each) for each in among].count(label := describe(scenario)) == 1 and label != "scenario":
            return label
    return f"{scenario.name} ({number})"


def _differences(row: Row, first: Row) -> dict[str, Any]:
    """This run minus the first, for whatever both have. A limit's is that of its `worst`."""
    figures, limits = first["figures"], first["limits"]
    return {
        "objective": _minus(row["objective"], first["objective"]),
        "figures": {name: _minus(value, figures[name]) for name, value in row["figures"].items() if name in figures},
        "limits": {
            name: _minus(limit["worst"], limits[name]["worst"])
            for name, limit in row["limits"].items()
            if name in limits
        },
    }


def _minus(value: float | None, first: float | None) -> float | None:
    return None if value is None or first is None else value - first
