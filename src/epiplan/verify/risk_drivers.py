"""Which parameters decide whether a limit breaks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE

_LEAST_OF_EACH = 20  # with fewer draws on one side of the limit, the count says too little
_MOST_BINS = 100


class Drivers:
    """First-order Sobol indices, estimated from the draws at hand by sorting them into bins along each parameter.

    Unlike a correlation, this also finds a parameter that is dangerous at both ends of its range.
    """

    def __init__(self, names: Sequence[str], p: Array) -> None:
        self._names, self._p = names, p
        self._ranks = [_ranks(row) for row in p]

    def ranking(self, relative: Array) -> list[dict[str, Any]]:
        """The parameters, most telling first, given one limit's relative excess in each draw."""
        broken, nearness = (relative > TOLERANCE).astype(float), _ranks(np.round(relative, 9))
        if not np.ptp(nearness):
            return []
        outcome = broken if _LEAST_OF_EACH <= broken.sum() <= len(broken) - _LEAST_OF_EACH else nearness
        drivers = [
            {
                "parameter": name,
                "share": _explained(outcome, ranks),
                "worse_when": "higher" if (ranks - 0.5) @ (outcome - outcome.mean()) >= 0 else "lower",
                "risk_when_low": float(broken[values <= np.quantile(values, 0.2)].mean()),
                "risk_when_high": float(broken[values >= np.quantile(values, 0.8)].mean()),
            }
            for name, values, ranks in zip(self._names, self._p, self._ranks, strict=True)
            if np.ptp(values)
        ]
        return sorted(drivers, key=lambda driver: -float(driver["share"]))


def _ranks(values: Array) -> Array:
    """From 0 to 1, and equal for equal values."""
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[positions] / len(values)


def _explained(outcome: Array, ranks: Array) -> float:
    """The share of the outcome's variance that lies between bins, less what chance alone would put there."""
    count = len(outcome)
    bins = (ranks * np.clip(int(count**0.5), 2, _MOST_BINS)).astype(int)
    sizes, centred = np.bincount(bins), outcome - outcome.mean()
    between = float((np.bincount(bins, centred) ** 2 / np.maximum(sizes, 1)).sum() / (centred @ centred))
    spare = count - np.count_nonzero(sizes)
    return float(np.clip(1 - (1 - between) * (count - 1) / spare if spare else between, 0.0, 1.0))
