"""`plan` and `simulate` for a scenario with [uncertainty]."""

from typing import Any

from epiplan.core.draws import Uncertainty
from epiplan.core.problem import Plan
from epiplan.core.result import Result
from epiplan.core.schedule import Schedule
from epiplan.numerics.ensemble import Course
from epiplan.scenario.uncertainty import read_uncertainty
from epiplan.solvers.risk import Rehearsal, solve_under_risk
from epiplan.solvers.risk.rules import Rules
from epiplan.studies.preparing import Prepared
from epiplan.verify.judge import Verdict, judge
from epiplan.verify.report import make_result
from epiplan.verify.risk import Examiner
from epiplan.verify.risk_diagnosis import diagnosis
from epiplan.verify.warnings import rebound


def uncertainty_of(prepared: Prepared) -> Uncertainty:
    """[uncertainty], with the draws of the fit if there is one. `.draw(count, rng)` has a row for each of `.names`."""
    uncertainty = read_uncertainty(prepared.scenario)
    assert uncertainty is not None
    return uncertainty.with_fit(prepared.fitted_names, prepared.draw)


def simulate_under_risk(prepared: Prepared, plan: Plan, scheduled: bool = False) -> Result:
    """`plan` is the run with the stated values. Unless it is `scheduled`, a stated trigger reacts in each draw."""
    uncertainty = uncertainty_of(prepared)
    problem = prepared.scenario.compile(uncertainty.names)[0]
    rules = None if scheduled else Rules.stated(problem)
    shown = judge(prepared.scenario.problem, plan)
    return _result(
        prepared, "simulate", shown, rules.course if rules else plan.schedule, Examiner(problem, uncertainty)
    )


def plan_under_risk(prepared: Prepared, explain: bool = False) -> Result:
    """The plan is settled before the checking draws are made, and is never changed for what they show."""
    uncertainty = uncertainty_of(prepared)
    problem = prepared.scenario.compile(uncertainty.names)[0]
    rehearsal = Rehearsal(problem, uncertainty)
    proposal = solve_under_risk(rehearsal, problem)
    shown = judge(prepared.scenario.problem, proposal.plan)
    extras = {"warnings": rebound(shown)}
    return _result(
        prepared, "plan", shown, proposal.course, Examiner(problem, uncertainty), proposal.trial.holds, **extras
    )


def _result(
    prepared: Prepared,
    command: str,
    shown: Verdict,
    course: Schedule | Course,
    examiner: Examiner,
    expected_to_hold: bool = False,
    **extras: Any,
) -> Result:
    scenario = prepared.scenario
    assessment, keys = examiner.report(course, shown.plan.schedule)
    keys["warnings"] += extras.pop("warnings", [])
    if command == "plan" and not assessment.holds.all():
        keys["diagnosis"] = diagnosis(assessment, expected_to_hold)
    result = make_result(scenario, command, shown, **prepared.keys(**keys, **extras))
    resting = assessment if course is scenario.problem.rest else examiner.assess(scenario.problem.rest)
    baseline = result["baseline"]
    baseline["objective"] = resting.objective
    for name, entry in resting.limits().items():
        baseline["limits"][name].update(entry)
    return result
