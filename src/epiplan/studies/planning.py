"""`plan`: the least disruptive measures that keep within the limits."""

from epiplan.core import progress
from epiplan.core.result import Result
from epiplan.scenario.scenario import ScenarioLike
from epiplan.solvers.choosing import solve
from epiplan.studies.preparing import prepare
from epiplan.verify.report import make_result
from epiplan.verify.warnings import rebound


def plan(scenario: ScenarioLike, explain: bool = False, time_limit: float | None = None) -> Result:
    """Finds the best plan and verifies it. If none holds, the result is the plan that breaks the limits least.

    `explain` adds `latest_start` and `cost_of_delay`. After `time_limit` seconds, the best plan so far is returned.
    """
    with progress.time_limit(time_limit):
        prepared = prepare(scenario)
        verdict = solve(prepared.scenario.problem, alternatives=True)
        return make_result(prepared.scenario, "plan", verdict, **prepared.keys(warnings=rebound(verdict)))
