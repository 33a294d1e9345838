"""Totals kept up along the controller's own estimate of the run."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epiplan.feedback.observer import StateEstimate
from epiplan.feedback.timeline import PredictionModel
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.graph import Array, Node
from epiplan.simulation.symbolic import Buffered, Symbolic, as_function
from epiplan.simulation.totals import SYMBOLIC, parabola_peak


class Accrual:
    """`sums` hold the entries of all the totals, one after another. A `final` total holds its curve's latest value."""

    def __init__(self, timeline: PredictionModel, totals: Sequence[Node]) -> None:
        self._timeline, self.totals = timeline, list(totals)
        starts = [np.full(total.size, -np.inf if total.data.kind == "peak" else 0.0) for total in totals]
        self.sums = np.concatenate([np.empty(0), *starts])
        self._index, self._x = 0, timeline.problem.model.initial_states()[:, 0]
        self._offsets = np.cumsum([0, *(total.size for total in totals)]).tolist()
        if totals:
            x, p, row = timeline.symbols()
            before, sums = timeline.kind.sym("before", row.numel()), timeline.kind.sym("sums", self.sums.size)
            parts = zip(totals, ca.vertsplit(sums, self._offsets), strict=True)
            added = ca.vertcat(*(self._added(total, sum_, x, p, row, before) for total, sum_ in parts))
            outputs = [timeline.stepped(x, p, row)[0], ca.densify(added)]
            self._step = Buffered(ca.Function("accrue", [x, sums, p, row, before], outputs, {"cse": True}))

    def catch_up(self, estimate: StateEstimate) -> None:
        """Adds what has happened since the last estimate."""
        self.sums = self._advance(self._x, estimate.p, self._index, estimate.index)
        self._index, self._x = estimate.index, estimate.x

    def foreseen(self, estimate: StateEstimate, index: int) -> Array:
        """The sums as they will be at a later step."""
        return self._advance(estimate.x, estimate.p, estimate.index, index)

    def _advance(self, x: Array, p: Array, first: int, last: int) -> Array:
        if not self.totals:
            return self.sums
        (state, so_far, parameters, row, before), rows = self._step.inputs, self._timeline.rows
        state[:], so_far[:], parameters[:] = x, self.sums, p
        for index in range(first, last):
            row[:], before[:] = rows[index], self._timeline.row_before(index)
            self._step.run()
            state[:], so_far[:] = self._step.outputs
        return so_far.copy()

    def _added(
        self, total: Node, sum_: Symbolic, x: Symbolic, p: Symbolic, row: Symbolic, before: Symbolic
    ) -> Symbolic:
        timeline, how, t, h = self._timeline, total.data, row[-2], row[-1]
        points = timeline.along(total.args, x, p, row)
        values = [(point[0] != 0) * point[1] if how.kind == "duration" else point[0] for point in points]
        curve = as_function(timeline.problem, total.args[:1], timeline.kind)
        if how.kind == "peak":
            new = ca.fmax(sum_, values[0] if len(values) == 1 else parabola_peak(*values, xp=SYMBOLIC))
        elif how.kind == "final":
            new = curve(*{**timeline.split(timeline.stepped(x, p, row)[0], p, row), "t": t + h}.values())
        elif how.kind == "variation":
            new = sum_ + ca.fabs(values[0] - curve(*timeline.split(x, p, before).values()))
        else:
            new = sum_ + h * (values[0] if len(values) == 1 else (values[0] + 4 * values[1] + values[2]) / 6)
        inside = (t > how.start - SAME_MOMENT) * (t < how.end - SAME_MOMENT)
        return ca.if_else(ca.repmat(inside, total.size), new, sum_)
