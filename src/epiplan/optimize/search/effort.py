"""Work, counted in the seconds that a typical laptop would need. Searches are sized by it, never by a clock."""

from collections.abc import Sequence

import numpy as np

from epiplan.model import graph
from epiplan.model.graph import Node
from epiplan.optimize.search.loop import Loop
from epiplan.policies.discrete import ControlLaw
from epiplan.simulation.methods import Method, euler, runge_kutta
from epiplan.simulation.simulator import Simulator

# For each step: how often the rates are worked out, and how often a total looks at its curve.
_STAGES: dict[Method, tuple[int, int]] = {euler: (1, 1), runge_kutta: (4, 3)}
_PER_CALL = 2e-6
_PER_VALUE = 1.2e-9
_MOST_BYTES = 40e6  # of one batch; a few copies of it are alive at a time


class Effort:
    def __init__(self, loop: Loop, simulator: Simulator) -> None:
        model, laws = simulator.problem.model, loop.space.laws
        steps = len(simulator.stepping.divide(loop.moments)) - 1
        stages, looks = _STAGES.get(simulator.stepping.method, (16, 3))
        curves = [total.args[0] for total in simulator.totals if "x" in total.args[0].reads]
        step = stages * (_work([model.rates]) + np.array([8, 5 * model.initial.size]))
        step += looks * (_work(curves) + np.array([8 * len(curves), 4 * sum(curve.size for curve in curves)]))
        turns = sum(len(law.moments) * _turn(law) for law in laws)
        calls, values = steps * step + len(loop.moments) * np.array([50, 20]) + turns
        self._overhead, self._each = float(calls * _PER_CALL), float(values * _PER_VALUE)
        # Runs branch before they are thinned, so a long list of levels must make batches narrower.
        self._fan = max(1.0, max(law.options for law in laws) / 6)
        remembered = sum(law.memory(1).size for law in laws)
        self.bytes_each = 8 * (2 * len(loop.space.genes) + remembered + int(_work([model.rates, *curves])[1]) + 20)

    def seconds(self, width: int) -> float:
        """For `width` runs from start to end."""
        return self._overhead + width * self._each

    def width(self, seconds: float, least: int, most: int) -> int:
        """How many runs take that long, besides the overhead, and fit in memory."""
        return int(max(min(max(seconds / self._each, least), most, _MOST_BYTES / self.bytes_each), 4))

    def tree_width(self, seconds: float, least: int, most: int) -> int:
        return max(int(self.width(seconds, least, most) / self._fan), 4)


def _turn(law: ControlLaw) -> graph.Array:
    """The calls and values of one law's turn. A rule compares its signal with each threshold."""
    return np.array([25, 90]) + np.array([3, 20]) * len(law.genes) * bool(law.signal)


def _work(roots: Sequence[Node]) -> graph.Array:
    """The number of NumPy calls, and of values that they make."""
    nodes = [node for node in graph.walk(roots) if node.args]
    values = sum(node.size + (node.data.rows.size // 10 if node.op == "linear" else 0) for node in nodes)
    return np.array([len(nodes), values + sum(20 * node.args[0].size for node in nodes if node.op == "radius")])
