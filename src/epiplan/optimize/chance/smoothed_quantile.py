"""The mean cost and each limit's excess at the edge of its risk, as smooth functions of a free plan."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.chance.options import OPTIONS
from epiplan.optimize.chance.training import Trial
from epiplan.optimize.nlp.grid import Grid
from epiplan.simulation.closed_loop import OpenLoop, simulate
from epiplan.simulation.ensemble import Ensemble, Outcomes
from epiplan.simulation.simulator import Runs, Simulator

_NUDGE = 1e-5
_FAR = -0.3  # a limit with this much room needs only a rough slope


class SmoothedQuantile:
    """The edge is a weighted mean over the draws that rank near it, so its slope is the mean of their slopes.

    A single quantile would jump from draw to draw. `shares` is the part of the draws that each entry may give up.
    """

    def __init__(self, ensemble: Ensemble, grid: Grid, p: Array, shares: Array, start: Trial) -> None:
        self._ensemble, self._grid, self._p = ensemble, grid, p
        self._centres, count = shares * p.shape[1], p.shape[1]
        costs = start.outcomes.cost[:count]
        slices = OPTIONS.cost_draws if costs.max() > costs.min() else 1
        self._for_cost = np.argsort(costs, kind="stable")[((np.arange(slices) + 0.5) * count / slices).astype(int)]
        self._last: tuple[bytes, Array, Array] | None = None

    def read(self, decisions: Array) -> Array:
        """The cost, and then each entry's relative excess at its edge."""
        return self._ranked(decisions)[0]

    def slopes(self, decisions: Array, basis: Array) -> Array:
        """Of `read`, along each column of `basis`, by differences: all nudged plans run in one batch."""
        values, order = self._ranked(decisions)
        near = values[1:] > _FAR
        most = max(2 * OPTIONS.edge_draws // max(int(near.sum()), 2), 6)
        samples = [(self._for_cost, np.full(len(self._for_cost), 1 / len(self._for_cost)))]
        for row, centre in enumerate(self._centres):
            ranks, weights = _kernel(centre, order.shape[1], most if near[row] else 3)
            samples.append((order[row, ranks], weights))
        draws = np.unique(np.concatenate([columns for columns, _ in samples]))
        # Nudges point into the range, since a model need not make sense outside it.
        nudges = np.where(decisions @ basis > 0.5 * basis.sum(axis=0), -_NUDGE, _NUDGE)
        plans = decisions[:, None] + np.column_stack([np.zeros(len(decisions)), basis * nudges])
        table = self._run(plans, draws)
        read = np.array([table[row][:, np.searchsorted(draws, at)] @ by for row, (at, by) in enumerate(samples)])
        return (read[:, 1:] - read[:, :1]) / nudges

    def _ranked(self, decisions: Array) -> tuple[Array, Array]:
        if not self._last or self._last[0] != decisions.tobytes():
            table = self._run(decisions[:, None], np.arange(self._p.shape[1]))[:, 0]
            order = np.argsort(-table[1:], axis=1, kind="stable")
            kernels = (_kernel(centre, order.shape[1], OPTIONS.edge_draws) for centre in self._centres)
            edges = [table[1 + row, order[row, ranks]] @ weights for row, (ranks, weights) in enumerate(kernels)]
            self._last = decisions.tobytes(), np.array([table[0, self._for_cost].mean(), *edges]), order
        return self._last[1:]

    def _run(self, plans: Array, draws: Array) -> Array:
        """By (the cost and then each entry, plan, draw)."""
        grid, at_once, parts = self._grid, max(2 * self._ensemble.width // len(draws), 1), []
        for first in range(0, plans.shape[1], at_once):
            some = plans[:, first : first + at_once]
            p = np.tile(self._p[:, draws], some.shape[1])
            simulator = self._ensemble.simulator()
            controls = np.stack([grid.controls(plan) for plan in some.T], axis=2)
            excess, size, cost, extras = simulator.values(self._follow(simulator, p, controls, len(draws)))
            rows = [cost, np.minimum(Outcomes(excess, size, cost, extras).relative, 10.0)]
            table = np.vstack([np.broadcast_to(each, (len(each), p.shape[1])) for each in rows])
            parts.append(table.reshape(len(table), -1, len(draws)))
        return np.concatenate(parts, axis=1)

    def _follow(self, simulator: Simulator, p: Array, controls: Array, repeats: int) -> Runs:
        """`controls` is by (control, stage, plan)."""
        times = self._grid.times
        runs = simulate(simulator, simulator.start(p), self._grid.problem.rest, float(times[0]))
        switches = np.flatnonzero(np.append(True, (controls[:, 1:] != controls[:, :-1]).any(axis=(0, 2))))
        plans = OpenLoop(times[switches], controls[:, switches], repeats)
        return simulate(simulator, runs, plans, float(times[-1]))


def _kernel(centre: float, count: int, most: int) -> tuple[Array, Array]:
    """At most about `most` ranks around `centre`, and their weights."""
    reach = min(OPTIONS.edge_draws / 2, max(centre / 2, 2.0))
    ranks = np.unique(np.clip(np.round(np.linspace(centre - reach, centre + reach, most + 2)[1:-1]), 0, count - 1))
    weights = np.cos((ranks - centre) / (reach + 1) * np.pi / 2) ** 2
    return ranks.astype(int), weights / weights.sum()
