"""The problem on one grid, with its engines built when they are first needed."""

from dataclasses import replace
from functools import cache

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.model.ranking import Standing
from epiplan.model.schedule import Schedule
from epiplan.optimize.nlp.defect_correction import resolve
from epiplan.optimize.nlp.engine import COST_A_STAGE, Engine, Nearness, Point, Subproblem, slp_engine
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.multiple_shooting import MultipleShooting
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.rollout import Rollout, RolloutRunner
from epiplan.optimize.nlp.scales import Scales
from epiplan.optimize.nlp.stage import Setting


def is_large(runner: RolloutRunner) -> bool:
    return len(runner.terms.live) > OPTIONS.shooting_states


def _suits_shooting(runner: RolloutRunner) -> bool:
    """Second derivatives pay unless there are few decisions to spend them on, and many or stiff stages."""
    if is_large(runner):
        return False
    grid, function = runner.grid, runner.stage.function
    work = grid.size * function.n_instructions() * (function.size1_in(0) + function.size1_in(1))
    # Several controls with long periods go to SLP, however many decisions they add up to: there MUMPS can stall.
    if grid.count > grid.size / 2 or np.bincount(grid.row).max() > OPTIONS.many_decisions:
        return work < OPTIONS.most_stage_operations * grid.size or grid.count > OPTIONS.many_decisions
    return work < OPTIONS.most_hessian_operations and (grid.size < OPTIONS.many_stages or grid.count > grid.size / 8)


class Discretization:
    """The problem on one time grid, coarse or fine, with its NLP solvers."""

    def __init__(self, runner: RolloutRunner, scales: Scales, setting: Setting) -> None:
        self.runner, self.scales, self.grid = runner, scales, runner.grid
        self.setting = replace(setting, base=self.grid.base)
        self.sharp = replace(self.setting, width=OPTIONS.last_width)
        self._ipopt_failed = self._converged_once = False
        self.engine = cache(self._engine)

    def _engine(self, elastic: bool = False) -> Engine:
        formulation = Formulation(self.runner, self.scales, elastic)
        return MultipleShooting(formulation) if _suits_shooting(self.runner) else slp_engine(formulation)

    def rollout(self, decisions: Array) -> Rollout:
        return self.runner(decisions, self.sharp)

    def decisions(self, schedule: Schedule) -> Array:
        return self.grid.tidy(self.grid.decisions(schedule))

    def breach(self, rollout: Rollout) -> float:
        return self.scales.breach(rollout)

    def standing(self, rollout: Rollout) -> Standing:
        return Standing(round(self.breach(rollout), 6), 0.0, float(np.nan_to_num(rollout.cost, nan=np.inf)))

    def start(self, engine: Engine, decisions: Array) -> Point:
        return Point(engine.formulation.variables_at(self.runner(decisions, self.setting), self.setting))

    def weight(self, size: float) -> float:
        """What scales a quantity of this size to suit the engines."""
        return COST_A_STAGE * self.grid.size / size

    def aim(self, engine: Engine, cost_size: float) -> Subproblem:
        """The least cost. Where there is no objective, the least departure from rest."""
        aim = Subproblem.of(engine.formulation, self.weight(cost_size))
        return aim if self.runner.terms.problem.cost.reads - {"p"} else self.regularized(aim, 1.0)

    def regularized(self, aim: Subproblem, strength: float) -> Subproblem:
        """`aim` plus a pull towards rest, which favours even plans, and settles what the objective leaves open."""
        return aim.regularized(self.grid, self.grid.rest, strength)

    def sharpen(self, engine: Engine, point: Point, aim: Subproblem) -> tuple[Point, Setting]:
        """Follows an optimum as the rounding of kinks narrows."""
        setting = self.setting
        while self.runner.stage.kinked and setting.width > 1.1 * OPTIONS.last_width:
            narrower = replace(setting, width=setting.width / 10)
            moved = resolve(engine, point, aim, narrower, "near")
            if not moved.converged:
                break
            point, setting = moved, narrower
        return point, setting

    def descend(self, engine: Engine, decisions: Array, aim: Subproblem, nearness: Nearness) -> Point:
        """A local optimum.

        Far from one, IPOPT can lose its way among states that span many decades. Linear programming, whose every
        step is a true run, does not; once it has been needed, it takes all the far starts. It also goes first where
        there is a cost to beat, since it soon sees that a start is infeasible or no better, and IPOPT does not.
        """
        start, shooting = self.start(engine, decisions), isinstance(engine, MultipleShooting)
        on_trial = shooting and np.isfinite(aim.to_beat) and self.grid.count <= OPTIONS.many_decisions
        if not (on_trial or (self._ipopt_failed and nearness == "far")):
            point = engine.solve(start, aim, self.setting, nearness)
            self._converged_once |= point.converged
            # With many decisions, linear steps are too slow to be spent on one more start.
            if nearness == "far" and self._converged_once and self.grid.count > OPTIONS.many_decisions:
                return point
            if point.converged or not shooting or progress.seconds_left() < 0:
                return point
            self._ipopt_failed = True
        point = slp_engine(engine.formulation).solve(start, aim, self.setting, nearness)
        if not point.converged or nearness == "far":
            return point
        polished = engine.solve(Point(point.z), aim, self.setting, "near")
        return min(polished, point, key=lambda each: self._value(each, aim)) if polished.converged else point

    def _value(self, point: Point, aim: Subproblem) -> float:
        cost = self.runner(point.z[: self.grid.count], self.setting).cost
        return aim.weight * cost + float((aim.linear + aim.quadratic * point.z) @ point.z)
