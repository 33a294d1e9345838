"""The replay's integrator: CVODES at tight tolerances."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from epiplan.errors import SolverError
from epiplan.model import graph
from epiplan.model.graph import Array
from epiplan.model.model import Model
from epiplan.model.problem import Problem
from epiplan.simulation.smoothing import has_kinks, smoothed
from epiplan.simulation.symbolic import Buffered, input_symbols, lower, silenced, symbol_type
from epiplan.verify.blow_up import EXPLODED, BlowUp
from epiplan.verify.chebyshev import NODES
from epiplan.verify.interrupts import kept_interrupts
from epiplan.verify.recursion import Recursion

RELATIVE_TOLERANCE = 1e-11
SMALLEST = 1e-290  # below this, floating point cannot follow a state
_HEADROOM = 1e5  # a small state's scale over its size
_MOST_CUTS = 3


@dataclass(frozen=True)
class _Attempt:
    """One way to run CVODES. If `deepest_fall` is above 0, each state's absolute tolerance follows its size at the
    start of a piece, and the piece is cut shorter where a state falls by more than that factor.
    """

    rates: graph.Node
    options: Mapping[str, object]
    deepest_fall: float = 0.0


class Integrator:
    """Takes a state through pieces of time, in each of which the controls and held inputs are constant."""

    def __init__(self, problem: Problem) -> None:
        self._rates, self._blow_up = problem.model.rates, BlowUp(problem)
        self._solvers: list[tuple[Buffered, float]] = []
        self._inputs = input_symbols(problem, symbol_type([self._rates]))
        self._size = float(np.abs(problem.model.initial_states()).max()) or 1.0
        # Error control is all but relative, since a seed that is suppressed to 1e-200 may grow back. Each later
        # setting is for models on which the one before gives up: stiff ones, ones that slide along a switch,
        # and ones whose rates are rounding noise. Only the last loses sight of small states.
        explicit = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
        self._untried = [
            _Attempt(self._rates, {**explicit, "abstol": 1e-40, "max_num_steps": 600}, 1e-22),
            _Attempt(self._rates, {"abstol": 1e-40, "max_num_steps": 5000}, 1e-22),
            _Attempt(self._rates, {"abstol": 1e-17, "max_num_steps": 3000}, 1e-4),
        ]
        rates, steps = self._rates, 10_000
        if has_kinks([rates]):
            rates, steps = smoothed(problem, [rates], graph.constant(1e-8))[0], 200_000
            self._untried.append(_Attempt(rates, {"abstol": 1e-17, "max_num_steps": steps}, 1e-4))
        self._untried.append(_Attempt(rates, {"abstol": 1e-17, "max_num_steps": steps}))

    def run(self, x: Array, starts: Array, lengths: Array, u: Array, w: Array, p: Array) -> Array:
        """States by (state, piece, node): at the Chebyshev nodes of each piece.

        One column `x` is carried from piece to piece; with a column for each piece, they are independent.
        """
        count, chained = len(starts), x.shape[1] == 1
        states = np.empty((count, len(NODES), len(x)))
        given = np.vstack([u, np.repeat(p[:, None], count, axis=1), w, starts, lengths]).T.copy()
        state = x[:, 0]
        with silenced(), kept_interrupts() as interrupts:
            for piece in range(count):
                states[piece, 0] = state = state if chained else x[:, piece]
                later = self._advance(state, given[piece])
                if interrupts:
                    raise interrupts[0]
                if later is None:
                    raise self._failure(state, given[piece])
                states[piece, 1:] = later
                state = states[piece, -1]
        return states.transpose(2, 0, 1)

    def _advance(self, state: Array, given: Array, cuts: int = 0) -> Array | None:
        """The states at the later nodes of one piece; None if they cannot be reached."""
        for index, (solver, deepest_fall) in enumerate(self._attempts()):
            scale = self._scale(state, deepest_fall)
            solver.inputs[0][:] = state / scale
            solver.inputs[1][:] = np.concatenate([scale, given])
            if solver.run() and abs(later := solver.outputs[0].reshape(-1, len(state)) * scale).max() < EXPLODED:
                del self._solvers[:index]  # what gave up once would do so again, slowly
                if deepest_fall and cuts < _MOST_CUTS:
                    # A state that changes sign passes through zero, and has lost nothing.
                    fallen = np.abs(later) < deepest_fall * np.minimum(np.abs(state), scale / _HEADROOM)
                    if (fallen.any(axis=0) & (np.abs(state) > SMALLEST)).any():
                        return self._node_by_node(state, given, cuts + 1)
                return later
        return None

    def _scale(self, state: Array, deepest_fall: float) -> Array:
        sizes = np.abs(state) * bool(deepest_fall)
        return np.where(sizes > SMALLEST, np.minimum(sizes * _HEADROOM, self._size), self._size)

    def _node_by_node(self, state: Array, given: Array, cuts: int) -> Array | None:
        states, (start, length) = [state], given[-2:]
        for first, last in pairwise(NODES):
            later = self._advance(
                states[-1], np.append(given[:-2], [start + first * length, (last - first) * length]), cuts
            )
            if later is None:
                return None
            states.append(later[-1])
        return np.array(states[1:])

    def _attempts(self) -> Iterator[tuple[Buffered, float]]:
        yield from self._solvers
        while self._untried:
            attempt = self._untried.pop(0)
            self._solvers.append((self._cvodes(attempt), attempt.deepest_fall))
            yield self._solvers[-1]

    def _cvodes(self, attempt: _Attempt) -> Buffered:
        x, u, p, w, t = self._inputs.values()
        share, h, scale = type(x).sym("share"), type(x).sym("h"), type(x).sym("scale", x.numel())
        equations = {"x": x, "t": share, "p": ca.vertcat(scale, u, p, w, t, h)}
        rates = lower([attempt.rates], {**self._inputs, "x": x * scale, "t": t + share * h})[0]
        equations["ode"] = h * ca.densify(rates) / scale
        quiet = {"disable_internal_warnings": True, "show_eval_warnings": False, "reltol": RELATIVE_TOLERANCE}
        cvodes = ca.integrator("replay", "cvodes", equations, 0.0, NODES[1:].tolist(), {**quiet, **attempt.options})
        return Buffered(cvodes.factory("piece", ["x0", "p"], ["xf"]))

    def _failure(self, start: Array, given: Array) -> SolverError:
        """Creeps up to the last moment that can be reached."""
        given, state = given.copy(), start
        for _ in range(14):
            given[-1] /= 2
            if (later := self._advance(state, given)) is not None:
                state = later[-1].copy()
                given[-2] += given[-1]
        return self._blow_up.error(start, state, given)


_thread = threading.local()  # an integrator owns its memory, so threads cannot share one


def integrator_for(problem: Problem) -> Integrator | Recursion:
    made: WeakKeyDictionary[Model, Integrator | Recursion] = vars(_thread).setdefault("made", WeakKeyDictionary())
    if problem.model not in made:
        made[problem.model] = (Recursion if problem.clock.step else Integrator)(problem)
    return made[problem.model]
