"""`plan` and `simulate` for a scenario with [uncertainty]."""

from typing import Any

from epiplan.core.draws import Uncertainty
from epiplan.core.problem import Plan, Problem
from epiplan.core.result import Result
from epiplan.core.schedule import Schedule
from epiplan.numerics.ensemble import Course
from epiplan.scenario.uncertainty import read_uncertainty
from epiplan.studies.preparing import Prepared
from epiplan.verify.judge import Verdict, judge
from epiplan.verify.report import make_result
from epiplan.verify.risk import Examiner


def uncertainty_of(prepared: Prepared) -> Uncertainty:
    """[uncertainty], with the draws of the fit if there is one. `.draw(count, rng)` has a row for each of `.names`."""
    uncertainty = read_uncertainty(prepared.scenario)
    assert uncertainty is not None
    return uncertainty


def simulate_under_risk(prepared: Prepared, plan: Plan) -> Result:
    uncertainty = uncertainty_of(prepared)
    problem = prepared.scenario.compile(uncertainty.names)[0]
    return _result(prepared, "simulate", judge(prepared.scenario.problem, plan), plan.schedule, problem, uncertainty)


def _result(
    prepared: Prepared,
    command: str,
    shown: Verdict,
    course: Schedule | Course,
    problem: Problem,
    uncertainty: Uncertainty,
    **extras: Any,
) -> Result:
    examiner = Examiner(problem, uncertainty)
    assessment, keys = examiner.report(course, shown.plan.schedule)
    keys["warnings"] += extras.pop("warnings", [])
    result = make_result(prepared.scenario, command, shown, **prepared.keys(**keys, **extras))
    resting = assessment if course is prepared.scenario.problem.rest else examiner.assess(problem.rest)
    baseline = result["baseline"]
    baseline["objective"] = resting.objective
    for name, entry in resting.limits().items():
        baseline["limits"][name].update(entry)
    return result
