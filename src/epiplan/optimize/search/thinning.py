"""Dynamic programming on a grid that adapts: of the runs that are in much the same state, only the best goes on."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.search.space import fingerprints

_MOST_FEATURES = 8


class Thinner:
    """Remembers how fine a grid gave the wanted number of cells, since the next moment needs about the same."""

    def __init__(self) -> None:
        self._cells = 30.0

    def __call__(self, states: Array, phases: Array, order: Array, most: int) -> Array:
        """At most `most` runs: in each cell of states and phases, the one that comes first in `order`."""
        features, kinds = _features(states)[order], fingerprints(phases)[order]
        kept = np.arange(most)
        for attempt in range(8):
            cells = fingerprints(np.floor(features * self._cells)) + kinds
            firsts = np.unique(cells, return_index=True)[1]
            if firsts.size <= most or kept.size == most:
                kept = np.sort(firsts)
            if 0.6 * most < firsts.size <= most or (attempt > 2 and kept.size < most):
                break
            self._cells = float(np.clip(self._cells * np.clip((0.85 * most / firsts.size) ** 0.6, 0.3, 4), 2, 1e9))
        # If the phases alone are too many, an even sample keeps both cheap runs and safe ones.
        return order[kept if kept.size <= most else kept[np.linspace(0, kept.size - 1, most).astype(int)]]


def _features(states: Array) -> Array:
    """A row for each run. Both the size and the logarithm of a state count: few infected may yet be many."""
    states = np.nan_to_num(states, nan=0.0, posinf=0.0, neginf=0.0)
    sizes = np.abs(states).max(axis=1, keepdims=True) + 1e-300
    shares = states / sizes
    features = (shares + 0.04 * np.log(np.abs(shares) + 1e-30)).T
    if features.shape[1] <= _MOST_FEATURES:
        return features
    sample = features[:: len(features) // 200 + 1]
    return features @ np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_MOST_FEATURES].T
