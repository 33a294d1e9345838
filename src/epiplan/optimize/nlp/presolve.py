"""A first look at a problem: its grids, a few dozen simple plans, and the sizes that those reveal."""

from dataclasses import dataclass, replace

import numpy as np

from epiplan.optimize.nlp import starts
from epiplan.optimize.nlp.discretization import Discretization, is_large
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.rollout import Rollout, RolloutRunner
from epiplan.optimize.nlp.scales import learn_scales, without_blowups
from epiplan.optimize.nlp.stage import Setting, Stage
from epiplan.optimize.nlp.steering import steered
from epiplan.optimize.nlp.terms import Terms
from epiplan.simulation.stepping import Stepping, choose_stepping, choose_steppings
from epiplan.verify.judge import Verdict


@dataclass(frozen=True)
class Presolve:
    """`rollouts` are on the coarse level, and begin with rest and full strength. `ranked` has the best first."""

    fine: Discretization
    coarse: Discretization
    rollouts: list[Rollout]
    ranked: list[Rollout]
    steering: Rollout | None
    spread: float
    typical_cost: float

    def size(self, cost: float) -> float:
        """The size of the changes that matter in a cost near `cost`."""
        size = max(min(abs(cost), self.spread), 1e-6 * self.spread) if cost else 0.1 * self.spread
        return size or abs(cost) or 1.0

    def led_by(self, rollout: Rollout) -> "Presolve":
        return replace(self, rollouts=[*self.rollouts, rollout], ranked=[rollout, *self.ranked])


def _fine_grid(terms: Terms, refinement: float) -> tuple[Grid, Stepping, Stepping]:
    """The grid with every decision, its stepping, and a rougher one."""
    rough, stepping = choose_steppings(terms.problem, (OPTIONS.coarse_accuracy, OPTIONS.accuracy))
    if not terms.problem.clock.step:
        stepping = replace(stepping, longest=stepping.longest / refinement)
    return Grid(terms, stepping), stepping, rough


def presolve(at_rest: Verdict, widely: bool, refinement: float = 1.0) -> Presolve | None:
    """None if nothing is left to decide. Unless `widely`, there is no coarse level, and only constant plans are run."""
    problem = at_rest.run.problem
    terms, model = Terms(problem), problem.model
    grid, stepping, rough = _fine_grid(terms, refinement)
    if not grid.count:
        return None
    exact = RolloutRunner(Stage(terms, stepping.method), grid)
    cheaply = widely and not is_large(exact)
    quick = _coarsened(exact, stepping, rough) if cheaply else exact
    state = at_rest.run.states_at(np.array([problem.clock.today]))[:, 0]
    setting = Setting(state, model.nominal, quick.grid.base, model.held)
    plans = [*starts.constant_plans(quick.grid), *(starts.varied_plans(quick.grid) if cheaply else ())]
    rollouts = [quick(plan, replace(setting, width=1e-4)) for plan in plans]
    scales = learn_scales(quick, rollouts, setting)
    fine = Discretization(exact, scales, setting)
    coarse = fine if quick is exact else Discretization(quick, scales, setting)

    rollouts += filter(None, [starts.early_release(coarse) if cheaply else None])
    ranked = starts.ranked(coarse, rollouts)
    steering = steered(coarse, rollouts[0], ranked[0]) if widely and ranked else None
    if steering:
        rollouts.append(steering)
        ranked = starts.ranked(coarse, rollouts)
    costs = sorted(each.cost for each in without_blowups(rollouts) if np.isfinite(coarse.breach(each))) or [0.0]
    # The dearest few may be far out, and a spread far below the cost is rounding.
    spread = max(costs[9 * len(costs) // 10] - costs[0], 1e-6 * abs(costs[0]))
    typical = ranked[0].cost if ranked and coarse.breach(ranked[0]) == 0 else costs[len(costs) // 2]
    return Presolve(fine, coarse, rollouts, ranked, steering, spread, typical)


def _coarsened(fine: RolloutRunner, stepping: Stepping, rough: Stepping) -> RolloutRunner:
    problem, stage = fine.terms.problem, fine.stage
    if problem.clock.step and fine.grid.size > 6 * OPTIONS.coarse_periods:
        # Many short steps are close to differential equations, which can take long ones.
        smooth = choose_stepping(replace(problem, clock=replace(problem.clock, step=None)), OPTIONS.accuracy)
        if smooth.longest > 4 * problem.clock.step:
            stepping, stage = smooth, Stage(fine.terms, smooth.method)
    elif rough.method is stepping.method:
        stepping = rough
    grid = Grid(fine.terms, stepping, max(OPTIONS.coarse_periods, 0.5 * problem.end / stepping.longest))
    return RolloutRunner(stage, grid) if grid.size < 0.6 * fine.grid.size else fine
