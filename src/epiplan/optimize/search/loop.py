"""Runs candidates in closed loop: at each moment the laws act, and then the model moves on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epiplan.model import graph
from epiplan.model.agent import Observation
from epiplan.model.clock import SAME_MOMENT, edges
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array
from epiplan.optimize.search.space import Space
from epiplan.policies.discrete import REST, LawAgent
from epiplan.simulation.closed_loop import Dynamics
from epiplan.simulation.simulator import Runs


@dataclass(frozen=True)
class Front:
    """Candidates under way. But for `runs`, arrays have a row for each.

    `values` is what each law has set, or REST. `history` is when any first left rest, how many switches there
    have been, and the sum of their times.
    """

    runs: Runs
    genomes: tuple[Array, ...]
    memories: tuple[Array, ...]
    values: Array
    history: Array

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Front":
        genomes, memories = (tuple(each.take(rows, axis=0) for each in own) for own in (self.genomes, self.memories))
        values, history = self.values.take(rows, axis=0), self.history.take(rows, axis=0)
        return Front(self.runs.take(rows), genomes, memories, values, history)


class Loop:
    """`turns[k]` lists the laws that act at `moments[k]`, each with the index of that moment among its own."""

    def __init__(self, space: Space, mover: Dynamics) -> None:
        self.space, self.mover, problem = space, mover, space.problem
        self.moments = edges(
            problem.model.begins, problem.end, problem.rest.times, *(law.moments for law in space.laws)
        )
        self.turns: list[list[tuple[int, int]]] = [[] for _ in self.moments]
        for position, law in enumerate(space.laws):
            for index, moment in enumerate(np.searchsorted(self.moments, law.moments - 2 * SAME_MOMENT).tolist()):
                self.turns[moment].append((position, index))
        self._rest, self._rows = problem.rest.at(self.moments), [law.row for law in space.laws]
        self.listens = any(law.signal for law in space.laws)
        self._signals = Program([graph.stack([law.signal or graph.constant(0.0) for law in space.laws])])

    def run(
        self,
        genomes: Array,
        p: Array | None = None,
        watch: Callable[[Runs], None] | None = None,
        rng: np.random.Generator | None = None,
    ) -> Front:
        """Runs each genome to the end, under each column of open parameters `p`.

        With D columns, genome g under draw d is column g * D + d of the result's `runs` (as ever, one column may stand
        for all), and a trigger acts as a rule in each draw separately.
        `watch` sees the runs at each of `moments`, with the controls that start there.
        """
        if p is not None and p.shape[1] > 1:
            genomes, p = np.repeat(genomes, p.shape[1], axis=0), np.tile(p, len(genomes))
        front = self.start(tuple(map(np.asfortranarray, self.space.parts(genomes))), p, rng)
        for moment, turns in enumerate(self.turns):
            signals = self.signals(front) if turns else front.values.T
            for position, index in turns:
                self.act(front, position, index, signals[position])
            if watch:
                watch(replace(front.runs, u=self.controls(front, moment)))
            front = self.advance(front, moment)
        return front

    def start(
        self, genomes: tuple[Array, ...], p: Array | None = None, rng: np.random.Generator | None = None
    ) -> Front:
        count, laws = len(genomes[0]), self.space.laws
        memories = tuple(law.memory(count) for law in laws)
        history = np.tile([self.moments[-1], 0.0, 0.0], (count, 1))
        return Front(self.mover.start(p, rng=rng), genomes, memories, np.full((count, len(laws)), REST), history)

    def signals(self, front: Front) -> Array:
        """A row for each law, read with the controls as they were until now."""
        if not self.listens:
            return front.values.T
        (signals,) = self._signals(None, **front.runs.inputs(self.space.problem.model.held))
        return np.broadcast_to(signals, front.values.T.shape)

    def act(self, front: Front, position: int, index: int, signal: Array) -> None:
        """Lets one law act, in place."""
        agent = LawAgent(self.space.laws[position], front.genomes[position], front.memories[position])
        value = agent.act(Observation(front.runs.t, index, signal))
        before, t = front.values[:, position], front.runs.t
        switched = np.flatnonzero((value != before) & ~(np.isnan(value) & np.isnan(before)))
        if switched.size:
            history = front.history.take(switched, axis=0) + np.array([0.0, 1.0, t])
            history[:, 0] = np.minimum(history[:, 0], t)
            front.history[switched] = history
        front.values[:, position] = value

    def controls(self, front: Front, moment: int) -> Array:
        if np.isnan(front.values).all():
            return self._rest[:, moment, None]
        u = np.repeat(self._rest[:, moment, None], len(front), axis=1)
        u[self._rows] = np.where(np.isnan(front.values.T), u[self._rows], front.values.T)
        return u

    def advance(self, front: Front, moment: int) -> Front:
        """The candidates at the next moment, if there is one."""
        if moment + 1 == len(self.moments):
            return front
        runs = self.mover.advance(front.runs, float(self.moments[moment + 1]), self.controls(front, moment))
        return replace(front, runs=runs)
