"""Flows that move whole people, by chance."""

from functools import cached_property

import numpy as np

from epiplan.model import graph
from epiplan.model.clock import Clock
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array
from epiplan.model.model import OUTSIDE, Model

_MOST_PEOPLE = 2.0**53  # beyond this, a float no longer counts exactly


def event_step(clock: Clock) -> float:
    return clock.step or 0.1


class Events:
    """Chance steps of a model, for a column of states a run. Compartments with an equation take a plain Euler step.

    `crowded` notes a compartment whose flows asked for more people than it had; all of them left.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._people = model, model.holds_people
        self._equations = np.flatnonzero(~self._people)
        supplies = [each for each in model.supplies if self._people[each.rows].all()]
        # What changes without chance: compartments with an equation, and sudden additions.
        self._certain = np.concatenate([self._equations, *(each.rows for each in supplies)])
        certain = graph.stack([graph.gather(model.rates, self._equations), *(each.rate for each in supplies)])
        roots = [graph.stack([each.rate for each in model.transfers]), certain]
        self._rates = Program(roots if self._certain.size else roots[:1])
        self._sources = np.concatenate([each.sources for each in model.transfers]).astype(np.intp)
        self._targets = np.concatenate([each.targets for each in model.transfers]).astype(np.intp)
        self._forward = _Channels(self._sources, self._targets)
        self.crowded: str | None = None

    def whole(self, x: Array, rng: "np.random.Generator") -> Array:
        """States rounded up or down by chance, which keeps each one's mean and the total."""
        running = np.round(np.cumsum(x[self._people], axis=0), 6)
        rounded = np.array(x)
        rounded[self._people] = np.diff(np.floor(running + rng.random(x.shape[1]) * (1 - 1e-6)), axis=0, prepend=0.0)
        return rounded

    def step(self, x: Array, t: Array, h: float, given: dict[str, Array], rng: "np.random.Generator") -> Array:
        """The whole states `x`, `h` later. `given` has the inputs u, p and w, and `t` has the shape (1, 1)."""
        flows, *others = self._rates(None, x=x, t=t, **given)
        later = np.array(np.broadcast_to(x, (len(x), flows.shape[1])))
        means, channels = h * flows, self._forward
        lost = ~(np.abs(means).max(axis=0) < _MOST_PEOPLE)
        means[:, lost] = later[:, lost] = 0.0
        if means.min() < 0:
            means, channels = np.maximum(np.vstack([means, -means]), 0.0), self._both_ways
        crowded = channels.move(later, means, rng)
        if crowded is not None:
            self.crowded = self._model.owners[crowded]
        if others:
            later[self._certain] += h * others[0]
        later[:, lost] = np.nan
        return later

    @cached_property
    def _both_ways(self) -> "_Channels":
        """A negative flow, such as a net migration, moves people the other way."""
        return _Channels(np.append(self._sources, self._targets), np.append(self._targets, self._sources))


class _Channels:
    """Ways from one state to another. A multinomial draw is a binomial one for each way out, among those left."""

    def __init__(self, sources: Array, targets: Array) -> None:
        self._sources, self._targets = sources, targets
        self._entering = np.flatnonzero(sources == OUTSIDE)
        self._leaving, self._arriving = _in_turns(sources), _in_turns(targets)

    def move(self, x: Array, means: Array, rng: "np.random.Generator") -> int | None:
        """Changes `x` in place. Returns a state that was asked for more people than it had, if any."""
        present, asked, moved = np.fmax(x, 0.0), np.zeros_like(x), np.empty_like(means)
        for ways in self._leaving:
            asked[self._sources[ways]] += means[ways]
        crowded = ((asked > present * (1 + 1e-9)) & (present > 0)).any(axis=1)
        unclaimed = np.maximum(present, asked)
        for ways in self._leaving:
            states = self._sources[ways]
            chances = np.minimum(means[ways] / np.maximum(unclaimed[states], 1e-300), 1.0)
            moved[ways] = rng.binomial(np.minimum(present[states], _MOST_PEOPLE).astype(np.int64), chances)
            unclaimed[states] -= means[ways]
            present[states] -= moved[ways]
            x[states] -= moved[ways]
        moved[self._entering] = rng.poisson(means[self._entering])
        for ways in self._arriving:
            x[self._targets[ways]] += moved[ways]
        return int(crowded.argmax()) if crowded.any() else None


def _in_turns(states: Array) -> list[Array]:
    """The positions of `states` inside the model, in sets within which no state is repeated."""
    turns, left = [], np.flatnonzero(states != OUTSIDE)
    while left.size:
        firsts = np.unique(states[left], return_index=True)[1]
        turns.append(left[firsts])
        left = np.delete(left, firsts)
    return turns
