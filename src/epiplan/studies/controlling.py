"""`control`: steering in closed loop, against a scenario that plays the world or against the user's own."""

from typing import Any

from epiplan.core import progress
from epiplan.core.result import Result
from epiplan.feedback.loop import run_loop
from epiplan.feedback.steering import Steering
from epiplan.feedback.world import World
from epiplan.scenario.feedback import read_controller
from epiplan.scenario.scenario import Scenario, ScenarioLike
from epiplan.scenario.world import join_world, world_scenario
from epiplan.studies.preparing import prepare
from epiplan.verify.about import about
from epiplan.verify.report import make_result


def control(scenario: ScenarioLike) -> Result:
    """Runs [feedback] in closed loop. The series, objective and limits are the world's; `decisions` is the record."""
    prepared = prepare(scenario)
    scenario = prepared.scenario
    feedback = read_controller(scenario)
    reality = join_world(scenario, feedback, world_scenario(scenario))
    world = World(reality, feedback, reality.problem.model.nominal)
    record = run_loop(world, Steering(feedback))
    progress.report("Replaying the run")
    extras = prepared.keys(decisions=record.decisions(), warnings=record.warnings(), seed=reality.seed)
    result = make_result(reality.scenario, "control", *world.verdicts(), **extras)
    return result if reality.scenario is scenario else _retold(result, scenario, reality.scenario)


def _retold(result: Result, scenario: Scenario, world: Scenario) -> Result:
    """The world's result, under the name and with the controls of the scenario that was run."""
    own, worlds = about(scenario, scenario.problem), result["about"]
    described: dict[str, Any] = {**worlds, "title": own["title"], "notes": own["notes"], "world": world.title}
    described["controls"] = {**worlds["controls"], **own["controls"]}
    provenance = {**scenario.provenance(result["provenance"]["seed"]), "world": world.to_dict()}
    return Result({**result, "about": described, "provenance": provenance})
