"""The replay of difference equations: their exact recursion."""

from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.simulation.symbolic import StepLoop, input_symbols, lower, symbol_type
from epiplan.verify.blow_up import EXPLODED, BlowUp

_BLOCK = 100  # steps in one call, since a call costs more than a small model's step


class Recursion:
    """Stands in for the `Integrator` where the model has a `step`."""

    def __init__(self, problem: Problem) -> None:
        inputs = input_symbols(problem, symbol_type([problem.model.rates]))
        x, *others = inputs.values()
        h = type(x).sym("h")
        later = ca.densify(x + h * lower([problem.model.rates], inputs)[0])
        self._step, self._blow_up = ca.Function("recursion", [x, ca.vertcat(*others, h)], [later]), BlowUp(problem)
        self._any_steps = StepLoop(self._step)

    @cached_property
    def _whole_block(self) -> StepLoop:
        return StepLoop(self._step, _BLOCK)

    def run(self, x: Array, starts: Array, lengths: Array, u: Array, w: Array, p: Array) -> Array:
        """States by (state, step, start or end), from the one column `x`."""
        given = np.vstack([u, np.repeat(p[:, None], len(starts), axis=1), w, starts, lengths])
        states = np.hstack([x, np.empty((len(x), len(starts)))])
        for first in range(0, len(starts), _BLOCK):
            block = given[:, first : first + _BLOCK]
            loop = self._whole_block if block.shape[1] == _BLOCK else self._any_steps
            states[:, first + 1 : first + 1 + _BLOCK] = later = loop(states[:, first], block)[0]
            for last in first + np.flatnonzero(~(np.abs(later) < EXPLODED).all(axis=0))[:1]:
                raise self._blow_up.error(states[:, last], states[:, last], given[:, last])
        return np.stack([states[:, :-1], states[:, 1:]], axis=2)
