"""Candidates that resemble the best free plan: the best start where there are too many laws for a tree."""

from dataclasses import replace

import numpy as np

from epiplan import progress
from epiplan.errors import SolverError
from epiplan.model import graph
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.search.space import Space
from epiplan.policies.discrete import Discrete


def free_plan(problem: Problem) -> Schedule | None:
    """The best plan if every discrete control were free; None where there is no such problem, or no time for it."""
    from epiplan.optimize.nlp import solve_continuous

    controls = [each.policy.relaxed(each) if isinstance(each.policy, Discrete) else each for each in problem.controls]
    totals = graph.totals_in([problem.cost, *(limit.excess for limit in problem.limits)])
    if not all(controls) or any(total.data.kind == "duration" for total in totals) or progress.seconds_left() <= 0:
        return None
    try:
        return solve_continuous(replace(problem, controls=tuple(filter(None, controls))), thorough=False).plan.schedule
    except SolverError:
        return None


def seeds(space: Space) -> Array:
    """The landmarks, and the free plan rounded in several ways from down to up."""
    landmarks = space.landmarks()
    if all(law.signal for law in space.laws) or not (course := free_plan(space.problem)):
        return landmarks
    leanings = np.linspace(0.01, 0.99, 25)
    rows = [law.approximate(course.at(law.control.moments)[law.row], leanings) for law in space.laws]
    return space.valid(np.vstack([np.hstack(rows), landmarks]))
