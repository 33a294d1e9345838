"""The simulation kernel: many runs at once, in fixed steps, from any state at any time.

Totals are accumulated as the runs go, so memory does not grow with the number of steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epiplan.model import graph
from epiplan.model.clock import SAME_MOMENT, edges, ticks
from epiplan.model.evaluate import Program, evaluate
from epiplan.model.graph import Array, Inputs, Node
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.simulation.events import Events
from epiplan.simulation.fused import NARROW, InterpretedLoop, fused_step
from epiplan.simulation.lags import History, LagBuffer
from epiplan.simulation.methods import euler, rosenbrock
from epiplan.simulation.stepping import Stepping
from epiplan.simulation.symbolic import symbol_type
from epiplan.simulation.totals import Accumulator

_MOST_CACHED_INTERVALS = 20_000
# Work is counted in operations on one run. A NumPy call costs as much again as some hundreds of those, and compiling
# about as much as this many: so the loop is compiled once waiting has cost what compiling would.
_CALL_OVERHEAD, _WORTH_COMPILING = 600, 6e7

_FusedLoop = Callable[[Sequence[Array], Array, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Runs:
    """Runs that have reached `t` under the controls `u`. Arrays have a column a run, or one that stands for all.

    `totals` has an array for each of the simulator's totals. `rng` draws the chance events, if there are any.
    """

    t: float
    x: Array
    u: Array
    p: Array
    totals: tuple[Array, ...] = ()
    rng: "np.random.Generator | None" = None
    history: History = field(default_factory=dict)

    def take(self, columns: Array) -> "Runs":
        """Some of the runs, or several copies of each: this is how a search branches."""

        def pick(array: Array) -> Array:
            return array if array.shape[1] == 1 else array.take(columns, axis=1)

        x = pick(self.x) if self.x.shape[1] > 1 else np.broadcast_to(self.x, (len(self.x), len(columns)))
        history = {key: pick(values) for key, values in self.history.items()}
        return Runs(self.t, x, pick(self.u), pick(self.p), tuple(map(pick, self.totals)), self.rng, history)

    def inputs(self, held: Schedule) -> Inputs:
        """For a Program to read curves now, with the controls as they were until now."""
        return {"x": self.x, "u": self.u, "p": self.p, "w": held.at(self.t), "t": np.array([[self.t]])}


class Simulator:
    """Advances batches of runs, and works out `roots`, which are expressions of totals.

    With `events`, flows move whole people by chance. `readings` are the moments at which the caller will read curves,
    besides those of the rules. Once there has been enough work to repay it, the loop over steps is compiled.
    """

    def __init__(
        self,
        problem: Problem,
        roots: Sequence[Node],
        stepping: Stepping,
        events: bool = False,
        readings: ArrayLike = (),
    ) -> None:
        self._nominal, (problem, self._radii) = problem.model.nominal, _hoist_radii(problem)
        self.problem, self.stepping, self._work = problem, stepping, 0.0
        self.events = Events(problem.model) if events else None
        self.totals = graph.totals_in(roots)
        self._accumulators = [Accumulator(total, stepped=stepping.method is euler) for total in self.totals]
        self._stepwise = {index: each for index, each in enumerate(self._accumulators) if each.stepwise}
        self._roots, self._rates = Program(roots), Program([problem.model.rates])
        self._curves = Program([each.curve for each in self._stepwise.values()])
        scalar = symbol_type([problem.model.rates, *(each.curve for each in self._stepwise.values())]) is ca.SX
        self._fusible = stepping.method is rosenbrock or (scalar and not events)
        periods = [moment for total in self.totals for moment in (total.data.start, total.data.end)]
        self._operations = sum(node.size for node in graph.walk([problem.model.rates]) if node.args) + 10
        self._operations *= 1 if stepping.method is euler else 4
        every_step = ticks(0.0, problem.end, stepping.longest) if problem.model.reads_lag(*self.totals) else ()
        self._lags = LagBuffer(problem.model, edges(0.0, problem.end, problem.readings, readings, every_step))
        self._breaks = edges(0.0, np.inf, problem.model.held.times, periods, self._lags.moments)
        self._cached_intervals: dict[tuple[float, float], list[tuple[Array, Array, Array]]] = {}

    def start(
        self,
        p: Array | None = None,
        t: float | None = None,
        x: Array | None = None,
        u: Array | None = None,
        rng: "np.random.Generator | None" = None,
    ) -> Runs:
        """Runs with empty totals, one for each column of parameters `p` or states `x`, after the controls `u`.

        By default they have the stated parameters, and start from the initial state with controls at rest.
        """
        t = self.problem.model.begins if t is None else t
        p = self._nominal[:, None] if p is None else np.ascontiguousarray(p)  # else every step would copy it
        for radius in self._radii:
            p = np.vstack([p, evaluate(radius, p=p)])
        x = self.problem.model.initial_states(p) if x is None else x
        x = self.events.whole(x, rng) if self.events and rng else x
        totals = tuple(each.empty() for each in self._accumulators)
        return Runs(t, x, self.problem.rest.before(t) if u is None else u, p, totals, rng)

    def advance(self, runs: Runs, until: float, u: Array) -> Runs:
        """The runs at `until`, with the controls `u` held from where they are now."""
        if until <= runs.t + SAME_MOMENT:
            return runs
        with np.errstate(all="ignore"):
            for times, lengths, held in self._intervals(runs.t, until):
                runs = self._advance_interval(runs, times, lengths, {"u": u, "p": runs.p, "w": held})
        return runs

    def values(self, runs: Runs) -> list[Array]:
        """The roots, from the totals so far. A peak that has not begun is -inf; a final value not yet reached, NaN."""
        return self._roots(dict(zip(self.totals, runs.totals, strict=True)), p=runs.p)

    @cached_property
    def _step(self) -> ca.Function:
        return fused_step(self.problem, self.stepping.method, list(self._stepwise.values()))

    @cached_property
    def _interpreted(self) -> InterpretedLoop:
        return InterpretedLoop(self._step)

    @cached_property
    def compiled_loop(self) -> _FusedLoop | None:
        from epiplan.simulation.jit import compile_loop

        return compile_loop(self._step) if self._fusible else None

    def _intervals(self, start: float, end: float) -> list[tuple[Array, Array, Array]]:
        """The times, step lengths and held inputs between breaks. A search asks for the same ones many times."""
        if (start, end) not in self._cached_intervals:
            if len(self._cached_intervals) >= _MOST_CACHED_INTERVALS:
                self._cached_intervals.clear()
            first, last = np.searchsorted(self._breaks, [start, end])
            step, held = self.problem.clock.step, self.problem.model.held
            grids = [
                self.stepping.divide(np.array(pair)) for pair in pairwise(edges(start, end, self._breaks[first:last]))
            ]
            self._cached_intervals[start, end] = [
                (times, np.full(len(times) - 1, step) if step else np.diff(times), held.at(times[0])) for times in grids
            ]
        return self._cached_intervals[start, end]

    def _advance_interval(self, runs: Runs, times: Array, lengths: Array, given: Inputs) -> Runs:
        """Steps through `times`, within which no input jumps and no total's period begins or ends."""
        x, totals, start, end = runs.x, list(runs.totals), float(times[0]), float(times[-1])
        active = [index for index, each in enumerate(self._accumulators) if each.covers(start)]
        before = {**given, "u": self.problem.rest.before(start) if start == self.problem.clock.today else runs.u}
        for index in active:
            totals[index] = self._accumulators[index].open(totals[index], x, start, end, given, before)
        history = runs.history
        if self.problem.model.lags:
            history = self._lags.store(history, {**given, "x": x, "t": np.array([[start]])})
        width = max(x.shape[1], given["u"].shape[1], given["p"].shape[1])
        interpreted = self._fusible and (width <= NARROW or self.stepping.method is rosenbrock)
        self._work += len(lengths) * self._operations * (3 * width if interpreted else width + _CALL_OVERHEAD)
        compiled = self.compiled_loop if self._work > _WORTH_COMPILING else None
        if loop := compiled or (self._interpreted if interpreted else None):
            x, updated = self._fused_steps(loop, x, totals, times, lengths, given)
        else:
            x, updated = self._array_steps(runs, totals, times, lengths, given)
        for index, total in zip(self._stepwise, updated, strict=True):
            totals[index] = total if index in active else totals[index]
        if history:
            history, x = self._lags.fill(history, x, end)
        if self.problem.clock.step and given["w"].size:
            given["w"] = self.problem.model.held.at(end)
        closed = tuple(each.close(total, x, end, given) for each, total in zip(self._accumulators, totals, strict=True))
        return Runs(end, x, given["u"], runs.p, closed, runs.rng, history)

    def _fused_steps(
        self, loop: _FusedLoop, x: Array, totals: list[Array], times: Array, lengths: Array, given: Inputs
    ) -> tuple[Array, list[Array]]:
        ends = np.cumsum([0, *(each.size for each in self._stepwise.values())]).tolist()
        stacked = np.empty((ends[-1], max((totals[index].shape[1] for index in self._stepwise), default=1)))
        for index, (first, last) in zip(self._stepwise, pairwise(ends), strict=True):
            stacked[first:last] = totals[index]
        x, stacked = loop((x, stacked, given["u"], given["p"]), given["w"], times[:-1], lengths)
        return x, [stacked[first:last] for first, last in pairwise(ends)]

    def _array_steps(
        self, runs: Runs, totals: list[Array], times: Array, lengths: Array, given: Inputs
    ) -> tuple[Array, list[Array]]:
        """The steps in NumPy, with each operation on all runs at once."""
        x, method, updated = runs.x, self.stepping.method, [totals[index] for index in self._stepwise]

        def curves(states: Array, t: Array) -> list[Array]:
            return self._curves(None, x=states, t=t, **given) if updated else []

        points: list[list[Array]] = []
        for t, h in zip(times[:-1].reshape(-1, 1, 1), lengths.tolist(), strict=True):
            points = [points[2] if len(points) == 3 else curves(x, t)]
            if self.events and runs.rng:
                x = self.events.step(x, t, h, given, runs.rng)
            else:
                halfway, x = method(lambda state, time: self._rates(None, x=state, t=time, **given)[0], x, t, h)
            if method is not euler:
                points += [curves(halfway, t + h / 2), curves(x, t + h)]
            middle = t if method is euler else t + h / 2
            updated = [
                each.step(total, values, each.weight_at(middle), t, h)
                for each, total, *values in zip(self._stepwise.values(), updated, *points, strict=True)
            ]
        return x, updated


def _hoist_radii(problem: Problem) -> tuple[Problem, list[Node]]:
    """A spectral radius of parameters is worked out once a run, as one more of them, and not in every step."""
    model, radii = problem.model, list[Node]()

    def rule(node: Node) -> Node | None:
        if node.op != "radius" or node.reads != {"p"}:
            return None
        radii.append(node)
        return graph.leaf("p", len(model.nominal) + len(radii) - 1)

    (rates,), nominal = graph.rewrite([model.rates], rule), model.nominal
    for radius in radii:
        nominal = np.append(nominal, evaluate(radius, p=nominal[:, None]))
    return replace(problem, model=replace(model, rates=rates, nominal=nominal)) if radii else problem, radii
