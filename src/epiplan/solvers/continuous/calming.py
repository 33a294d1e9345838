"""Gives up a little of the objective to be rid of chatter that nobody would enact."""

from dataclasses import replace

import numpy as np

from epiplan.expr.graph import Array
from epiplan.solvers.continuous.grid import Grid
from epiplan.solvers.continuous.level import Level
from epiplan.solvers.continuous.settling import Settled, settle
from epiplan.solvers.continuous.stage import Setting

ALLOWANCE = 1e-3
_NOTICEABLE = 0.02  # of a control's range


def reversals(grid: Grid, decisions: Array) -> int:
    """How many noticeable moves are noticeably undone within two periods."""
    jumps = grid.jumps(decisions)
    jumps = np.where(np.abs(jumps) > _NOTICEABLE, np.sign(jumps), 0)
    undone = np.zeros(grid.count, dtype=bool)
    for lag in (1, 2):
        undone[:-lag] |= (jumps[:-lag] * jumps[lag:] < 0) & (grid.row[:-lag] == grid.row[lag:])
    return int(np.bincount(grid.row, undone).max())


def calmed(level: Level, settled: Settled, setting: Setting) -> Settled:
    """Prices each move, as dearly as the allowance permits."""
    grid, cost = level.grid, settled.verdict.cost
    decisions = settled.point.z[: grid.count]
    if reversals(grid, decisions) < 3:
        return settled
    engine = level.engine(calm=True)
    form, moved = engine.formulation, np.abs(grid.jumps(decisions)).sum()
    allowed = 0.9 * ALLOWANCE * abs(cost)
    row_high = np.append(settled.aim.row_high, form.row_high[len(settled.aim.row_high) :])
    # At a price of 1 the plan cannot lose more than the allowance; dearer ones often lose no more.
    for price in (30.0, 5.0, 1.0):
        aim = replace(level.aim(engine, level.weight(1.0) / settled.aim.weight), row_high=row_high)
        linear = aim.linear.copy()
        linear[form.moves] = price * aim.weight * max(allowed, 1e-9 / aim.weight) / moved
        aim = replace(aim, linear=linear)
        point = engine.solve(level.start(engine, decisions), aim, setting, "near")
        if not point.converged or level.sketch(point.z[: grid.count]).cost > level.sketch(decisions).cost + allowed:
            continue
        calm = settle(engine, point, aim, setting)
        if calm and calm.verdict.holds and calm.verdict.cost <= cost + allowed / 0.9:
            return calm if np.abs(grid.jumps(calm.point.z[: grid.count])).sum() < 0.95 * moved else settled
    return settled
