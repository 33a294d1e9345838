"""`plan`: the least disruptive measures that keep within the limits."""

from dataclasses import asdict, replace

from epiplan import progress
from epiplan.errors import InputError
from epiplan.optimize.choosing import solve
from epiplan.results.result import PlanResult
from epiplan.scenario.scenario import ScenarioLike
from epiplan.studies.checks.plannable import require_plannable
from epiplan.studies.preparing import prepare
from epiplan.studies.reasons import reasons
from epiplan.verify.report import make_result
from epiplan.verify.warnings import idle_rules, rebound


def plan(scenario: ScenarioLike, explain: bool = False, time_limit: float | None = None) -> PlanResult:
    """Finds the best plan and verifies it. If none holds, the result is the plan that breaks the limits least.

    `explain` adds `latest_start` and `cost_of_delay`. After `time_limit` seconds, the best plan so far is returned.
    """
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit is {time_limit}", "Give a number of seconds above 0.")
    with progress.time_limit(time_limit), progress.recording():
        prepared = prepare(scenario)
        require_plannable(prepared.scenario)
        if prepared.scenario.root["feedback"]:
            message = (
                "`plan` leaves [feedback] aside: this is the best plan for one who knows the model. `control` runs "
                "the loop."
            )
            prepared = replace(prepared, extras=prepared.keys(warnings=[{"code": "unused", "message": message}]))
        if prepared.scenario.uncertain:
            from epiplan.studies.risky import plan_under_risk

            return plan_under_risk(prepared, explain)
        verdict = solve(prepared.scenario.problem, alternatives=True)
        extras = prepared.keys(
            warnings=[*idle_rules(verdict), *rebound(verdict)],
            **reasons(verdict, prepared.scenario.root["controls"].value or {}, explain),
        )
        return make_result(prepared.scenario, PlanResult, verdict, **extras, solver=asdict(progress.recorded()))
