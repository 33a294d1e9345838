"""The plan that breaks the limits least: least excess, then least overrun, then least cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE
from epiplan.model.schedule import Schedule
from epiplan.optimize.nlp.defect_correction import Settled, excesses, settle
from epiplan.optimize.nlp.discretization import Discretization
from epiplan.optimize.nlp.engine import Nearness, Point, Subproblem, slp_engine
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.multiple_shooting import MultipleShooting
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.presolve import Presolve
from epiplan.optimize.nlp.stage import Setting
from epiplan.optimize.nlp.starts import choose_starts
from epiplan.verify.judge import Verdict


def with_least_excess(presolve: Presolve) -> tuple[Presolve, bool]:
    """The presolve, led by the plan of least excess on the coarse grid, and whether that plan holds there."""
    level, found = presolve.coarse, list[tuple[float, Array]]()
    for plan in [presolve.ranked[0].decisions, *choose_starts(level, presolve.rollouts, 4)]:
        point, excess = _least_excess(level, plan, "far" if found else "near", 1e-3)
        found += [(excess, point.z[: level.grid.count])] if point.converged else []
        if (point.converged and excess < TOLERANCE) or progress.seconds_left() < 0:
            break
    if not found:
        return presolve, False
    excess, decisions = min(found, key=lambda pair: pair[0])
    return presolve.led_by(level.rollout(decisions)), excess < TOLERANCE


def least_breaching(presolve: Presolve, start: Schedule | None, thorough: bool) -> Verdict | None:
    """None if the search fails, which says nothing of whether a plan exists."""
    progress.report("looking for the least breach")
    level, start = presolve.fine, start or presolve.coarse.grid.schedule(presolve.ranked[0].decisions)
    point, _ = _least_excess(level, level.decisions(start), "near", 1e-6)
    settled = _least_breach(level, point, presolve.size(presolve.typical_cost), thorough) if point.converged else None
    if settled is None:
        return None
    believed_to_hold = settled.point.z[level.engine(elastic=True).formulation.excess].max(initial=0.0) < TOLERANCE
    if believed_to_hold and not settled.verdict.holds:
        return None
    return replace(settled.verdict, plan=replace(settled.verdict.plan, optimality="local"))


def excess_aim(level: Discretization, weights: Array | float = 1.0) -> Subproblem:
    form = level.engine(elastic=True).formulation
    linear = _keeping_ceilings_down(form)
    linear[form.excess] = level.weight(1.0) * weights
    return replace(Subproblem.of(form, 0.0), linear=linear)


def _least_excess(level: Discretization, decisions: Array, nearness: Nearness, evenness: float) -> tuple[Point, float]:
    """A local optimum, and its sum of excesses on the solver's grid. Without `evenness`, most plans would tie."""
    engine = level.engine(elastic=True)
    point = level.descend(engine, decisions, level.regularized(excess_aim(level), evenness), nearness)
    return point, float(point.z[engine.formulation.excess].sum())


def _least_breach(level: Discretization, point: Point, cost_size: float, thorough: bool) -> Settled | None:
    """Finishes from an optimum of `_least_excess`. Unless `thorough`, only the excess is minimized."""
    engine = level.engine(elastic=True)
    form, aim = engine.formulation, excess_aim(level)
    point, setting = level.sharpen(engine, point, aim)
    best = settle(engine, point, aim, setting)
    if best is None or best.verdict.holds:
        return best
    for _ in range(3 if len(form.excess) > 1 else 0):
        aim = replace(best.aim, linear=excess_aim(level, _slopes(level, best)).linear)
        again = _settled(level, best.point, aim, setting)
        if again is None or again.verdict.breach > best.verdict.breach - 1e-5:
            break
        best = again
    if not thorough:
        return best

    found = best

    def solve(start: Point, aim: Subproblem) -> tuple[Point, Subproblem]:
        nonlocal found
        found = _better(found, _settled(level, start, aim, setting))
        return found.point, found.aim

    weights = (level.scales.limits / np.maximum(excesses(form, best.verdict)[1], 1e-300))[form.overrun_entry]
    most = _capped(best.point.z[form.excess])
    least_overrun_then_cost(level, best.point, best.aim, most, cost_size, solve, weights)
    return found


def least_overrun_then_cost(
    level: Discretization,
    point: Point,
    aim: Subproblem,
    most_excess: Array,
    cost_size: float,
    solve: Callable[[Point, Subproblem], tuple[Point, Subproblem] | None],
    weights: Array | None = None,
) -> Point:
    """Lexicographic optimization: from a point of least excess, the least overrun, and within that the least cost.

    `solve` gives the next point with the aim as it has corrected it, or None if it fails. With `weights` for the
    limits' true sizes, the overrun is measured as the verifier does, which takes a second round.
    """
    engine = level.engine(elastic=True)
    form = engine.formulation
    high, linear = form.high.copy(), _keeping_ceilings_down(form)
    high[form.excess], of_totals = most_excess, form.excess[form.terms.limit_paths :]
    lengths = level.grid.lengths[form.overrun_stage] / level.grid.lengths.sum()
    linear[of_totals] = level.weight(1.0)
    for _ in range(1 if weights is None else 2):
        slopes = 1.0 if weights is None else weights * np.cosh(point.z[form.overrun])
        linear[form.overrun] = level.weight(0.1) * lengths * slopes
        if not (solved := solve(point, replace(aim, linear=linear.copy(), high=high))):
            return point
        point, aim = solved
    high = high.copy()
    high[form.overrun] = np.minimum(_capped(point.z[form.overrun]), most_excess[form.overrun_entry]) + OPTIONS.room
    high[of_totals] = np.minimum(_capped(point.z[of_totals]), high[of_totals])
    solved = solve(point, replace(level.aim(engine, cost_size), row_high=aim.row_high, high=high))
    return solved[0] if solved else point


def _keeping_ceilings_down(form: Formulation) -> Array:
    """Without the cost, nothing would stop the variables that stand for peaks from drifting to infinity."""
    linear = np.zeros(len(form.low))
    linear[form.ceilings] = 1e-3
    return linear


def _capped(values: Array) -> Array:
    return np.where(values > TOLERANCE, values + OPTIONS.room, 0.2 * TOLERANCE)


def _slopes(level: Discretization, settled: Settled) -> Array:
    """How fast each limit's excess over its size grows with its variable. The size may grow with the excess."""
    form, scales = level.engine(elastic=True).formulation, level.scales.limits
    excess, size = excesses(form, settled.verdict)
    excess, size = np.maximum(excess, 0), np.maximum(size, 1e-300)
    growth = np.clip((size - scales) / np.maximum(excess, 1e-300), 0, 1) * (excess > 0)
    stretch = np.where(np.arange(len(scales)) < form.terms.limit_paths, np.hypot(scales, excess), scales)
    slopes = stretch * np.maximum(size - growth * excess, 1e-6 * size) / size**2
    return slopes / slopes.max()


def _settled(level: Discretization, point: Point, aim: Subproblem, setting: Setting) -> Settled | None:
    engine = level.engine(elastic=True)
    moved = engine.solve(Point(point.z), aim, setting, "near")
    if not moved.converged and isinstance(engine, MultipleShooting):
        moved = slp_engine(engine.formulation).solve(point, aim, setting, "near")
    return settle(engine, moved, aim, setting) if moved.converged else None


def _better(old: Settled, new: Settled | None) -> Settled:
    return new if new and new.verdict.beats(old.verdict) else old
