"""Improves a free plan against the risk itself, where a few futures cannot stand for all.

With several parameters, which draws are best given up depends on the plan, and guards settle that too early: on an
SIR model with two uncertain rates, their plan costs 8% more than the polished one.
"""

from dataclasses import replace

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.optimize.chance.knots import Knots
from epiplan.optimize.chance.mean_field import MeanField
from epiplan.optimize.chance.options import OPTIONS
from epiplan.optimize.chance.slsqp import Descent
from epiplan.optimize.chance.smoothed_quantile import SmoothedQuantile
from epiplan.optimize.chance.training import Proposal, TrainingSet, best_of
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.terms import Terms


def polished(training: TrainingSet, steady: MeanField, start: Proposal, quick: bool = False) -> Proposal | None:
    """The better of `start` and its polished form; None if no control is free, or the model is too large for this."""
    problem, schedule, count = steady.problem, start.plan.schedule, len(training.draws)
    if all(control.policy.decisions != "continuous" for control in problem.controls):
        return None
    settled = {c.name: schedule.rows(c.rows) for c in problem.controls if c.policy.decisions == "discrete"}
    grid = Grid(Terms(problem.fixing(settled)), steady.ensemble.stepping)
    most = max(OPTIONS.knots, OPTIONS.knots_a_control * len(np.unique(grid.row)))
    shares, runs = (np.maximum(training.aim, 0) + 0.5) / count, OPTIONS.step_work / steady.ensemble.work
    if not grid.count or not shares.size or runs < OPTIONS.least_pool + min(most, grid.count) * OPTIONS.edge_draws:
        return None
    pool = int(min(max(OPTIONS.pool, OPTIONS.in_the_tail / shares.min()), count, runs / 2))
    quantile = SmoothedQuantile(steady.ensemble, grid, steady.p[:, :pool], shares, steady.trial(schedule, start.trial))
    decisions, proposals = grid.decisions(schedule), [start]
    for number in range(len(OPTIONS.descent_steps) + OPTIONS.trims):
        if progress.seconds_left() < 0:
            break
        progress.report(f"Polishing the plan, round {number + 1}")
        trial, trims = proposals[-1].trial, number - len(OPTIONS.descent_steps)
        edges = np.nan_to_num(trial.relative_edge(training.aim), posinf=1.0)
        if trims < 0:
            knots = Knots(grid, decisions, most)
            decisions = Descent(quantile, knots, decisions, edges).descend(
                OPTIONS.descent_steps[number] // (2 if quick else 1)
            )
        else:
            # A limit that goes on failing is pushed further each time.
            edges *= np.where(trial.failing, 1 + 0.4 * trims, 1.0)
            decisions = Descent(quantile, knots, decisions, edges).trim()
        schedule = grid.schedule(decisions := grid.tidy(decisions))
        trial = training.trial(schedule)
        proposals.append(Proposal(replace(start.plan, schedule=schedule), schedule, trial))
        stuck = trial.far_off or (trims >= 0 and trial.standing == proposals[-2].trial.standing)
        if stuck or (number and trial.holds and (trims > 0 or training.spent(trial).any())):
            break
    best = best_of(proposals)
    if quick or best is start or not best.trial.holds or not problem.objective:
        return best
    decisions, edges = grid.decisions(best.plan.schedule), best.trial.relative_edge(training.aim)
    pressures = Descent(quantile, knots, decisions, edges).pressures()
    return replace(
        best, plan=replace(best.plan, prices=_prices(problem, pressures / best.trial.sizes_at(training.aim)))
    )


def _prices(problem: Problem, pressures: Array) -> dict[str, float]:
    entries = [(name, limit.sign) for limit in problem.limits for name in limit.names]
    pairs = zip(entries, pressures.tolist(), strict=True)
    return {name: -sign * problem.sense * pressure + 0.0 for (name, sign), pressure in pairs if np.isfinite(pressure)}
