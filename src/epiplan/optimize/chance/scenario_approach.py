"""One schedule for all futures, found by solving for a few of them and trying the answer on thousands.

Each round gives up the worst draws that the risk allows, and guards the worst of the rest. What the guards still
miss, or overdo, goes into a margin on each limit, so the plan ends up spending the risk that it may.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from epiplan import progress
from epiplan.errors import SolverError
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.chance.extensive_form import pooled_prices, stacked, varies
from epiplan.optimize.chance.mean_field import MeanField
from epiplan.optimize.chance.options import OPTIONS
from epiplan.optimize.chance.quantile_refinement import polished
from epiplan.optimize.chance.rules import Rules
from epiplan.optimize.chance.training import Proposal, TrainingSet, Trial, best_of
from epiplan.optimize.chance.working_set import WorkingSet
from epiplan.optimize.choosing import solve
from epiplan.simulation.closed_loop import Course


class ScenarioApproach:
    """Plans the controls of `problem` that all futures share. Under `rules`, the discrete ones are settled already."""

    def __init__(self, training: TrainingSet, problem: Problem, rules: Rules | None = None) -> None:
        self._training, self._rules = training, rules
        self._steady = MeanField(training, rules.without(problem) if rules else problem)
        self._problem, self._ruled = self._steady.problem, rules.rows if rules else []
        self._working = WorkingSet(self._problem, self._steady.p, training.listed, self._ruled)
        self._aim, self._margins = training.aim, np.zeros(len(training.aim))
        self._proposals: list[Proposal] = []
        self._solvable = True  # whether the latest plan held in the futures that it was solved for

    def best(self, thorough: bool) -> Proposal:
        """The cheapest plan that holds in the planner's draws, else, if `thorough`, the one with the least risk."""
        steady = self._steady.trial(self._course(self._problem.rest))
        self._working.guard(steady, self._aim, only_broken=False)
        exact = not varies(self._problem.cost, self._ruled) or self._working.stand_in(steady.outcomes.cost)
        self._solve(None)
        listed = self._training.listed
        settled = self._refine(
            OPTIONS.listed_rounds if listed else OPTIONS.guarding_rounds, guarding=True, recast=not exact
        )
        rough = not listed and (len(self._working.guards) > 1 or (not exact and len(self._steady.p) > 1))
        better = self._polished() if rough else None
        if not settled and not better:
            settled = self._refine(OPTIONS.guarding_rounds, guarding=True)
        # Margins are a blunt tool: they rival a polished plan only if they have little left to make up.
        trial = self._proposals[-1].trial
        if not settled and not (better and better.trial.holds and trial.breach > OPTIONS.little_breach):
            self._refine(OPTIONS.margin_rounds, guarding=False)
        better = better or (self._polished() if rough else None)
        self._proposals += [better] if better else []
        if thorough and not listed and not self._best().trial.holds:
            with suppress(SolverError):
                self._lessen_risk()
        return self._qualified(self._best(), exact and not rough)

    def _polished(self) -> Proposal | None:
        """Slopes at the edge say little while most draws are beyond it, and nothing of a rule's leaps."""
        best = self._best()
        return None if self._rules or best.trial.far_off else polished(self._training, self._steady, best)

    def _qualified(self, best: Proposal, faithful: bool) -> Proposal:
        """`faithful` says that the few futures stood for all, so that the solver's claims carry over."""
        if not best.trial.holds:
            best = replace(best, plan=replace(best.plan, prices={}))
            faithful &= self._training.listed
        if not faithful or self._rules or self._training.draws.chance:
            return best.claiming("heuristic")
        # What is proven of a few futures is proven of a list that the plan holds in, but not of a sample.
        settled = self._training.listed and not self._aim.any() and not self._margins.any()
        return best.claiming("local") if best.plan.optimality == "proven" and not settled else best

    def _best(self) -> Proposal:
        return best_of(self._proposals)

    def _course(self, schedule: Schedule) -> Course:
        return self._rules.beside(schedule) if self._rules else schedule

    def _solve(self, start: Schedule | None, leniency: float = 1.0) -> None:
        futures = self._working.futures()
        if self._rules:
            rules, known = self._rules.beside(start or self._problem.rest), len(self._training.draws.p)
            futures = [replace(future, ruled=rules.courses(future.p[:known])) for future in futures]
        problem = stacked(self._problem, futures, self._margins, leniency)
        with progress.listening(lambda _: None):
            verdict = solve(problem, start, thorough=leniency != 1 or self._training.listed)
        plan = replace(verdict.plan, prices=pooled_prices(self._problem, verdict.plan.prices))
        course = self._course(plan.schedule)
        plan = self._rules.beside(plan.schedule).plan() if self._rules else plan
        self._proposals.append(Proposal(plan, course, self._training.trial(course)))
        self._solvable = verdict.holds

    def _refine(self, rounds: int, guarding: bool, recast: bool = False) -> bool:
        """Whether more rounds would be of no use. `recast` chooses the stand-ins again, now that there is a plan."""
        previous: tuple[Array, Array] | None = None
        for _ in range(rounds):
            latest, working = self._proposals[-1], self._working
            steady = self._steady.trial(latest.course, latest.trial)
            if progress.seconds_left() < 0 or (not recast and self._is_spent(latest.trial, steady)):
                return True
            progress.report(f"Planning under risk, round {len(self._proposals) + 1}")
            if recast:
                working.stand_in(steady.outcomes.cost)
            if guarding:
                working.release(steady, self._aim)
            changed, recast = guarding and working.guard(steady, self._aim, only_broken=True), False
            if not (self._solvable or changed or latest.trial.holds):
                return True
            step = self._adjust(latest.trial, steady, previous if self._solvable and not changed else None)
            previous = None if changed else step
            try:
                self._solve(latest.plan.schedule)
            except SolverError:
                return True  # the plans of earlier rounds stand
        return False

    def _is_spent(self, trial: Trial, steady: Trial) -> bool:
        """Whether the plan holds, and each limit that binds it is broken about as often as it may be."""
        binding = self._working.worst(steady) + self._margins > -2e-3 * trial.sizes
        costs = [each.trial.cost for each in self._proposals[-2:] if each.trial.holds]
        stalled = len(costs) == 2 and abs(costs[1] - costs[0]) <= 2e-4 * abs(costs[0])
        return trial.holds and (stalled or bool((self._training.spent(trial) | ~binding).all()))

    def _adjust(self, trial: Trial, steady: Trial, previous: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """Moves each margin to the lead that the draw at the edge has over the guards, by a secant step if it can."""
        edge = trial.edge(self._aim)
        with np.errstate(all="ignore"):
            lead = edge - self._working.worst(steady)
            miss = np.where(np.isfinite(lead), lead - self._margins, 0.0)
            gain = np.nan_to_num((self._margins - previous[0]) / (previous[1] - miss), nan=1.0) if previous else 1.0
        # A small count leaves no room to aim inside, so a plan that fails goes a little further than it must.
        beyond = np.where(trial.failing & (self._aim == trial.spendable) & (lead > 0), 0.1 * np.abs(miss), 0.0)
        used, self._margins = self._margins, self._margins + np.clip(gain, 0.4, 2.0) * miss + np.nan_to_num(beyond)
        return used, miss

    def _lessen_risk(self) -> None:
        """Asks for more room than can be had in the draws that only just hold, so that their neighbours hold too."""
        for _ in range(OPTIONS.least_risk_rounds):
            if progress.seconds_left() < 0:
                return
            progress.report("Looking for the least risk")
            best = self._best()
            trial, steady = best.trial, self._steady.trial(best.course, best.trial)
            hopeless = trial.broken == len(self._training.draws)
            self._working.guards = {}
            self._working.guard(steady, np.where(trial.failing & ~hopeless, trial.broken, self._aim), only_broken=False)
            with np.errstate(invalid="ignore"):
                lead = trial.edge(self._aim) - self._working.worst(steady)
            self._margins = np.where(np.isfinite(lead), lead, 0.0)
            self._solve(best.plan.schedule, OPTIONS.leniency)
            if self._best().trial.standing.breach > 0.99 * trial.standing.breach or self._best().trial.holds:
                return
