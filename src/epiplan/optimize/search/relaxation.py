"""The continuous relaxation: a problem with its discrete controls made free."""

from dataclasses import replace

from epiplan import progress
from epiplan.errors import SolverError
from epiplan.model import graph
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.policies.discrete import Discrete


def relaxed(problem: Problem) -> Problem | None:
    """None if free controls cannot stand in for the discrete ones."""
    controls = [each.policy.relaxed(each) if isinstance(each.policy, Discrete) else each for each in problem.controls]
    totals = graph.totals_in([problem.cost, *(limit.excess for limit in problem.limits)])
    if not all(controls) or any(total.data.kind == "duration" for total in totals):
        return None
    return replace(problem, controls=tuple(filter(None, controls)))


def solve_relaxed(problem: Problem) -> Schedule | None:
    """The relaxation's best plan; None where there is no relaxation, no time for it, or the solver fails."""
    from epiplan.optimize.nlp import solve_continuous

    if (free := relaxed(problem)) is None or progress.seconds_left() <= 0:
        return None
    try:
        return solve_continuous(free, thorough=False).plan.schedule
    except SolverError:
        return None
