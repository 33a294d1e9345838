"""A start that steers the wave through: in each period, the least strength that keeps the limits for a while."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.discretization import Discretization
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.rollout import Rollout
from epiplan.simulation.symbolic import Buffered


def steered(level: Discretization, at_rest: Rollout, strong: Rollout, bang_bang: bool = False) -> Rollout | None:
    """Only the controls that `strong` uses are raised, for the limits that it helps and that break at rest.

    If `bang_bang`, they are at rest or at full strength, and the look ahead is no longer than one period.
    """
    grid, stage, terms, setting = level.grid, level.runner.stage, level.runner.terms, level.sharp
    helped = np.flatnonzero(((at_rest.paths > 0) & (strong.paths < at_rest.paths))[: terms.limit_paths])
    if not helped.size:
        return None
    used = np.bincount(grid.row, strong.decisions > grid.rest)[grid.row] > 0
    switches = np.append(np.flatnonzero(grid.switches().any(axis=0)), grid.size)
    period = int(np.diff(switches).max().clip(max=grid.size // 4))
    ahead = max(period, 1) if bang_bang else period + int(np.clip(grid.size / 12, 2, 12))
    run = Buffered(stage.function.mapaccum(ahead))
    weak, mighty = (grid.controls(plan) for plan in (grid.rest, np.where(used, 1.0, grid.rest)))
    # Padded past the end, and by stage, so that a window is one block of memory.
    weak, mighty, data = (
        np.pad(a, ((0, 0), (0, ahead)), "edge").T.copy() for a in (weak, mighty, stage.data(grid, setting))
    )
    counted = np.pad(level.runner.in_paths[helped], ((0, 0), (0, ahead))).T

    def holds(k: int, share: float) -> bool:
        window = slice(k, k + ahead)
        run.inputs[1][:] = (weak[window] + share * (mighty[window] - weak[window])).ravel()
        run.run()
        return bool((run.outputs[1].reshape(ahead, -1)[:, stage.paths[-1, helped]][counted[window]] <= 0).all())

    shares, state, k = np.zeros(grid.size), setting.x[terms.live], 0
    while k < grid.size:
        run.inputs[0][:], run.inputs[2][:] = state, data[k : k + ahead].ravel()
        low, high = (0.0, 0.0) if holds(k, 0.0) else (0.0, 1.0)
        for _ in range(OPTIONS.steering_halvings if high and not bang_bang else 0):
            low, high = (low, middle) if holds(k, middle := (low + high) / 2) else (middle, high)
        holds(k, high)
        taken = min(int(switches[np.searchsorted(switches, k, "right")]) - k, ahead)
        shares[k : k + taken], state = high, run.outputs[0].reshape(ahead, -1)[taken - 1].copy()
        k += taken
    return level.rollout(grid.tidy(grid.rest + used * (1 - grid.rest) * _by_decision(level, shares)))


def _by_decision(level: Discretization, shares: Array) -> Array:
    most = np.zeros(level.grid.count + 1)
    np.maximum.at(most, level.grid.index, np.broadcast_to(shares, level.grid.index.shape))
    return most[:-1]
