"""`simulate`: what happens under a stated plan."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from epiplan.model.problem import Plan, Problem
from epiplan.results.result import Result, SimulateResult
from epiplan.scenario.document import Document, Origin
from epiplan.scenario.files import Files
from epiplan.scenario.reading import plain_value
from epiplan.scenario.scenario import Scenario, ScenarioLike
from epiplan.scenario.schedules import read_schedule
from epiplan.studies.preparing import Prepared, prepare
from epiplan.verify.judge import judge
from epiplan.verify.report import make_result


def simulate(scenario: ScenarioLike, schedule: Any = None) -> SimulateResult:
    """Runs a fully stated policy, else the controls at rest.

    `schedule` sets the controls instead: a Result, a data frame or a file, with a time column and one for each control.
    """
    prepared = prepare(scenario)
    if schedule is None:
        return _run(prepared, _stated(prepared.scenario.problem), scheduled=False)
    scenario, plan, name = _scheduled(prepared.scenario, schedule)
    result = _run(replace(prepared, scenario=scenario), plan, scheduled=True)
    return result.updated(provenance=result.provenance.updated(schedule=name))


def _stated(problem: Problem) -> Plan:
    if not any(control.policy.decisions == "discrete" for control in problem.controls):
        return Plan(problem.rest)
    from epiplan.optimize.search import stated_plan

    return stated_plan(problem)


def _run(prepared: Prepared, plan: Plan, scheduled: bool) -> SimulateResult:
    scenario = prepared.scenario
    if scenario.uncertain:
        from epiplan.studies.risky import simulate_under_risk

        return simulate_under_risk(prepared, plan, scheduled=scheduled)
    verdict = judge(scenario.problem, plan)
    baseline = verdict if plan.schedule is scenario.problem.rest else None
    return make_result(scenario, SimulateResult, verdict, baseline, **prepared.keys())


def _scheduled(scenario: Scenario, schedule: Any) -> tuple[Scenario, Plan, str]:
    """A copy of the scenario that counts the file of `schedule` among its own, the plan in it, and its name."""
    files = Files(scenario.files.folder, dict(scenario.files.contents), scenario.files.allowed)
    if isinstance(schedule, Mapping) and "controls" in schedule:
        files.contents["<schedule>.json"] = Result(schedule).to_json().encode()
        source = {"file": "<schedule>.json"}
    elif isinstance(schedule, str | os.PathLike):
        source = {"file": os.fspath(schedule)}
        files.contents[source["file"]] = Files(Path(), allowed=files.allowed).read(source["file"])
    else:
        import pandas as pd

        source = plain_value({"file": pd.DataFrame(schedule)}, files)
    scenario = Scenario(scenario.document, files, scenario.name)
    entry = Document({"schedule": source}, {(): Origin(source["file"])}).root["schedule"]
    return scenario, Plan(read_schedule(entry, *scenario.compiled)), source["file"]
