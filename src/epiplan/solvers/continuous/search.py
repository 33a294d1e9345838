"""The search for the best free plan: several starts on a coarse grid, then the best of them on the real one."""

from dataclasses import replace

import numpy as np

from epiplan.core import progress
from epiplan.core.problem import Plan
from epiplan.core.schedule import Schedule
from epiplan.errors import SolverError
from epiplan.expr.graph import Array
from epiplan.numerics.stepping import choose_stepping, choose_steppings
from epiplan.solvers.continuous import starts
from epiplan.solvers.continuous.breach import least_breach, least_excess
from epiplan.solvers.continuous.calming import calmed
from epiplan.solvers.continuous.engine import MANY_DECISIONS, Aim, Nearness, Point
from epiplan.solvers.continuous.grid import Grid
from epiplan.solvers.continuous.level import Level, is_large
from epiplan.solvers.continuous.scales import learn_scales
from epiplan.solvers.continuous.settling import Settled, prices, settle
from epiplan.solvers.continuous.sketch import Sketch, Sketcher
from epiplan.solvers.continuous.stage import Setting, Stage
from epiplan.solvers.continuous.steering import steered
from epiplan.solvers.continuous.terms import Terms
from epiplan.verify.judge import Verdict, judge

_ACCURACY = 3e-4  # of the solver's own steps; settling removes what is left
_COARSE_ACCURACY = 3e-3
_COARSE_PERIODS = 50
_LEAST_STARTS, _MOST_STARTS = 3, 7
_EVENNESS, _LAST_EVENNESS = 0.1, 1e-4
_LONG_RUN = 4000  # stages
_OTHER_KIND = 0.25
_MOST_ALTERNATIVES = 2


class Search:
    def __init__(self, at_rest: Verdict, refinement: float = 1.0, to_beat: float = np.inf) -> None:
        """Optima that cost more than `to_beat` are not worth verifying."""
        self._to_beat = to_beat
        problem = at_rest.run.problem
        self.problem, self.terms, self.at_rest = problem, Terms(problem), at_rest
        self.rough, stepping = choose_steppings(problem, (_COARSE_ACCURACY, _ACCURACY))
        self.stepping = stepping if problem.clock.step else replace(stepping, longest=stepping.longest / refinement)
        self.grid = Grid(self.terms, self.stepping)

    def prepare(self, quick_look: bool) -> None:
        """Builds both levels, and learns the scales from simple plans."""
        model, terms = self.problem.model, self.terms
        fine = Sketcher(Stage(terms, self.stepping.method), self.grid)
        coarse = self._coarse(fine) if quick_look and not is_large(fine) else fine
        state = self.at_rest.run.states_at(np.array([self.problem.clock.today]))[:, 0]
        setting = Setting(state, model.nominal, coarse.grid.base, model.held)
        plans = starts.constant_plans(coarse.grid)
        plans += starts.varied_plans(coarse.grid) if quick_look and not is_large(fine) else []
        self.sketches = [coarse(plan, replace(setting, width=1e-4)) for plan in plans]
        scales = learn_scales(coarse, self.sketches, setting)
        self.fine = Level(fine, scales, setting)
        self.coarse = self.fine if coarse is fine else Level(coarse, scales, setting)
        if quick_look and not is_large(fine) and (released := starts.early_release(self.coarse)):
            self.sketches.append(released)
        self.ranked = starts.ranked(self.coarse, self.sketches)
        self.steering = steered(self.coarse, self.sketches[0], self.ranked[0]) if quick_look and self.ranked else None
        if self.steering:
            self.sketches.append(self.steering)
            self.ranked = starts.ranked(self.coarse, self.sketches)
        costs = [sketch.cost for sketch in self.ranked] or [0.0]
        # The dearest few may have blown up.
        self.spread = max(
            sorted(costs)[9 * len(costs) // 10] - min(costs), 1e-6 * abs(costs[0])
        )  # any less is rounding
        self.typical_cost = (
            costs[0] if self.ranked and self.coarse.breach(self.ranked[0]) == 0 else sorted(costs)[len(costs) // 2]
        )
        self.cost_size = self._size(self.typical_cost)

    def _coarse(self, fine: Sketcher) -> Sketcher:
        problem, stepping, stage = self.problem, self.stepping, fine.stage
        if problem.clock.step and fine.grid.size > 6 * _COARSE_PERIODS:
            # Many short steps are close to differential equations, which can take long ones.
            smooth = choose_stepping(replace(problem, clock=replace(problem.clock, step=None)), _ACCURACY)
            if smooth.longest > 4 * problem.clock.step:
                stepping, stage = smooth, Stage(self.terms, smooth.method)
        elif self.rough.method is stepping.method and not problem.clock.step:
            stepping = self.rough
        grid = Grid(self.terms, stepping, max(_COARSE_PERIODS, 0.5 * problem.end / stepping.longest))
        return Sketcher(stage, grid) if grid.size < 0.6 * fine.grid.size else fine

    def _size(self, cost: float) -> float:
        """The size of changes in the cost that matter."""
        size = max(min(abs(cost), self.spread), 1e-6 * self.spread) if cost else 0.1 * self.spread
        return size or abs(cost) or 1.0

    def _descend(
        self, level: Level, decisions: Array, expected: float, evenness: float, nearness: Nearness
    ) -> tuple[Point, Aim]:
        """Costs may span decades, so the search is repeated if it ends far below the size that it was scaled for."""
        engine = level.engine()
        size = max(self._size(expected), 0.2 * abs(level.sketch(decisions).cost - expected))
        for _ in range(3):
            aim = level.pulled(level.aim(engine, size), evenness)
            point = level.descend(engine, decisions, aim, nearness)
            decisions = point.z[: level.grid.count]
            reached = self._size(level.sketch(level.grid.tidy(decisions)).cost)
            if not point.converged or reached > size / 8 or progress.seconds_left() < 0:
                break
            size = reached
        return point, aim

    def optima(self) -> list[Sketch]:
        """Local optima on the coarse grid, best first. The search goes on until the best has been reached twice."""
        level, plans = self.coarse, starts.choose_starts(self.coarse, self.sketches, _MOST_STARTS)
        if self.steering and np.isfinite(level.breach(self.steering)):
            # It is of the kind that rest leads to, and much nearer.
            first = self.steering.decisions
            plans = [first, *(plan for plan in plans[1:] if plan is not first)]
            plans.insert(2, self.sketches[0].decisions)
        found: list[Sketch] = []
        for tried in range(1, _MOST_STARTS + 1):
            other = starts.contrary(level, self.sketches, found) if tried == _LEAST_STARTS else None
            if other is None and not plans:
                break
            progress.report(f"searching from start {tried}")
            decisions = plans.pop(0) if other is None else other
            point, _ = self._descend(level, decisions, self.typical_cost, _EVENNESS, "far")
            found += [level.sketch(point.z[: level.grid.count])] if point.converged else []
            found.sort(key=lambda sketch: sketch.cost)
            twice = len(found) > 1 and found[1].cost - found[0].cost <= 1e-3 * self._size(found[0].cost)
            failing = tried - len(found) >= 2 and level.grid.count > MANY_DECISIONS
            dear = bool(found) and (failing or level.grid.size > _LONG_RUN)
            if (twice and tried >= _LEAST_STARTS) or dear or progress.seconds_left() < 0:
                break
        return found

    def refined(self, level: Level, schedule: Schedule, cost: float, nearness: Nearness = "near") -> Settled | None:
        """The verified local optimum near a plan."""
        progress.report("refining the plan")
        engine = level.engine()
        point, aim = self._descend(level, level.decisions(schedule), cost, _LAST_EVENNESS, nearness)
        if not point.converged or level.sketch(point.z[: level.grid.count]).cost > self._to_beat:
            return None
        point, setting = level.sharpen(engine, point, aim)
        progress.report("verifying the plan")
        settled = settle(engine, point, aim, setting)
        if settled is None or not settled.verdict.holds:
            return settled
        priced = prices(engine.formulation, settled)
        settled = calmed(engine, settled, setting) if progress.seconds_left() > 0 else settled
        verdict = replace(settled.verdict, plan=replace(settled.verdict.plan, prices=priced, optimality="local"))
        return replace(settled, verdict=verdict)

    def best(self, start: Schedule | None, alternatives: bool) -> Verdict | None:
        """The best local optimum that holds."""
        coarse = self.coarse
        if start is not None:
            settled = self.refined(self.fine, start, coarse.sketch(coarse.decisions(start)).cost)
            return settled.verdict if settled and settled.verdict.holds else None
        if is_large(self.fine.sketcher):
            return self._best_of_large()
        kinds = self._kinds(self.optima())
        held: list[Verdict] = []
        for optimum in kinds:
            # Coarse costs are a little off, so a close second is refined too.
            rival = not held or optimum.cost < kinds[0].cost + 0.05 * self._size(kinds[0].cost)
            if held and (
                progress.seconds_left() < 0 or not (rival or (alternatives and len(held) <= _MOST_ALTERNATIVES))
            ):
                break
            strides = np.isfinite(self.grid.stride).any()
            level = self.fine if rival or strides else coarse
            settled = self.refined(level, coarse.grid.schedule(optimum.decisions), optimum.cost)
            held += [settled.verdict] if settled and settled.verdict.holds else []
        return self._with_alternatives(sorted(held, key=lambda verdict: verdict.cost)) if held else None

    def _best_of_large(self) -> Verdict | None:
        """Starts are dear here: a second is tried only where a limit on the states can make plans differ in kind."""
        sketches = [self.ranked[0]]
        if np.isfinite(self.terms.path_moved_from).any():
            sketches.append(
                max(self.sketches[:2], key=lambda other: np.abs(other.decisions - sketches[0].decisions).sum())
            )
        held: list[Verdict] = []
        for sketch in sketches:
            if not held or progress.seconds_left() > 0:
                settled = self.refined(self.fine, self.grid.schedule(sketch.decisions), self.typical_cost, "far")
                held += [settled.verdict] if settled and settled.verdict.holds else []
        return self._with_alternatives(sorted(held, key=lambda verdict: verdict.cost)) if held else None

    def hopeful(self) -> bool:
        """Whether a plan is known that holds on the coarse grid. If no simple one does, the least breach is sought."""
        if self.coarse.breach(self.ranked[0]) == 0 or is_large(self.fine.sketcher):
            return True
        found: list[tuple[float, Array]] = []
        for plan in [self.ranked[0].decisions, *starts.choose_starts(self.coarse, self.sketches, 4)]:
            point, excess = least_excess(self.coarse, plan, "far" if found else "near")
            found += [(excess, point.z[: self.coarse.grid.count])] if point.converged else []
            if (point.converged and excess < 1e-6) or progress.seconds_left() < 0:
                break
        if not found:
            return False
        excess, decisions = min(found, key=lambda pair: pair[0])
        sketch = self.coarse.sketch(decisions)
        self.sketches.append(sketch)
        self.ranked.insert(0, sketch)
        return excess < 1e-6

    def _kinds(self, optima: list[Sketch]) -> list[Sketch]:
        kinds: list[Sketch] = []
        for optimum in optima:
            if all(self._differ(self.coarse.grid, optimum.decisions, optimum.cost, k.decisions, k.cost) for k in kinds):
                kinds.append(optimum)
        return kinds

    def _differ(self, grid: Grid, plan: Array, cost: float, other: Array, other_cost: float) -> bool:
        apart = abs(cost - other_cost) > 2e-3 * self._size(min(cost, other_cost))
        return apart and starts.distance(grid, plan, other) > _OTHER_KIND

    def _with_alternatives(self, held: list[Verdict]) -> Verdict:
        best, grid = held[0], self.grid
        own = grid.decisions(best.plan.schedule)
        others = [
            v.plan for v in held[1:] if self._differ(grid, grid.decisions(v.plan.schedule), v.cost, own, best.cost)
        ]
        return replace(best, plan=replace(best.plan, alternatives=tuple(others)))

    def least_breaching(self, start: Schedule | None, thorough: bool) -> Verdict | None:
        """Decides whether any plan holds by minimizing the breach: an engine's "infeasible" is no evidence."""
        progress.report("looking for the least breach")
        fine, start = self.fine, start or self.coarse.grid.schedule(self.ranked[0].decisions)
        point, _ = least_excess(fine, fine.decisions(start), "near")
        settled = least_breach(fine, point, self.cost_size, thorough) if point.converged else None
        if settled is None:
            return None
        believed_to_hold = settled.point.z[fine.engine(elastic=True).formulation.excess].max(initial=0.0) < 1e-6
        if believed_to_hold and not settled.verdict.holds:
            return None
        return replace(settled.verdict, plan=replace(settled.verdict.plan, optimality="local"))

    def simple_plans(self, start: Schedule | None, rival: Verdict | None) -> list[Verdict]:
        """Plans that were on hand and may beat `rival`: a solver's answer is never worse than these."""
        schedules = [] if start is None else [self.grid.schedule(self.fine.decisions(start))]
        for sketch in self.ranked[:1]:
            if not (rival and rival.holds) or (self.coarse.breach(sketch) == 0 and sketch.cost < rival.cost):
                schedules.append(self.grid.schedule(self.fine.decisions(self.coarse.grid.schedule(sketch.decisions))))
        verdicts = []
        for schedule in schedules:
            try:
                verdicts.append(judge(self.problem, Plan(schedule, "heuristic")))
            except SolverError:
                continue
        return verdicts
