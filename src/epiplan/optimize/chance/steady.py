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
from epiplan.model.schedule import Schedule
from epiplan.optimize.chance.rehearsal import Rehearsal, Trial
from epiplan.simulation.ensemble import Course, DrawBatch, Ensemble, following
from epiplan.simulation.events import event_step, holds_people

_FEW = 0.02  # of all the people
_GROWTH, _LEAST_FACTOR = 12.0, 0.02
_LOOKS = 50


class Steady:
    """`problem` and the columns `p` have the rehearsal's open parameters, and with events one more."""

    def __init__(self, rehearsal: Rehearsal, problem: Problem) -> None:
        self._rehearsal, self.problem, self.p = rehearsal, problem, rehearsal.draws.p
        self.ensemble = rehearsal.ensemble
        if rehearsal.draws.chance:
            model = problem.model
            people = np.where(holds_people(model), model.initial_states()[:, 0], np.nan)
            few = people <= _FEW * np.nansum(people)
            factor = graph.apply("where", graph.constant(few), graph.leaf("p", len(self.p)), 1.0)
            names, nominal = (*model.open_names, "size of the start"), np.append(model.nominal, 1.0)
            model = replace(model, initial=model.initial * factor, open_names=names, nominal=nominal)
            self.problem, self.p = replace(problem, model=model), np.vstack([self.p, _head_starts(rehearsal, few)])
            self.ensemble = Ensemble(self.problem, Draws(self.p))

    def trial(self, course: Schedule | Course, known: Trial | None = None) -> Trial:
        """`known` is the rehearsal's own trial of the course, which will do if it has no events."""
        if not self._rehearsal.draws.chance:
            return known or self._rehearsal.trial(course)
        run = following(course) if isinstance(course, Schedule) else course
        return Trial(self.ensemble.run(run, Draws(self.p)), self._rehearsal.spendable)


def _head_starts(rehearsal: Rehearsal, few: Array) -> Array:
    """For each draw, how far chance has put the small compartments ahead by the time that they have grown."""
    problem, draws, stepping = rehearsal.problem, rehearsal.draws, rehearsal.ensemble.stepping
    plain, step = DrawBatch(problem, [], stepping), event_step(problem.clock)
    runs = plain.start()
    grown = _GROWTH * runs.x[few].sum()
    while runs.t < problem.end / 2 and runs.x[few].sum() < grown:
        runs = plain.follow(runs, runs.t + step * np.ceil(problem.end / _LOOKS / step), problem.rest)
    batches = (plain, DrawBatch(problem, [], stepping, np.random.default_rng([*(draws.chance or ()), 2_000_000])))
    usual, by_chance = (each.follow(each.start(draws.p), runs.t, problem.rest).x[few].sum(axis=0) for each in batches)
    factors = np.nan_to_num(by_chance / np.maximum(usual, 1e-300), nan=1.0)
    return np.broadcast_to(np.where(usual > 0, np.maximum(factors, _LEAST_FACTOR), 1.0), len(draws))
