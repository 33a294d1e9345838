"""One step of the model and of its totals as a single CasADi function, and CasADi's loop over such steps."""

from collections.abc import Sequence

import casadi as ca

from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.simulation.methods import Method, euler
from epiplan.simulation.symbolic import Buffered, as_function, input_symbols
from epiplan.simulation.totals import SYMBOLIC, Accumulator

NARROW = 64  # up to this many runs, CasADi one run at a time beats the overhead of NumPy's calls


def fused_step(problem: Problem, method: Method, accumulators: Sequence[Accumulator]) -> ca.Function:
    """A scalar function from (x, totals, u, p, w, t, h) to (x, totals) at the end of the step."""
    x, u, p, w, t = input_symbols(problem, ca.SX).values()
    h, rates = ca.SX.sym("h"), as_function(problem, [problem.model.rates], ca.SX)
    halfway, end = method(lambda state, time: rates(state, u, p, w, time), x, t, h)
    points = [(x, t)] if method is euler else [(x, t), (halfway, t + h / 2), (end, t + h)]
    before, after = [ca.SX.sym("total", each.size) for each in accumulators], []
    for each, total in zip(accumulators, before, strict=True):
        curves = as_function(problem, [each.curve, each.weight or each.curve], ca.SX)
        values, weights = zip(*(curves(state, u, p, w, time) for state, time in points), strict=True)
        weight = weights[len(points) // 2] if each.weight else 1.0
        after.append(each.step(total, values, weight, t, h, SYMBOLIC))
    inputs = [x, ca.vertcat(ca.SX(0, 1), *before), u, p, w, t, h]
    return ca.Function("step", inputs, [ca.densify(end), ca.densify(ca.vertcat(ca.SX(0, 1), *after))], {"cse": True})


class InterpretedLoop:
    """Repeats a `fused_step` in CasADi's virtual machine, run by run."""

    def __init__(self, step: ca.Function) -> None:
        self._step, self._mapped = step, dict[int, Buffered]()

    def __call__(self, columns: Sequence[Array], w: Array, starts: Array, lengths: Array) -> tuple[Array, Array]:
        """x and the totals after the steps, given `columns` = (x, totals, u, p) with a column a run, or one for all."""
        width = max(each.shape[1] for each in columns)
        padded = 1 << (width - 1).bit_length() if width <= NARROW else -(-width // NARROW) * NARROW
        if padded not in self._mapped:
            self._mapped[padded] = Buffered(self._step.map(padded))
        step = self._mapped[padded]
        for target, values in zip(step.inputs, (*columns, w), strict=False):
            target.reshape(padded, len(values))[:width] = values.T
        (x, totals, *_, t, h), (later, added) = step.inputs, step.outputs
        for t[:], h[:] in zip(starts.tolist(), lengths.tolist(), strict=True):
            step.run()
            x[:], totals[:] = later, added
        return later.reshape(padded, -1)[:width].T.copy(), added.reshape(padded, len(columns[1]))[:width].T.copy()
