"""`compare`: several scenarios side by side, with their differences from the first."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from epiplan.core.result import FORMAT, Result
from epiplan.errors import InputError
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
) -> Result:
    """Plans, simulates or controls (`run`) each scenario of a list, or of a dict by label.

    The other arguments are those of `sweep`.
    """
    packer, labelled = Packer(run, time_limit, []), _labelled(scenarios)
    jobs = [packer.pack(scenario) for scenario in labelled.values()]
    rows = run_all(jobs, packer.contents, scheduler, executor, resume)
    runs = [
        Result({"set": {"scenario": label}, **row, "differences": _differences(row, rows[0])})
        for label, row in zip(labelled, rows, strict=True)
    ]
    return Result({"format": FORMAT, "command": "compare", "run": run, "runs": runs})


def _labelled(given: Any) -> dict[str, Scenario]:
    by_label = isinstance(given, Mapping)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    one_scenario = not several or (by_label and ("compartments" in given or "time" in given))
    sources = [] if one_scenario else list(given.values() if by_label else given)
    if not sources:
        raise InputError("there is no list of scenarios to compare", 'For example: compare(["a.toml", "b.toml"]).')
    scenarios = [load(source) for source in sources]
    return dict(zip(map(str, given) if by_label else _labels(sources, scenarios), scenarios, strict=True))


def _labels(sources: list[ScenarioLike], scenarios: list[Scenario]) -> list[str]:
    """Their names; where those repeat, their paths or titles; where those do too, numbered."""
    names = [scenario.name for scenario in scenarios]
    longer = [
        os.fspath(source) if isinstance(source, str | os.PathLike) else scenario.title
        for source, scenario in zip(sources, scenarios, strict=True)
    ]
    name_counts, longer_counts = Counter(names), Counter(longer)
    return [
        name if name_counts[name] == 1 else other if longer_counts[other] == 1 else f"{name} ({number})"
        for number, (name, other) in enumerate(zip(names, longer, strict=True), 1)
    ]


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
