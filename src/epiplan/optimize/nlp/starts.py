"""Simple plans of different kinds, from which searches start.

Local optima differ in kind: one plan steers the wave through at capacity, another suppresses it until the end.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.discretization import Discretization
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.rollout import Rollout


def constant_plans(grid: Grid) -> list[Array]:
    return [grid.tidy(plan) for plan in (grid.rest, *(np.full(grid.count, s) for s in (1.0, 0.5, 0.25, 0.75, 0.1)))]


def varied_plans(grid: Grid) -> Iterator[Array]:
    """More constant levels; single stretches early and late; with several controls, each alone and some at random."""
    yield from (grid.tidy(np.full(grid.count, share)) for share in (0.17, 0.33, 0.42, 0.58, 0.67, 0.87))
    when = _progress(grid)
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
    for row in set(grid.row.tolist()):
        own = grid.row == row
        sums = [np.cumsum(((plan - grid.rest) * grid.durations)[own]) for plan in (first, second)]
        parted += np.abs(sums[0] - sums[1]).max()
        effort += max(np.abs(each).max() for each in sums)
    return parted / effort if effort > 1e-6 * grid.durations.sum() else 0.0


def ranked(level: Discretization, rollouts: Sequence[Rollout]) -> list[Rollout]:
    usable = [rollout for rollout in rollouts if np.isfinite(level.breach(rollout))]
    return sorted(usable, key=level.standing)


def choose_starts(level: Discretization, rollouts: Sequence[Rollout], count: int) -> list[Array]:
    """Rest and the best simple plan; then the best of those that are unlike all before, and the strongest."""
    order = [rollout.decisions for rollout in ranked(level, rollouts)]
    starts = [rollouts[0].decisions if np.isfinite(level.breach(rollouts[0])) or not order else order[0]]
    for plan in (*order, rollouts[1].decisions) if np.isfinite(level.breach(rollouts[1])) else order:
        least = OPTIONS.unlike if len(starts) > 1 else OPTIONS.different
        room = len(starts) < count - (plan is not rollouts[1].decisions and count > 3)
        if room and all(distance(level.grid, plan, other) > least for other in starts):
            starts.append(plan)
    return starts


def contrary(level: Discretization, rollouts: Sequence[Rollout], optima: Sequence[Rollout]) -> Array | None:
    """The cheapest simple plan that holds, among those whose epidemic ends least like that of any of the `optima`."""
    holding = [rollout for rollout in rollouts if level.breach(rollout) == 0]
    if not holding or not optima or not optima[0].states.size:
        return None
    sizes = np.max([np.abs(rollout.states).max(axis=1) for rollout in (*holding, *optima)], axis=0) + 1e-300
    ends, known = (np.array([rollout.states[:, -1] / sizes for rollout in each]) for each in (holding, optima))
    unlike = np.abs(ends[:, None] - known).sum(axis=2).min(axis=1)
    far = [rollout for rollout, how in zip(holding, unlike, strict=True) if how >= 0.6 * unlike.max()]
    return min(far, key=lambda rollout: rollout.cost).decisions


def early_release(level: Discretization) -> Rollout | None:
    """Full strength from the first, for as short a time as holds: this pushes the wave past the end."""
    grid, when, found = level.grid, _progress(level.grid), None
    too_short, enough = 0.0, 1.0
    for _ in range(6):
        middle = (too_short + enough) / 2
        rollout = level.rollout(grid.tidy(np.where(when < middle, 1.0, grid.rest)))
        too_short, enough, found = (
            (too_short, middle, rollout) if level.breach(rollout) == 0 else (middle, enough, found)
        )
    return found


def _progress(grid: Grid) -> Array:
    """When each decision comes, from 0 for the first to 1 for the last."""
    used, moments = grid.index >= 0, np.zeros(grid.count)
    moments[grid.index[used]] = np.broadcast_to(grid.starts, used.shape)[used]
    return (moments - moments.min()) / max(np.ptp(moments), 1e-300)
