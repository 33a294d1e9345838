"""The few draws that stand for all the others while a plan is solved for."""

from collections.abc import Collection

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE, Problem
from epiplan.optimize.chance.extensive_form import Future, varies
from epiplan.optimize.chance.options import OPTIONS
from epiplan.optimize.chance.training import Trial


class WorkingSet:
    """Guards are draws in which some limits must hold. Stand-ins are draws whose weighted cost stands for the mean."""

    def __init__(self, problem: Problem, p: Array, listed: bool, ruled: Collection[int]) -> None:
        self._p, self._listed = p, listed
        self.varying = np.array([varies(limit.gap, ruled) for limit in problem.limits for _ in limit.names], dtype=bool)
        self.guards: dict[int, Array] = {}
        self._stand_ins: dict[int, float] = {}

    def futures(self) -> list[Future]:
        nothing = np.zeros_like(self.varying)
        return [
            Future(self._p[:, draw], self._stand_ins.get(draw, 0.0), self.guards.get(draw, nothing))
            for draw in {**self.guards, **self._stand_ins} or [0]
        ]

    def worst(self, trial: Trial) -> Array:
        """For each entry, the greatest excess among its guards."""
        excesses = [np.where(keeps, trial.excess[:, draw], -np.inf) for draw, keeps in self.guards.items()]
        return np.max([np.full(len(self.varying), -np.inf), *excesses], axis=0)

    def guard(self, trial: Trial, given_up: Array, only_broken: bool) -> bool:
        """Guards the worst draw that is not given up, for each entry that lacks one like it. True if any is new."""
        rows, changed = np.arange(len(given_up)), False
        finite = np.count_nonzero(np.isinf(trial.excess), axis=1)
        edges = trial.order[rows, np.clip(np.maximum(given_up, finite), 0, self._p.shape[1] - 1)]
        excess, worth = trial.excess[rows, edges], (TOLERANCE if self._listed else OPTIONS.worth_a_guard) * trial.sizes
        for row in np.argsort(-excess / trial.sizes, kind="stable"):
            worst = self.worst(trial)[row]
            needless = only_broken and np.isfinite(worst) and excess[row] < -worth[row]
            if not self.varying[row] or excess[row] <= worst + worth[row] or needless:
                continue
            draw = int(edges[row])
            if draw not in self.guards and not self._make_room(trial):
                draw = self._nearest_guard(trial, row, excess[row])
            # A guard keeps every limit for which it is not given up: that is free, and saves rounds.
            keeps = self.guards.get(draw, self.varying & (trial.excess[:, draw] <= excess)).copy()
            changed |= draw not in self.guards or not keeps[row]
            keeps[row] = True
            self.guards[draw] = keeps
        return changed

    def release(self, trial: Trial, given_up: Array) -> None:
        """Frees guards from the limits for which they have turned out to be among the very worst draws."""
        too_bad = trial.edge(given_up // 2) + OPTIONS.worth_a_guard * trial.sizes
        kept = {draw: keeps & (trial.excess[:, draw] <= too_bad) for draw, keeps in self.guards.items()}
        self.guards = {draw: keeps for draw, keeps in kept.items() if keeps.any()}

    def _make_room(self, trial: Trial) -> bool:
        if len(self.guards) < (OPTIONS.most_listed_guards if self._listed else OPTIONS.most_guards):
            return True
        slack = {
            draw: float(((self.worst(trial) - trial.excess[:, draw]) / trial.sizes)[keeps].min())
            for draw, keeps in self.guards.items()
        }
        idlest = max(slack, key=slack.__getitem__)
        if slack[idlest] <= OPTIONS.worth_a_guard:
            return False
        del self.guards[idlest]
        return True

    def _nearest_guard(self, trial: Trial, row: int, excess: float) -> int:
        return min(self.guards, key=lambda draw: abs(trial.excess[row, draw] - excess))

    def stand_in(self, costs: Array) -> bool:
        """Chooses stand-ins from equal slices of the draws by their `costs`. True if they are all of the draws."""
        distinct, counts = np.unique(self._p, axis=1, return_index=True, return_counts=True)[1:]
        if len(distinct) <= (OPTIONS.most_listed_stand_ins if self._listed else OPTIONS.stand_ins):
            self._stand_ins = dict(zip(distinct.tolist(), (counts / counts.sum()).tolist(), strict=True))
            return True
        usable = np.flatnonzero(np.isfinite(costs)) if np.isfinite(costs).sum() >= OPTIONS.stand_ins else distinct
        points = np.vstack([self._p[:, usable], np.nan_to_num(costs[usable])])
        points /= np.maximum(points.std(axis=1, keepdims=True), 1e-300)
        # The cost counts for more than any parameter: it is what a stand-in must get right.
        points[-1] *= 3 * len(points) ** 0.5
        self._stand_ins = {}
        for members in np.array_split(np.lexsort(points), OPTIONS.stand_ins):
            distances = ((points[:, members] - points[:, members].mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
            self._stand_ins[int(usable[members[distances.argmin()]])] = len(members) / len(usable)
        return False
