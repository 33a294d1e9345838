"""Plans that hold in all but an accepted share of futures.

A schedule that all futures share is found by `hedging`, which hands a few futures at a time to the usual solvers.
Rules react in each future by itself, so `racing` searches among them by simulation.
"""

from epiplan.model.problem import Plan, Problem
from epiplan.optimize.chance.hedging import Hedger
from epiplan.optimize.chance.racing import idlest, race
from epiplan.optimize.chance.rehearsal import Proposal, Rehearsal, best_of
from epiplan.optimize.search.space import discrete_laws

__all__ = ["Proposal", "Rehearsal", "solve_under_risk"]


def solve_under_risk(rehearsal: Rehearsal, problem: Problem, thorough: bool = True) -> Proposal:
    """The plan with the best mean objective that holds in the planner's draws, else the one with the least risk.

    `problem` is the rehearsal's, or that problem with other controls. Unless `thorough`, a plan that does not hold
    may not have the least risk.
    """
    laws = discrete_laws(problem)
    free = [control for control in problem.controls if control.policy.decisions == "continuous"]
    if not laws and not free:
        return Proposal(Plan(problem.rest, "proven"), problem.rest, rehearsal.trial(problem.rest))
    if not any(law.signal for law in laws):
        hedged = Hedger(rehearsal, problem).best(thorough)
        doubtful = laws and not free and hedged.plan.optimality == "heuristic"
        return best_of([hedged, race(rehearsal, problem)[1]]) if doubtful else hedged
    rules, raced = race(rehearsal, problem)
    if not free:
        return raced
    # Rules and free controls take turns. The rules start out doing all that they can, and again as little as they may.
    starts = {each.genome.tobytes(): each for each in (rules, idlest(rehearsal, problem))}
    hedged = best_of(Hedger(rehearsal, problem, each).best(thorough) for each in starts.values())
    courses = {control.name: hedged.plan.schedule.rows(control.rows) for control in free}
    return best_of([raced, hedged, race(rehearsal, problem.fixing(courses))[1]]).claiming("heuristic")
