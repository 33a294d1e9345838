"""`plan` and `simulate` for a scenario with [uncertainty]."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

from epiplan import progress
from epiplan.errors import SolverError
from epiplan.model.problem import Plan, Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.chance import Proposal, TrainingSet, solve_under_risk
from epiplan.optimize.chance.rules import Rules
from epiplan.results.result import PlanResult, RunResult, SimulateResult
from epiplan.studies.preparing import Prepared
from epiplan.studies.reasons.delay import Attained, delay_keys, postponed
from epiplan.studies.reasons.simplicity import freed
from epiplan.verify.judge import Verdict, judge
from epiplan.verify.report import make_result
from epiplan.verify.risk import Assessment, Examiner
from epiplan.verify.risk_diagnosis import diagnosis
from epiplan.verify.warnings import rebound

_Kind = TypeVar("_Kind", bound=RunResult)


def simulate_under_risk(prepared: Prepared, plan: Plan, scheduled: bool = False) -> SimulateResult:
    """`plan` is the run with the stated values. Unless it is `scheduled`, a stated trigger reacts in each draw."""
    uncertainty = prepared.uncertainty
    problem = prepared.scenario.compile(uncertainty.names)[0]
    rules = None if scheduled else Rules.stated(problem)
    shown, examiner = judge(prepared.scenario.problem, plan), Examiner(problem, uncertainty)
    assessment, keys = examiner.report(rules or plan.schedule, plan.schedule)
    resting = assessment if plan.schedule is prepared.scenario.problem.rest else examiner.assess(problem.rest)
    return _result(prepared, SimulateResult, shown, resting, keys)


def plan_under_risk(prepared: Prepared, explain: bool = False) -> PlanResult:
    """The plan is settled before the checking draws are made, and is never changed for what they show."""
    uncertainty = prepared.uncertainty
    problem = prepared.scenario.compile(uncertainty.names)[0]
    training = TrainingSet(problem, uncertainty)
    proposal = solve_under_risk(training, problem)
    cut_short = progress.seconds_left() <= 0

    shown, examiner = judge(prepared.scenario.problem, proposal.plan), Examiner(problem, uncertainty)
    assessment, keys = examiner.report(proposal.course, proposal.plan.schedule)
    keys["warnings"] += rebound(shown)
    if cut_short:
        message = "Time ran out, so this is the best plan that was found until then."
        keys["warnings"].append({"code": "search", "message": message})
    if not assessment.holds.all():
        keys["diagnosis"] = diagnosis(assessment, expected_to_hold=proposal.trial.holds)
    variants = _Variants(training, examiner, proposal, assessment)
    if any(control.policy.decisions == "discrete" for control in problem.controls):
        keys["free_objective"] = variants.free_objective()
    if explain:
        keys |= variants.cost_of_delay(shown)
    keys["solver"] = asdict(progress.recorded())
    return _result(prepared, PlanResult, shown, examiner.assess(problem.rest), keys)


@dataclass(frozen=True)
class _Variants:
    """Explains a plan by planning changed problems under the same risk."""

    training: TrainingSet
    examiner: Examiner
    proposal: Proposal
    assessment: Assessment

    def free_objective(self) -> float | None:
        """Of one free schedule for all futures. A rule reacts to each, and so may do better."""
        progress.report("comparing with a free plan")
        problem = freed(self.training.problem)
        found = self._objective(problem) if problem else None
        if not found or found[0] is None:
            return None
        own, sense = self.assessment.objective, self.training.problem.sense
        is_free_too = isinstance(self.proposal.course, Schedule) and self.assessment.holds.all()
        return own if is_free_too and own is not None and own * sense < found[0] * sense else found[0]

    def cost_of_delay(self, shown: Verdict) -> dict[str, Any]:
        if not self.assessment.holds.all():
            return {"latest_start": None, "cost_of_delay": []}
        return delay_keys(
            shown,
            lambda t: self._objective(postponed(self.training.problem, t)),
            reacting=not isinstance(self.proposal.course, Schedule),
            own=(self.assessment.objective, self.assessment.figures),
        )

    def _objective(self, problem: Problem) -> Attained | None:
        """The mean objective of the best plan, if one is found that passes the check."""
        if progress.seconds_left() <= 0:
            return None
        with suppress(SolverError), progress.listening(None):
            proposal = solve_under_risk(self.training, problem, thorough=False)
            if proposal.trial.holds and (assessment := self.examiner.assess(proposal.course)).holds.all():
                return assessment.objective, assessment.figures
        return None


def _result(prepared: Prepared, kind: type[_Kind], shown: Verdict, resting: Assessment, keys: dict[str, Any]) -> _Kind:
    result = make_result(prepared.scenario, kind, shown, **prepared.keys(**keys))
    baseline = result.baseline
    if not baseline.series:  # the model blows up at rest
        return result
    limits = {name: baseline.limits[name].updated(**entry) for name, entry in resting.limits().items()}
    return result.updated(baseline=baseline.updated(objective=resting.objective, limits=limits))
