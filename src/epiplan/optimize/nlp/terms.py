"""What the objective and limits read from a run, and which states and controls can matter to them."""

from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.model import graph
from epiplan.model.graph import Array, Node
from epiplan.model.problem import Problem
from epiplan.simulation.symbolic import as_function


@dataclass(frozen=True)
class Family:
    """Totals of one kind, with their curves stacked. The arrays have an element for each entry of `curve`."""

    totals: list[Node]
    curve: Node
    start: Array
    end: Array
    closed: Array

    @staticmethod
    def of(totals: list[Node]) -> "Family":
        sizes = np.array([total.size for total in totals], dtype=int)
        start, end, closed = (
            np.repeat([getattr(t.data, key) for t in totals], sizes) for key in ("start", "end", "closed")
        )
        return Family(totals, graph.stack([total.args[0] for total in totals]), start, end, closed.astype(bool))

    @property
    def size(self) -> int:
        return self.curve.size

    def split(self, values: Array) -> dict[Node, Array]:
        """Each total's rows of `values`."""
        ends = np.cumsum([total.size for total in self.totals], dtype=int).tolist()
        return {total: values[end - total.size : end] for total, end in zip(self.totals, ends, strict=True)}


def refuse_durations(roots: list[Node]) -> None:
    """A duration has no gradient: it does not change until it jumps."""
    if any(total.data.kind == "duration" for total in graph.totals_in(roots)):
        hint = 'Use integral(u), which a free control can trade against, or policy = "window" or "levels".'
        raise InputError("duration(...) cannot be in the objective or a limit while a control is free", hint)


class Terms:
    """`paths` are curves that must stay under something: first the every-moment limits, then the peaks."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.moment_limits = [limit for limit in problem.limits if limit.every_moment]
        self.total_limits = [limit for limit in problem.limits if not limit.every_moment]
        self.limit_paths = sum(limit.gap.size for limit in self.moment_limits)
        self.gaps = graph.stack([limit.gap for limit in self.total_limits])
        totals = graph.totals_in([problem.cost, self.gaps])
        refuse_durations(totals)
        self.peaks, self.integrals, self.finals, self.variations = (
            Family.of([total for total in totals if total.data.kind == kind])
            for kind in ("peak", "integral", "final", "variation")
        )
        self.paths = Family.of([*(limit.excess for limit in self.moment_limits), *self.peaks.totals])
        self._trace()

    def _trace(self) -> None:
        """Follows what reads what: forward from the first decisions, and back from the last moment of each term."""
        problem, families = self.problem, (self.paths, self.integrals, self.finals, self.variations)
        curves = graph.stack([family.curve for family in families])
        function = as_function(problem, [problem.model.rates, curves])
        rate_x, rate_u, curve_x, curve_u = (
            np.array(function.jac_sparsity(result, given).get_triplet(), dtype=int).reshape(2, -1)
            for result in (0, 1)
            for given in (0, 1)
        )
        lag, states = problem.clock.step or 0.0, problem.model.initial.size
        starts = [np.full(c.size, c.start if c.policy.decisions == "continuous" else np.inf) for c in problem.controls]
        moved_from = _spread(_carry(np.concatenate(starts) + lag, rate_u[::-1], states), rate_x[::-1], lag)
        ends = np.concatenate([family.end for family in families])
        needed_until = -_spread(_carry(-ends, curve_x, states), rate_x, lag)
        controls = len(problem.control_names)

        self.live = np.flatnonzero(needed_until > -np.inf)
        self.control_matters_until = -np.minimum(
            _carry(-needed_until, rate_u, controls), _carry(-ends, curve_u, controls)
        )
        self.path_moved_from = _carry(moved_from, curve_x[::-1], curves.size)[: self.paths.size]
        self.path_controls = curve_u[:, curve_u[0] < self.paths.size]
        timed = np.repeat(
            [bool(t.args[0].reads & {"x", "t"}) for t in self.paths.totals], [t.size for t in self.paths.totals]
        )
        self.path_moves = timed.astype(bool)
        self.path_reads_held = "w" in self.paths.curve.reads


def _carry(times: Array, links: Array, size: int) -> Array:
    """For each target of `links` (sources, targets), the earliest time of its sources."""
    earliest = np.full(size, np.inf)
    np.minimum.at(earliest, links[1], times[links[0]])
    return earliest


def _spread(times: Array, links: Array, lag: float) -> Array:
    while True:
        earlier = np.minimum(times, _carry(times + lag, links, len(times)))
        if np.array_equal(earlier, times):
            return times
        times = earlier
