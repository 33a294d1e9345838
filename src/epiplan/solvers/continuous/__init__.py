"""Plans for controls that may take any value in each period."""

from dataclasses import replace
from functools import reduce

import numpy as np

from epiplan.core import progress
from epiplan.core.problem import Plan, Problem
from epiplan.core.schedule import Schedule
from epiplan.errors import SolverError
from epiplan.numerics.stepping import constant_levels
from epiplan.solvers.continuous.pinning import pinned
from epiplan.solvers.continuous.search import Search
from epiplan.verify.judge import Verdict, judge

_PINNINGS = 3


def solve_continuous(
    problem: Problem, start: Schedule | None = None, alternatives: bool = False, thorough: bool = True
) -> Verdict:
    """The best plan found that holds, else the one that breaks the limits least.

    `start` is a plan to refine, in place of a search from several. Unless `thorough`, a plan that breaks the limits
    has the least excess, but maybe not the least overrun or cost.
    """
    at_rest = judge(problem, Plan(problem.rest))
    if not pinned(problem, at_rest.run):
        return _solve(at_rest, start, alternatives, thorough)
    found = []
    for schedule in (problem.rest, *constant_levels(problem, (1.0,))):
        known, near = judge(problem, Plan(schedule)), start
        for _ in range(_PINNINGS):
            stand_in = pinned(problem, known.run) or problem
            known = judge(problem, _solve(judge(stand_in, at_rest.plan), near, False, thorough).plan)
            found.append(known)
            near = known.plan.schedule
    return reduce(lambda best, other: other if other.beats(best) else best, found)


def improve_continuous(problem: Problem, start: Schedule, to_beat: float) -> Verdict | None:
    """The local optimum near `start`, if it holds and may cost less than `to_beat`. Anything else is given up early."""
    at_rest = judge(problem, Plan(problem.rest))
    search = Search(at_rest, to_beat=to_beat + 1e-3 * abs(to_beat))
    if not search.grid.count or pinned(problem, at_rest.run):
        return solve_continuous(problem, start, thorough=False)
    search.prepare(quick_look=False)
    return search.best(start, False) if search.ranked else None


def _solve(at_rest: Verdict, start: Schedule | None, alternatives: bool, thorough: bool) -> Verdict:
    problem = at_rest.run.problem
    for refinement in (1.0, 4.0):
        search = Search(at_rest, refinement)
        if not search.grid.count:
            return judge(problem, Plan(search.grid.schedule(np.empty(0)), "proven", prices=_no_prices(search.at_rest)))
        search.prepare(quick_look=start is None)
        verdict = _attempt(search, start, alternatives, thorough)
        verdict = verdict if verdict and verdict.cost < np.inf else None
        if verdict or problem.clock.step or progress.seconds_left() < 0:
            break
    if verdict is None and progress.seconds_left() < 0:
        raise SolverError("the time ran out before a plan was found that holds", "Allow more time.")
    if verdict is None:
        hint = "Nothing is known of whether a plan exists. Try a longer `every`, or smooth any jumps in the rates."
        raise SolverError("the solver did not converge", hint)
    return verdict


def _attempt(search: Search, start: Schedule | None, alternatives: bool, thorough: bool) -> Verdict | None:
    if not search.ranked:
        hint = "Check that the objective and limits divide by nothing that can be zero."
        raise SolverError("the objective or a limit is not a finite number under any simple plan", hint)
    hopeful = start is not None or search.hopeful()
    verdict = search.best(start, alternatives) if hopeful else None
    if verdict is None and progress.seconds_left() > 0:
        least = search.least_breaching(start, thorough)
        verdict = least
        if least and least.holds:
            verdict = search.best(least.plan.schedule, False) or _unsure(least)
        elif least is None and not hopeful:
            verdict = search.best(None, alternatives)
    for simple in search.simple_plans(start, verdict):
        if (simple.holds or verdict) and (verdict is None or _clearly_beats(simple, verdict)):
            # A simple plan that beats a local optimum lies in a better valley.
            refined = search.best(simple.plan.schedule, False) if simple.holds and progress.seconds_left() > 0 else None
            verdict = refined if refined and not _clearly_beats(simple, refined) else _unsure(simple)
    at_rest = search.at_rest
    rest_is_a_plan = np.array_equal(
        search.grid.controls(search.grid.tidy(search.grid.rest)), search.problem.rest.at(search.grid.starts)
    )
    if rest_is_a_plan and at_rest.holds and (verdict is None or at_rest.cost <= verdict.cost + 1e-9 * search.spread):
        resting = replace(at_rest, plan=Plan(search.problem.rest, "local", prices=_no_prices(at_rest)))
        return resting if verdict and verdict.plan.optimality == "local" else _unsure(at_rest)
    return verdict


def _clearly_beats(plan: Verdict, other: Verdict) -> bool:
    return plan.beats(other) and (not other.holds or plan.cost < other.cost - 1.1e-3 * abs(other.cost))


def _unsure(verdict: Verdict) -> Verdict:
    reason = "The time ran out" if progress.seconds_left() < 0 else "The solver did not converge"
    warning = {
        "code": "unconverged",
        "message": f"{reason}: this is the best plan that it met, and a better may exist.",
    }
    return replace(verdict, plan=replace(verdict.plan, optimality="heuristic", warnings=(warning,)))


def _no_prices(verdict: Verdict) -> dict[str, float]:
    return {name: 0.0 for check in verdict.checks for name in check.limit.names} if verdict.holds else {}
