"""Sizes and transforms, learned from a few runs, that make any problem look alike to a solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import casadi as ca
import numpy as np

from epiplan.model.graph import Array, Node
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.rollout import Rollout, RolloutRunner
from epiplan.optimize.nlp.stage import Setting
from epiplan.simulation.symbolic import Symbolic


@dataclass(frozen=True)
class Scales:
    """A state is divided by `states`, and where `logarithmic` goes through asinh, as every path does.

    asinh is a logarithm for large values, which makes exponential growth linear, but it cannot fail at zero.
    """

    states: Array
    logarithmic: Array
    paths: Array
    gaps: Array
    totals: dict[Node, Array]
    limits: Array  # for each limit's entries: the every-moment ones, which lead the paths, and then the gaps

    def shrink(self, x: Array) -> Array:
        scaled = x / self.states[:, None]
        return np.where(self.logarithmic[:, None], np.arcsinh(scaled), scaled)

    def shrink_symbol(self, x: Symbolic) -> Symbolic:
        return self._each(ca.asinh, x / self.states)

    def grow_symbol(self, z: Symbolic) -> Symbolic:
        return self._each(ca.sinh, z) * self.states

    def _each(self, function: Symbolic, vector: Symbolic) -> Symbolic:
        entries = [function(vector[i]) if flag else vector[i] for i, flag in enumerate(self.logarithmic)]
        return ca.vertcat(*entries) if entries else vector

    def breach(self, rollout: Rollout) -> float:
        """About the sum of each limit's excess over its size."""
        excess = np.append(rollout.paths[: len(self.limits) - len(self.gaps)], rollout.gaps) / self.limits
        breach = float(np.arcsinh(np.maximum(excess, 0)).sum())
        return breach if np.isfinite([breach, rollout.cost]).all() else np.inf


def without_blowups(rollouts: Sequence[Rollout]) -> list[Rollout]:
    """A run that blows up says nothing of the sizes that matter. Where some do, nor do those that come near it."""
    reaches = np.nan_to_num([np.abs(each.states).max(initial=0.0) for each in rollouts], nan=np.inf, posinf=np.inf)
    least = max(reaches.min(), 1.0)
    tame = np.isfinite(reaches) & (reaches <= (1e9 if reaches.max() <= 1e9 * least else 100.0) * least)
    return list(compress(rollouts, tame)) or list(rollouts[:1])


def learn_scales(runner: RolloutRunner, rollouts: Sequence[Rollout], setting: Setting) -> Scales:
    terms, usable = runner.terms, without_blowups(rollouts)
    states = np.nan_to_num(np.hstack([rollout.states for rollout in usable]))
    largest, least = np.abs(states).max(axis=1), states.min(axis=1)
    # A chain of compartments fills from empty over the first few steps of difference equations.
    seeded = np.array([rollout.states[:, min(len(states), runner.grid.size // 4) :].min(axis=1) for rollout in usable])
    floor = np.where(states > 0, states, np.inf).min(axis=1)
    logarithmic = (least >= 0) & (seeded > 0).all(axis=0) & (largest > OPTIONS.wide_range * floor)
    sizes = np.where(logarithmic, np.maximum(floor, 1e-30 * largest), largest)

    limits = _least_positive([runner.limit_sizes(rollout, setting) for rollout in usable[:6]])
    totals = {total: _typical([rollout.totals[total][:, 0] for rollout in usable]) for total in usable[0].totals}
    peaks = _least_positive([rollout.paths[terms.limit_paths :] for rollout in usable])
    paths = np.append(limits[: terms.limit_paths], peaks)
    return Scales(np.where(sizes > 0, sizes, 1.0), logarithmic, paths, limits[terms.limit_paths :], totals, limits)


def _least_positive(samples: Sequence[Array]) -> Array:
    sizes = np.nan_to_num(np.abs(np.array(samples)), nan=0.0, posinf=0.0)
    least = np.where(sizes > 1e-9 * sizes.max(axis=0), sizes, np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, 1.0)


def _typical(samples: Sequence[Array]) -> Array:
    """Between the least and the greatest, since a total may span decades."""
    greatest = np.nan_to_num(np.abs(np.array(samples)), nan=0.0, posinf=0.0).max(axis=0)
    return np.where(greatest > 0, np.sqrt(_least_positive(samples) * greatest), 1.0)
