"""A free control as a few numbers, so that it can be searched together with discrete ones."""

import numpy as np

from epiplan.model.control import Control
from epiplan.model.graph import Array
from epiplan.model.schedule import Schedule
from epiplan.policies.discrete import REST, ControlLaw
from epiplan.policies.domain import Domain
from epiplan.policies.free import Free

_MOST_MOVES = 100


class FreeGenes(ControlLaw):
    """The genome is a value for each of a few even stretches. Under `max_change`, the control moves towards it."""

    def __init__(self, control: Control, group: int, count: int) -> None:
        super().__init__(control, group)
        assert isinstance(control.policy, Free)
        change, periods = control.policy.max_change, len(control.moments)
        self._change = np.inf if change is None else float(change[group])
        self._group, self._before = group, float(control.rest.before(control.start)[group, 0])
        self.genes = (Domain.between(float(control.low[group]), float(control.high[group])),) * min(count, periods)
        moves = np.arange(0, periods, -(-periods // _MOST_MOVES))
        self._stretches = moves * len(self.genes) // periods
        self.moments = np.append(control.moments[moves], control.end)

    def memory(self, count: int) -> Array:
        return np.full((count, 1), self._before)

    def decide(self, genomes: Array, memory: Array, index: int, signal: Array) -> Array:
        if index == len(self._stretches):
            return np.full(len(genomes), REST)
        reachable = np.clip(
            genomes[:, self._stretches[index]], memory[:, 0] - self._change, memory[:, 0] + self._change
        )
        memory[:, 0] = self.genes[0].nearest(reachable)
        return memory[:, 0]

    def repair(self, genomes: Array) -> tuple[Array, Array]:
        return self.genes[0].nearest(genomes), np.ones(len(genomes), dtype=bool)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Good plans spend much of their time at an end of the range; under a tight supply, at one low level."""
        shares = rng.uniform(-0.3, 1.0, (count, 1)) + rng.normal(0, 0.35, (count, len(self.genes)))
        steady = rng.random((count, 1)) < 0.4
        shares = np.where(steady, 10 ** rng.uniform(-1.7, 0, (count, 1)), shares)
        return self.genes[0].low + shares * (self.genes[0].high - self.genes[0].low)

    def like(self, course: Schedule) -> Array:
        """The genome that comes closest to a course of the control."""
        values, size = course.at(self.moments[:-1])[self._group], len(self.genes)
        return np.bincount(self._stretches, values, size) / np.maximum(np.bincount(self._stretches, minlength=size), 1)
