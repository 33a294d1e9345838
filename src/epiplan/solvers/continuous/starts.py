"""Simple plans of different kinds, from which searches start.

Local optima differ in kind: one plan steers the wave through at capacity, another suppresses it until the end.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from epiplan.expr.graph import Array
from epiplan.solvers.continuous.grid import Grid
from epiplan.solvers.continuous.level import Level
from epiplan.solvers.continuous.sketch import Sketch

_DIFFERENT = 0.1


def constant_plans(grid: Grid) -> list[Array]:
    return [grid.tidy(plan) for plan in (grid.rest, *(np.full(grid.count, s) for s in (1.0, 0.5, 0.25, 0.75, 0.1)))]


def varied_plans(grid: Grid) -> Iterator[Array]:
    """Single stretches early and late, and with several controls, each alone and some at random."""
    used = grid.index >= 0
    middles = np.zeros(grid.count)
    middles[grid.index[used]] = np.broadcast_to(grid.starts, used.shape)[used]
    when = (middles - middles.min()) / max(np.ptp(middles), 1e-300)
    for (start, end), share in itertools.product(
        itertools.combinations((0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.1), 2), (0.5, 1)
    ):
        yield grid.tidy(np.where((when >= start) & (when < end), share, grid.rest))
    controls = np.unique(grid.row, return_inverse=True)[1]
    if controls.any():
        random = np.random.default_rng(0)
        for control in range(min(controls.max() + 1, 6)):
            yield from (grid.tidy(np.where(test, 1.0, 0.0)) for test in (controls == control, controls != control))
        for _ in range(12):
            start, length, share = random.random((3, controls.max() + 1))[:, controls]
            yield grid.tidy(np.where((when >= start / 2) & (when < start / 2 + length), share, grid.rest))


def distance(grid: Grid, first: Array, second: Array) -> float:
    """How unlike two plans are, from 0 to 1: by how far their running sums part, which ignores chatter."""
    parted = effort = 0.0
    for row in np.unique(grid.row):
        own = grid.row == row
        sums = [np.cumsum(((plan - grid.rest) * grid.durations)[own]) for plan in (first, second)]
        parted += np.abs(sums[0] - sums[1]).max()
        effort += max(np.abs(each).max() for each in sums)
    return parted / effort if effort > 1e-6 * grid.durations.sum() else 0.0


def ranked(level: Level, sketches: Sequence[Sketch]) -> list[Sketch]:
    usable = [sketch for sketch in sketches if np.isfinite(level.breach(sketch))]
    return sorted(usable, key=lambda sketch: (round(level.breach(sketch), 6), sketch.cost))


def choose_starts(level: Level, sketches: Sequence[Sketch], count: int) -> list[Array]:
    """Rest, the best simple plan and the strongest; then the best of those that are unlike all before."""
    order = [sketch.decisions for sketch in ranked(level, sketches)]
    starts: list[Array] = []
    for plan in (sketches[0].decisions, *order[:1], sketches[1].decisions, *order[1:]):
        if len(starts) < count and all(
            distance(level.grid, plan, other) > (_DIFFERENT if len(starts) < 3 else 0.4) for other in starts
        ):
            starts.append(plan)
    return starts
