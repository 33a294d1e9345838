"""`sweep`: a run for every combination of some values."""

import itertools
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from epiplan.errors import InputError
from epiplan.records.record import plain
from epiplan.results.result import RunResult, SweepResult
from epiplan.scenario.reading import plain_value
from epiplan.scenario.scenario import Scenario, ScenarioLike, load
from epiplan.studies.runs.dispatch import run_all
from epiplan.studies.runs.grid import read_grid
from epiplan.studies.runs.job import Job, Packer, Row, failed
from epiplan.studies.runs.journal import Resume
from epiplan.studies.runs.varying import check_names, raise_common_error, varied


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Any],
    run: str = "plan",
    scheduler: str | None = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
    resume: Resume = None,
) -> SweepResult:
    """Plans, simulates or controls (`run`) every combination of values. The last name changes fastest.

    `vary` maps names, as for --set, to lists or to text: {"beta": [0.4, 0.5], "cap": "0.05:0.15:11"}.
    The runs use every core, or else the Dask cluster at `scheduler`, or `executor`. `time_limit` is each run's seconds.
    `resume` keeps finished runs until the sweep is done: in the file it names, or with True in the cache folder.
    """
    packer, grid = Packer(run, time_limit, []), read_grid(vary)
    base = load(scenario)
    grid = {name: plain_value(values, base.files) for name, values in grid.items()}
    packer.pack(base)
    check_names(base, grid)
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    rows = run_all([_job(base, values, packer) for values in settings], packer.contents, scheduler, executor, resume)
    raise_common_error(rows)
    runs = [RunResult.from_dict({"set": plain(values), **row}) for values, row in zip(settings, rows, strict=True)]
    return SweepResult(run=run, vary=plain(grid), runs=runs)


def _job(base: Scenario, values: Mapping[str, Any], packer: Packer) -> Job | Row:
    try:
        return packer.pack(varied(base, values))
    except InputError as error:
        return failed(packer.verb, error)
