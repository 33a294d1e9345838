"""Flows that move whole people, by chance."""

from functools import cached_property

import numpy as np

from epiplan.model import graph, groups
from epiplan.model.clock import Clock
from epiplan.model.evaluate import Program, evaluate
from epiplan.model.graph import Array
from epiplan.model.model import Model

_OUTSIDE = -1
_MOST_PEOPLE = 2.0**53  # beyond this, a float no longer counts exactly


def event_step(clock: Clock) -> float:
    return clock.step or 0.1


def holds_people(model: Model) -> Array:
    """For each state, whether flows fill or drain it."""
    ends = {name for flow in model.flows for name in (flow.source, flow.target)}
    sizes = [quantity.node.size for quantity in model.compartments.values()]
    return np.repeat([name in ends for name in model.compartments], sizes)


class Events:
    """Chance steps of a model, for a column of states a run. Compartments with an equation take a plain Euler step.

    `crowded` notes a compartment whose flows asked for more people than it had; all of them left.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._people = model, holds_people(model)
        self._equations = np.flatnonzero(~self._people)
        roots = [graph.stack([flow.rate.node for flow in model.flows]), graph.gather(model.rates, self._equations)]
        self._rates = Program(roots if self._equations.size else roots[:1])
        self._sources, self._targets = self._ends("source"), self._ends("target")
        self._forward = _Channels(self._sources, self._targets)
        self.crowded: str | None = None

    def whole(self, x: Array, rng: np.random.Generator) -> Array:
        """States rounded up or down by chance, which keeps each one's mean and the total."""
        running = np.round(np.cumsum(x[self._people], axis=0), 6)
        rounded = np.array(x)
        rounded[self._people] = np.diff(np.floor(running + rng.random(x.shape[1]) * (1 - 1e-6)), axis=0, prepend=0.0)
        return rounded

    def step(self, x: Array, t: Array, h: float, given: dict[str, Array], rng: np.random.Generator) -> Array:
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
            self.crowded = self._model.state_names[crowded]
        if others:
            later[self._equations] += h * others[0]
        later[:, lost] = np.nan
        return later

    @cached_property
    def _both_ways(self) -> "_Channels":
        """A negative flow, such as a net migration, moves people the other way."""
        return _Channels(np.append(self._sources, self._targets), np.append(self._targets, self._sources))

    def _ends(self, end: str) -> Array:
        """The state at one end of each entry of each flow."""
        model, parts = self._model, []
        numbers = np.arange(model.initial.size)[:, None]
        for flow in model.flows:
            name = getattr(flow, end)
            states = evaluate(groups.spread(model.compartments[name], flow.rate.by), x=numbers) if name else _OUTSIDE
            parts.append(np.broadcast_to(states, (flow.rate.node.size, 1))[:, 0])
        return np.concatenate(parts).astype(np.intp)


class _Channels:
    """Ways from one state to another. A multinomial draw is a binomial one for each way out, among those left."""

    def __init__(self, sources: Array, targets: Array) -> None:
        self._sources, self._targets = sources, targets
        self._entering = np.flatnonzero(sources == _OUTSIDE)
        self._leaving, self._arriving = _in_turns(sources), _in_turns(targets)

    def move(self, x: Array, means: Array, rng: np.random.Generator) -> int | None:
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
    turns, left = [], np.flatnonzero(states != _OUTSIDE)
    while left.size:
        firsts = np.unique(states[left], return_index=True)[1]
        turns.append(left[firsts])
        left = np.delete(left, firsts)
    return turns
