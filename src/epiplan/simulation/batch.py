"""Many runs at once in NumPy: candidates of a search, or draws of the parameters.

Totals are tallied as the runs go, so memory does not grow with the number of steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from epiplan.model import graph
from epiplan.model.clock import SAME_MOMENT, edges
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array, Node
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.simulation.methods import rosenbrock
from epiplan.simulation.stepping import Stepping, step_function
from epiplan.simulation.symbolic import symbol_type
from epiplan.simulation.tallies import Tally
from epiplan.simulation.tape import NARROW, Tape

_MOST_KNOWN = 20_000


@dataclass(frozen=True)
class Runs:
    """Runs that have reached `t` under the controls `u`. Arrays have a column a run, or one that stands for all."""

    t: float
    x: Array
    u: Array
    p: Array
    tallies: tuple[Array, ...]

    @property
    def width(self) -> int:
        return max(array.shape[1] for array in (self.x, self.u, self.p, *self.tallies))

    def take(self, columns: Array) -> "Runs":
        """Some of the runs, or several copies of each: this is how a search branches."""

        def pick(array: Array) -> Array:
            return array if array.shape[1] == 1 else array.take(columns, axis=1)

        x = pick(self.x) if self.x.shape[1] > 1 else np.broadcast_to(self.x, (len(self.x), len(columns)))
        return Runs(self.t, x, pick(self.u), pick(self.p), tuple(map(pick, self.tallies)))


class Batch:
    """Advances runs, and works out `roots`, which are expressions of totals."""

    def __init__(self, problem: Problem, roots: Sequence[Node], stepping: Stepping) -> None:
        self.problem, self.stepping = problem, stepping
        self.totals = graph.totals_in(roots)
        self._tallies = [Tally(total, stepped=bool(problem.clock.step)) for total in self.totals]
        self._roots, self._rates = Program(roots), Program([problem.model.rates])
        scalar = stepping.method is rosenbrock or (
            not problem.clock.step and symbol_type([problem.model.rates]) is ca.SX
        )
        self._tape = Tape(step_function(problem, stepping.method)) if scalar else None
        periods = [moment for total in self.totals for moment in (total.data.start, total.data.end)]
        self._breaks = edges(0.0, np.inf, problem.model.held.times, periods)
        self._known: dict[tuple[float, float], list[tuple[Array, Array]]] = {}

    def start(self, p: Array | None = None) -> Runs:
        """Runs at t = 0, one for each column of open parameters."""
        model = self.problem.model
        p = model.nominal[:, None] if p is None else p
        tallies = tuple(tally.empty() for tally in self._tallies)
        return Runs(0.0, model.initial_states(p), self.problem.rest.at(0.0), p, tallies)

    def advance(self, runs: Runs, until: float, u: Array) -> Runs:
        """The runs at `until`, with the controls `u` held from where they are now."""
        if until <= runs.t + SAME_MOMENT:
            return runs
        with np.errstate(all="ignore"):
            for times, held in self._stretches(runs.t, until):
                runs = self._stretch(runs, times, {"u": u, "p": runs.p, "w": held})
        return runs

    def _stretches(self, start: float, end: float) -> list[tuple[Array, Array]]:
        """The steps and held inputs of each stretch. A search passes the same way many times, so they are kept."""
        if (start, end) not in self._known:
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            first, last = np.searchsorted(self._breaks, [start, end])
            moments, held = edges(start, end, self._breaks[first:last]), self.problem.model.held
            self._known[start, end] = [
                (self.stepping.divide(np.array(pair)), held.at(pair[0])) for pair in pairwise(moments)
            ]
        return self._known[start, end]

    def follow(self, runs: Runs, until: float, schedule: Schedule) -> Runs:
        """The runs at `until`, all under one schedule."""
        for end in edges(runs.t, until, schedule.times)[1:]:
            runs = self.advance(runs, float(end), schedule.at(runs.t))
        return runs

    def values(self, runs: Runs) -> list[Array]:
        """The roots, from the totals so far. A peak that has not begun is -inf; a final value not yet reached, NaN."""
        return self._roots(dict(zip(self.totals, runs.tallies, strict=True)), p=runs.p)

    def inputs(self, runs: Runs) -> dict[str, Array]:
        """For a Program to read a curve now, with the controls as they were until now."""
        w = self.problem.model.held.at(runs.t)
        return {"x": runs.x, "u": runs.u, "p": runs.p, "w": w, "t": np.array([[runs.t]])}

    def step(self, x: Array, t: Array, h: float, given: dict[str, Array]) -> tuple[Array, Array]:
        """The states halfway through one step and at its end."""
        narrow = max(x.shape[1], given["u"].shape[1], given["p"].shape[1]) <= NARROW
        if self._tape and (narrow or self.stepping.method is rosenbrock):
            end, halfway = self._tape(x, given["u"], given["p"], given["w"], t, np.array([[h]]))
            return halfway, end
        return self.stepping.method(lambda state, time: self._rates(None, x=state, t=time, **given)[0], x, t, h)

    def _stretch(self, runs: Runs, times: Array, given: dict[str, Array]) -> Runs:
        """Steps through `times`, within which no input jumps and no total's period begins or ends."""
        x, sums, start, end = runs.x, list(runs.tallies), float(times[0]), float(times[-1])
        active = [(i, tally) for i, tally in enumerate(self._tallies) if tally.covers(start)]
        before = {**given, "u": self.problem.rest.before(start) if start == self.problem.clock.today else runs.u}
        for index, tally in active:
            sums[index] = tally.open(sums[index], x, start, end, given, before)
        stepwise = [(index, tally) for index, tally in active if tally.stepwise]
        for t, later in zip(times[:-1].reshape(-1, 1, 1), times[1:].tolist(), strict=True):
            h = self.problem.clock.step or later - float(t[0, 0])
            halfway, following = self.step(x, t, h, given)
            for index, tally in stepwise:
                sums[index] = tally.step(sums[index], (x, halfway, following), t, h, given)
            x = following
        if self.problem.clock.step and given["w"].size:
            given["w"] = self.problem.model.held.at(end)
        for index, tally in enumerate(self._tallies):
            sums[index] = tally.close(sums[index], x, end, given)
        return Runs(end, x, given["u"], runs.p, tuple(sums))
