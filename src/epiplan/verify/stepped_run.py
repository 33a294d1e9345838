"""The run of difference equations, step by step and so exact."""

import numpy as np

from epiplan.model.clock import SAME_MOMENT, ticks
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array, Node, Total
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.verify.integrator import integrator_for
from epiplan.verify.run import Moments, Places, Run


class SteppedRun(Run):
    def __init__(self, problem: Problem, schedule: Schedule, p: Array, end: float) -> None:
        super().__init__(problem, schedule, p)
        model, self._step = problem.model, float(problem.clock.step or 0.0)
        starts = ticks(model.begins, end, self._step)
        self.edges = np.append(starts, end)
        given = (starts, np.full(len(starts), self._step), schedule.at(starts), model.held.at(starts), p)
        self.states = integrator_for(problem).run(model.initial_states(p[:, None]), *given)
        self._at_edges = np.column_stack([self.states[:, :, 0], self.states[:, -1, 1]])

    def states_at(self, times: Array) -> Array:
        return self._at_edges[:, np.searchsorted(self.edges, times + 2 * SAME_MOMENT, side="right") - 1]

    def _looked_at(self, period: Total) -> Moments:
        starts = self.edges[self.pieces(period)]
        times = np.append(starts, period.end) if period.closed else starts
        return self.moments(times, ending=np.arange(len(times)) == len(starts))

    def entries_at(self, curve: Node, places: Places) -> Array:
        times, first, own = np.unique(places["t"][0], return_index=True, return_inverse=True)
        return evaluate(curve, **self.moments(times, places["ending"][first]))[np.arange(curve.size), own]

    def _peak(self, curve: Node, period: Total) -> tuple[Array, Places]:
        moments = self._looked_at(period)
        values = evaluate(curve, **moments)
        highest = values.argmax(axis=1)
        ending = period.closed & (highest == values.shape[1] - 1)
        return values.max(axis=1), {"t": moments["t"][:, highest], "ending": ending}

    def _integral(self, curve: Node, period: Total) -> Array:
        return self._step * evaluate(curve, **self.moments(self.edges[self.pieces(period)])).sum(axis=1)

    def _duration(self, condition: Node, weight: Node, period: Total) -> Array:
        moments = self.moments(self.edges[self.pieces(period)])
        return self._step * ((evaluate(condition, **moments) != 0) * evaluate(weight, **moments)).sum(axis=1)

    def _first(self, condition: Node, period: Total) -> Array:
        moments = self._looked_at(period)
        true = evaluate(condition, **moments) != 0
        return np.where(true.any(axis=1), moments["t"][0, true.argmax(axis=1)], np.nan)
