"""Plans each horizon for free controls, on the planner's engines: built once for a shape, and started warm."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from epiplan.feedback.choice import HorizonPlan, Margins
from epiplan.feedback.horizon import Horizon, Shape, Situation
from epiplan.feedback.resolver import Resolver
from epiplan.feedback.timeline import PredictionModel
from epiplan.model.graph import Array
from epiplan.model.schedule import Schedule

_SAMPLES = 8
_MOST_SHAPES = 32


class FreePlanner:
    def __init__(self, timeline: PredictionModel, horizon: Horizon) -> None:
        self._horizon, self._problem = horizon, timeline.problem
        self._stepping = timeline.solver_stepping
        self._resolvers: dict[Shape, Resolver] = {}
        self._last: tuple[float, Schedule] | None = None
        self._samples = _states_at_rest(timeline)

    def plan(self, t: float, situation: Situation, margins: Margins) -> HorizonPlan:
        resolver = self._resolvers.pop(situation.shape, None)
        if resolver is None or resolver.outgrown(situation):
            resolver = Resolver(self._horizon.problem(situation), self._stepping, situation, self._samples)
        self._resolvers[situation.shape] = resolver
        if len(self._resolvers) > _MOST_SHAPES:
            del self._resolvers[next(iter(self._resolvers))]
        guess = None if self._last is None else replace(self._last[1], times=self._last[1].times + self._last[0] - t)
        planned = resolver.solve(t, situation, margins, guess)
        self._last = t, planned.schedule
        return planned


def _states_at_rest(timeline: PredictionModel) -> list[Array]:
    """Some states of a run at rest, from which a solver learns the sizes that it will meet."""
    model, last = timeline.problem.model, timeline.index(timeline.problem.clock.length)
    states = [model.initial_states()[:, 0]]
    for first, until in pairwise(np.linspace(0, last, _SAMPLES).astype(int).tolist()):
        states.append(timeline.advance(states[-1], model.nominal, first, until))
    return [state for state in states if np.isfinite(state).all()]
