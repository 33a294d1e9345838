"""A replayed run, from which any curve or total can be read."""

from abc import ABC, abstractmethod

import numpy as np

from epiplan.model.clock import SAME_MOMENT
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array, Node, Total, totals_in
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule

# Values of the graph's inputs, with a column for each moment.
Moments = dict[str, Array]
# A moment for each entry of a curve: its time "t", and whatever else the run needs to find it again.
Places = dict[str, Array]


class Run(ABC):
    """Piece k runs from `edges[k]` to `edges[k + 1]`; `states` is indexed by (state, piece, node)."""

    edges: Array
    states: Array

    def __init__(self, problem: Problem, schedule: Schedule, p: Array) -> None:
        self.problem, self.schedule, self.p = problem, schedule, p
        self._totals: dict[Node, Array] = {}
        self._peaks: dict[Node, tuple[Array, Places]] = {}

    def value(self, node: Node) -> Array:
        """An expression of totals and constants."""
        for each in totals_in([node]):
            if each not in self._totals:
                self._totals[each] = np.asarray(self._total(each), dtype=float)[:, None]
        return evaluate(node, self._totals, p=self.p[:, None])[:, 0]

    def peak(self, total: Node) -> tuple[Array, Places]:
        """For each entry of a peak, its value and the moment at which it is reached."""
        if total not in self._peaks:
            self._peaks[total] = self._peak(total.args[0], total.data)
        return self._peaks[total]

    def moments(self, times: Array, ending: Array | bool = False) -> Moments:
        """The inputs at `times`. Where `ending`, the controls are those that end there."""
        schedule, held = self.schedule, self.problem.model.held
        held_ends = np.logical_and(ending, not self.problem.clock.step)
        u = np.where(ending, schedule.before(times), schedule.at(times))
        w = np.where(held_ends, held.before(times), held.at(times))
        model = self.problem.model
        x = self.states_at(np.maximum(times, model.begins))
        if model.past and (earlier := times < model.begins - SAME_MOMENT).any():
            x = np.where(earlier, model.past.interpolated(times), x)
        return {"x": x, "u": u, "p": self.p[:, None], "w": w, "t": times[None]}

    def pieces(self, period: Total) -> slice:
        first, last = np.searchsorted(self.edges, [period.start - 2 * SAME_MOMENT, period.end - 2 * SAME_MOMENT])
        return slice(int(first), int(last))

    def _total(self, total: Node) -> Array:
        curve, how = total.args[0], total.data
        if how.kind == "peak":
            return self.peak(total)[0]
        if how.kind == "final":
            return evaluate(curve, **self.moments(np.array([how.end]), ending=True))[:, 0]
        if how.kind == "variation":
            starts = self.edges[self.pieces(how)]
            inputs = {"p": self.p[:, None], "w": self.problem.model.held.at(np.append(how.start, starts))}
            u = np.column_stack([self._before(how.start), self.schedule.at(starts)])
            return np.abs(np.diff(evaluate(curve, u=u, **inputs))).sum(axis=1)
        if how.kind == "duration":
            return self._duration(curve, total.args[1], how)
        return self._integral(curve, how) if how.kind == "integral" else self._first(curve, how)

    def _before(self, t: float) -> Array:
        """What a first jump is measured from: rest, or what the plan had reached."""
        return self.schedule.before(t) if t > self.problem.clock.today else self.problem.rest.before(t)

    @abstractmethod
    def states_at(self, times: Array) -> Array: ...

    @abstractmethod
    def entries_at(self, curve: Node, places: Places) -> Array:
        """Each entry of `curve` at its own place, without working out every entry at every place."""

    @abstractmethod
    def _peak(self, curve: Node, period: Total) -> tuple[Array, Places]: ...

    @abstractmethod
    def _integral(self, curve: Node, period: Total) -> Array: ...

    @abstractmethod
    def _duration(self, condition: Node, weight: Node, period: Total) -> Array: ...

    @abstractmethod
    def _first(self, condition: Node, period: Total) -> Array: ...
