"""Gives up a little of the objective to be rid of chatter that nobody would enact."""

from dataclasses import replace

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.defect_correction import Settled, resolve, settle
from epiplan.optimize.nlp.discretization import is_large
from epiplan.optimize.nlp.engine import Engine
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.stage import Setting


def without_chatter(engine: Engine, settled: Settled, setting: Setting) -> Settled:
    """Evens out each stretch of chatter, then finds the nearest plan to that which holds."""
    form, cost = engine.formulation, settled.verdict.cost
    grid = form.grid
    allowed = abs(cost) * (OPTIONS.large_allowance if is_large(form.runner) else OPTIONS.chatter_allowance)
    decisions = settled.point.z[: grid.count]
    # A lone spike is worth another solve only where that is quick.
    marked = np.flatnonzero(_chatter(grid, decisions, 2 if grid.size < OPTIONS.few_stages else 3))
    if not marked.size:
        return settled
    believed, even = form.runner(decisions, setting).cost, _evened(grid, decisions, marked)
    for strength in (30.0, 3.0, 0.3):
        aim = settled.aim.regularized(grid, even, strength)
        point = resolve(
            engine, settled.point, replace(aim, to_beat=believed + OPTIONS.real_turns * allowed), setting, "near"
        )
        calmer = point.z[: grid.count]
        if not point.converged or np.abs(grid.jumps(calmer)).sum() > 0.97 * np.abs(grid.jumps(decisions)).sum():
            break
        dearer = form.runner(calmer, setting).cost - believed
        if dearer > OPTIONS.real_turns * allowed:
            break
        if dearer <= allowed:
            calm = settle(engine, point, aim, setting)
            if calm and calm.verdict.holds and calm.verdict.cost <= cost + allowed:
                return calm
    return settled


def _chatter(grid: Grid, decisions: Array, least: int) -> Array:
    """Marks the moves in each stretch where a control turns back at least `least` times in quick succession."""
    jumps = grid.jumps(decisions)
    moves = np.flatnonzero(np.abs(jumps) > OPTIONS.noticeable)
    first, second = moves[:-1], moves[1:]
    soon = np.maximum(2, OPTIONS.soon * np.bincount(grid.row))[grid.row]
    turns = (jumps[first] * jumps[second] < 0) & (grid.row[first] == grid.row[second]) & (second - first <= soon[first])
    first, second = first[turns], second[turns]
    apart = (np.diff(second, prepend=-np.inf) > soon[second]) | (np.diff(grid.row[second], prepend=-1) != 0)
    stretch = np.cumsum(apart)
    often = np.bincount(stretch)[stretch] >= least
    marks = np.zeros(grid.count + 1)
    np.add.at(marks, first[often], 1)
    np.add.at(marks, second[often] + 1, -1)
    return (np.cumsum(marks)[:-1] > 0) & (grid.previous >= 0)


def _evened(grid: Grid, decisions: Array, marked: Array) -> Array:
    """Smooths the marked decisions by diffusion, keeping their sum. Clean switches stay."""
    even = decisions.copy()
    for _ in range(300):
        for _ in range(8):
            flow = (even[marked] - even[grid.previous[marked]]) / 4
            even[marked] -= flow
            even[grid.previous[marked]] += flow
        if not _chatter(grid, even, 2)[marked].any():
            break
    return even
