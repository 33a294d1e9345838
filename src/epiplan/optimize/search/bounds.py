"""What a run that is under way can still come to: the bounds by which a tree search prunes."""

from collections.abc import Sequence

import numpy as np

from epiplan.model import graph
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array, Node
from epiplan.model.problem import Problem
from epiplan.optimize.search.intervals import Intervals, Range
from epiplan.simulation.simulator import Runs, Simulator

_MOST_STATES = 200  # finding which stay positive takes memory by their square


class Bounds:
    """Ranges of expressions of totals at the end of the run.

    A peak can only rise; so can an integral of what is never negative, and a compartment that nobody leaves.
    """

    def __init__(self, simulator: Simulator, roots: Sequence[Node]) -> None:
        self._simulator, self._roots, problem = simulator, Intervals(roots), simulator.problem
        self._inputs = _input_ranges(problem)
        (rates,) = Intervals([problem.model.rates])(self._inputs)
        self._rising, self._falling = rates[0] >= 0, rates[1] <= 0
        totals = graph.totals_in(roots)
        self._positions = {total: simulator.totals.index(total) for total in totals}
        self._curves = {total: Intervals([total.args[0]]) for total in totals}
        self._ever = {total: curve(self._inputs)[0] for total, curve in self._curves.items()}

    def __call__(self, runs: Runs) -> list[Range]:
        totals = {total: self._total(total, runs.totals[index], runs) for total, index in self._positions.items()}
        return self._roots(self._inputs, totals)

    def _total(self, total: Node, so_far: Array, runs: Runs) -> Range:
        how, (low, high) = total.data, self._ever[total]
        if runs.t > how.end + SAME_MOMENT:
            return so_far, so_far
        if how.kind == "final":
            floor, ceiling = self._inputs["x"]
            states = np.where(self._rising, runs.x, floor), np.where(self._falling, runs.x, ceiling)
            return self._curves[total]({**self._inputs, "x": states})[0]
        if how.kind == "peak":
            return np.maximum(so_far, low), np.maximum(so_far, high)
        if how.kind == "integral":
            left = max(how.end - max(runs.t, how.start), 1e-300)
            return so_far + left * low, so_far + left * high
        return so_far, np.full((total.size, 1), np.inf)


def _input_ranges(problem: Problem) -> dict[str, Range]:
    model = problem.model
    ends = np.vstack([np.column_stack([control.low, control.high]) for control in problem.controls])
    values = {
        "u": np.hstack([problem.rest.values, ends]),
        "p": model.nominal[:, None],
        "w": model.held.values,
        "t": np.array([[0.0, problem.end]]),
    }
    ranges = {kind: (each.min(axis=1)[:, None], each.max(axis=1)[:, None]) for kind, each in values.items()}
    floor = np.where(_never_negative(problem, ranges), 0.0, -np.inf)[:, None]
    return {**ranges, "x": (floor, np.full_like(floor, np.inf))}


def _never_negative(problem: Problem, ranges: dict[str, Range]) -> Array:
    """The states that start at 0 or above, and cannot fall once they are at 0 while the others are not below it.

    Difference equations could still overshoot 0 in one step; a model that does so gets the `negative` warning.
    """
    size, rates = problem.model.initial.size, Intervals([problem.model.rates])
    if size > _MOST_STATES:
        return np.zeros(size, dtype=bool)
    safe, emptied = problem.model.initial_states()[:, 0] >= 0, np.where(np.eye(size), 0.0, np.inf)
    while True:
        floor = np.where(safe[:, None] | (emptied == 0), 0.0, -np.inf)
        lowest = np.broadcast_to(rates({**ranges, "x": (floor, emptied)})[0][0], (size, size))
        still = safe & (np.diagonal(lowest) >= 0)
        if (still == safe).all():
            return safe
        safe = still


class CostSoFar:
    """The cost if the run ended now: no bound, but a fair way to compare runs that are in much the same state."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._cost = simulator, Program([simulator.problem.cost])
        totals = graph.totals_in([simulator.problem.cost])
        self._finals = {total: Program(total.args) for total in totals if total.data.kind == "final"}

    def __call__(self, runs: Runs) -> Array:
        totals = dict(zip(self._simulator.totals, runs.totals, strict=True))
        for total, curve in self._finals.items():
            if runs.t < total.data.end:
                totals[total] = curve(None, **runs.inputs(self._simulator.problem.model.held))[0]
        return np.nan_to_num(self._cost(totals, p=runs.p)[0][0], nan=0.0, posinf=0.0, neginf=0.0)
