"""The planner's draws without chance events, which is how a solver must see them.

Chance matters most while cases are few, where it makes the wave come early or late. A run that starts from more or
fewer cases does the same, so the size of the start stands in for the events, as one more uncertain parameter.
"""

from dataclasses import replace

import numpy as np

from epiplan.model import graph
from epiplan.model.draws import Draws
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.optimize.chance.training import TrainingSet, Trial
from epiplan.simulation.closed_loop import Course, simulate
from epiplan.simulation.ensemble import Ensemble
from epiplan.simulation.events import event_step
from epiplan.simulation.simulator import Simulator

_FEW = 0.02  # of all the people
_GROWTH, _LEAST_FACTOR = 12.0, 0.02
_LOOKS = 50


class MeanField:
    """`problem` and the columns `p` have the training set's open parameters, and with events one more."""

    def __init__(self, training: TrainingSet, problem: Problem) -> None:
        self._training, self.problem, self.p = training, problem, training.draws.p
        self.ensemble = training.ensemble
        if training.draws.chance:
            model = problem.model
            people = np.where(model.holds_people, model.initial_states()[:, 0], np.nan)
            few = people <= _FEW * np.nansum(people)
            factor = graph.apply("where", graph.constant(few), graph.leaf("p", len(self.p)), 1.0)
            names, nominal = (*model.open_names, "size of the start"), np.append(model.nominal, 1.0)
            model = replace(model, initial=model.initial * factor, open_names=names, nominal=nominal)
            self.problem, self.p = replace(problem, model=model), np.vstack([self.p, _head_starts(training, few)])
            self.ensemble = Ensemble(self.problem, Draws(self.p))

    def trial(self, course: Course, known: Trial | None = None) -> Trial:
        """`known` is the training set's own trial of the course, which will do if it has no events."""
        if not self._training.draws.chance:
            return known or self._training.trial(course)
        return Trial(self.ensemble.run(course, Draws(self.p)), self._training.spendable)


def _head_starts(training: TrainingSet, few: Array) -> Array:
    """For each draw, how far chance has put the small compartments ahead by the time that they have grown."""
    problem, draws, stepping = training.problem, training.draws, training.ensemble.stepping
    plain, step = Simulator(problem, [], stepping), event_step(problem.clock)
    runs = plain.start()
    grown = _GROWTH * runs.x[few].sum()
    while runs.t < problem.end / 2 and runs.x[few].sum() < grown:
        runs = simulate(plain, runs, problem.rest, runs.t + step * np.ceil(problem.end / _LOOKS / step))
    rng = np.random.default_rng([*(draws.chance or ()), 2_000_000])
    usual, by_chance = (
        simulate(each, each.start(draws.p, rng=rng), problem.rest, runs.t).x[few].sum(axis=0)
        for each in (plain, Simulator(problem, [], stepping, events=True))
    )
    factors = np.nan_to_num(by_chance / np.maximum(usual, 1e-300), nan=1.0)
    return np.broadcast_to(np.where(usual > 0, np.maximum(factors, _LEAST_FACTOR), 1.0), len(draws))
