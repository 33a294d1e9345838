"""The order in which things are tried, and what is said when they fail."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from epiplan import progress
from epiplan.errors import SolverError
from epiplan.model.problem import Plan, Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.nlp.least_violation import least_breaching, with_least_excess
from epiplan.optimize.nlp.level import is_large
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.path_limits import with_path_limits
from epiplan.optimize.nlp.pinning import pinned
from epiplan.optimize.nlp.presolve import Presolve, presolve
from epiplan.optimize.nlp.search import best_near, best_of_all, unsure
from epiplan.simulation.stepping import constant_levels
from epiplan.verify.judge import Verdict, judge, judge_at_rest


def solve_continuous(
    problem: Problem, start: Schedule | None = None, alternatives: bool = False, thorough: bool = True
) -> Verdict:
    """The best plan found that holds, else the one that breaks the limits least.

    `start` is a plan to refine, in place of a search from several. Unless `thorough`, a plan that breaks the limits
    has the least excess, but maybe not the least overrun or cost.
    """
    if restated := with_path_limits(problem):
        plan = solve_continuous(restated, start, alternatives, thorough).plan
        kept = {name for limit in problem.limits if limit in restated.limits for name in limit.names}
        verdict = judge(
            problem, replace(plan, prices={name: each for name, each in plan.prices.items() if name in kept})
        )
        if verdict.holds:
            return verdict
    at_rest = _reference(problem)
    if not pinned(problem, at_rest.run):
        return _solve(at_rest, start, alternatives, thorough)
    found = []
    for schedule in (at_rest.plan.schedule, *constant_levels(problem, (1.0,))):
        known, near = judge(problem, Plan(schedule)), start
        for _ in range(OPTIONS.pinnings):
            stand_in = pinned(problem, known.run) or problem
            known = judge(problem, _solve(judge(stand_in, at_rest.plan), near, False, thorough).plan)
            found.append(known)
            near = known.plan.schedule
    return reduce(lambda best, other: other if other.beats(best) else best, found)


def improve_continuous(problem: Problem, start: Schedule, to_beat: float) -> Verdict | None:
    """The local optimum near `start`, if it holds and may cost less than `to_beat`. Anything else is given up early."""
    at_rest = _reference(problem)
    seen = None if pinned(problem, at_rest.run) else presolve(at_rest, widely=False)
    if seen is None:
        return solve_continuous(problem, start, thorough=False)
    return best_near(seen, start, to_beat + 1e-3 * abs(to_beat)) if seen.ranked else None


def _reference(problem: Problem) -> Verdict:
    """The run at rest; or, if the model blows up without measures, under a constant plan that prevents that."""
    try:
        return judge_at_rest(problem)
    except SolverError:
        for schedule in constant_levels(problem, (1.0, 0.5, 0.9, 0.1)):
            with suppress(SolverError):
                return judge(problem, Plan(schedule))
        raise


def _solve(at_rest: Verdict, start: Schedule | None, alternatives: bool, thorough: bool) -> Verdict:
    problem = at_rest.run.problem
    for refinement in (1.0,) if problem.clock.step else (1.0, 4.0):
        seen = presolve(at_rest, start is None, refinement)
        if seen is None:
            return judge(problem, Plan(_forced(problem), "proven", prices=_no_prices(at_rest)))
        if not seen.ranked:
            hint = "Check that the objective and limits divide by nothing that can be zero."
            raise SolverError("the objective or a limit is not a finite number under any simple plan", hint)
        seen, verdict = _searched(seen, start, alternatives, thorough)
        verdict = _or_rest(seen, at_rest, _or_simple(seen, start, verdict))
        if verdict and verdict.cost < np.inf:
            return verdict
        if progress.seconds_left() < 0:
            raise SolverError("the time ran out before a plan was found that holds", "Allow more time.")
    hint = "Nothing is known of whether a plan exists. Try a longer `every`, or smooth any jumps in the rates."
    raise SolverError("the solver did not converge", hint)


def _forced(problem: Problem) -> Schedule:
    """Rest, except where a control's range is a single value."""
    courses = []
    for control in problem.controls:
        rest, single = control.rest, (control.high == control.low)[:, None] & (control.policy.decisions != "none")
        only = Schedule(rest.times, np.where(single, control.low[:, None], rest.values))
        courses.append(rest.overlaid(only, control.start, control.end))
    return Schedule.stack(courses)


def _searched(
    seen: Presolve, start: Schedule | None, alternatives: bool, thorough: bool
) -> tuple[Presolve, Verdict | None]:
    """An engine's "infeasible" is no evidence, so whether any plan holds is decided by minimizing the breach."""
    hopeful = start is not None or is_large(seen.fine.runner) or seen.coarse.breach(seen.ranked[0]) == 0
    if not hopeful:
        seen, hopeful = with_least_excess(seen)
    verdict = best_near(seen, start) if start else best_of_all(seen, alternatives) if hopeful else None
    if verdict or progress.seconds_left() < 0:
        return seen, verdict
    least = least_breaching(seen, start, thorough)
    if least and least.holds:
        return seen, best_near(seen, least.plan.schedule) or unsure(least)
    return seen, least or (None if hopeful else best_of_all(seen, alternatives))


def _or_simple(seen: Presolve, start: Schedule | None, verdict: Verdict | None) -> Verdict | None:
    """The answer is never worse than a plan that was on hand. One that beats an optimum lies in a better valley."""
    for simple in list(_on_hand(seen, start, verdict)):
        if _clearly_beats(simple, verdict) if verdict else simple.holds:
            refined = best_near(seen, simple.plan.schedule) if simple.holds and progress.seconds_left() > 0 else None
            verdict = refined if refined and not _clearly_beats(simple, refined) else unsure(simple)
    return verdict


def _on_hand(seen: Presolve, start: Schedule | None, rival: Verdict | None) -> Iterator[Verdict]:
    level, best = seen.fine, seen.ranked[0]
    promising = not (rival and rival.holds) or (seen.coarse.breach(best) == 0 and best.cost < rival.cost)
    for schedule in filter(None, [start, seen.coarse.grid.schedule(best.decisions) if promising else None]):
        with suppress(SolverError):
            yield judge(level.grid.problem, Plan(level.grid.schedule(level.decisions(schedule)), "heuristic"))


def _or_rest(seen: Presolve, at_rest: Verdict, verdict: Verdict | None) -> Verdict | None:
    """Doing nothing wins a tie, where the controls' ranges allow it."""
    grid, rest = seen.fine.grid, at_rest.plan.schedule
    allowed = np.array_equal(grid.controls(grid.tidy(grid.rest)), rest.at(grid.starts))
    if not (allowed and at_rest.holds) or (verdict and at_rest.cost > verdict.cost + 1e-9 * seen.spread):
        return verdict
    if verdict is None or verdict.plan.optimality != "local":
        return unsure(at_rest)
    return replace(at_rest, plan=Plan(rest, "local", prices=_no_prices(at_rest)))


def _clearly_beats(plan: Verdict, other: Verdict) -> bool:
    """By more than smoothing may have given up."""
    return plan.beats(other) and (not other.holds or plan.cost < other.cost - 1.1e-3 * abs(other.cost))


def _no_prices(verdict: Verdict) -> dict[str, float]:
    return {name: 0.0 for check in verdict.checks for name in check.limit.names} if verdict.holds else {}
