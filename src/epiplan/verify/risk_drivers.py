"""Which parameters decide whether a limit breaks."""

from collections.abc import Sequence

import numpy as np

from epiplan.model.draws import normal_scores
from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE
from epiplan.records.risk import Driver

_LEAST_OF_EACH = 20  # with fewer draws on one side of the limit, the count says too little
_MOST_BINS = 100
_NOTICEABLE = 0.15  # a correlation


class Drivers:
    """First-order Sobol indices, estimated from the draws at hand by sorting them into bins along each parameter.

    Unlike a correlation, this also finds a parameter that is dangerous at both ends of its range.
    Estimates are often correlated, and one would then seem to act where only its partner does. So a correlated
    parameter's effect is taken with the others held still, from a regression of the outcome's ranks on all of them.
    """

    def __init__(self, names: Sequence[str], p: Array) -> None:
        self._names, self._p = names, p
        self._ranks = [_ranks(row) for row in p]
        varying = np.ptp(p, axis=1) > 0
        self._scores = np.zeros_like(p)
        self._scores[varying] = normal_scores(np.reshape(self._ranks, p.shape)[varying])
        correlations = np.abs(self._scores @ self._scores.T / p.shape[1] - np.diag(varying.astype(float)))
        self._correlated = correlations.max(axis=1, initial=0.0) > max(_NOTICEABLE, 5 / p.shape[1] ** 0.5)

    def ranking(self, relative: Array) -> list[Driver]:
        """The parameters, most telling first, given one limit's relative excess in each draw."""
        broken, nearness = (relative > TOLERANCE).astype(float), _ranks(np.round(relative, 9))
        if not np.ptp(nearness):
            return []
        outcome = broken if _LEAST_OF_EACH <= broken.sum() <= len(broken) - _LEAST_OF_EACH else nearness
        drivers = [
            Driver(
                parameter=name,
                share=_explained(outcome, ranks),
                worse_when="higher" if (ranks - 0.5) @ (outcome - outcome.mean()) >= 0 else "lower",
                risk_when_low=float(broken[values <= np.quantile(values, 0.2)].mean()),
                risk_when_high=float(broken[values >= np.quantile(values, 0.8)].mean()),
            )
            for name, values, ranks in zip(self._names, self._p, self._ranks, strict=True)
            if np.ptp(values)
        ]
        if self._correlated.any():
            own = self._held_apart(normal_scores(nearness), float(broken.mean()))
            drivers = [driver.updated(**own.get(driver.parameter, {})) for driver in drivers]
        return sorted(drivers, key=lambda driver: -driver.share)

    def _held_apart(self, outcome: Array, risk: float) -> dict[str, dict[str, object]]:
        """Each correlated parameter's share, direction and risks, were it to move alone: a probit model."""
        from scipy.special import ndtr, ndtri

        slopes = np.linalg.lstsq(self._scores.T, outcome, rcond=None)[0]
        unexplained, edge = float(np.var(outcome - slopes @ self._scores)), -float(ndtri(np.clip(risk, 1e-9, 1 - 1e-9)))
        fifth = ndtri(np.linspace(0.81, 0.99, 10))
        found: dict[str, dict[str, object]] = {}
        for row in np.flatnonzero(self._correlated).tolist():
            # The others vary as before, but no longer with this one.
            spread = max(np.sqrt(max(1 - slopes[row] ** 2, unexplained)), 1e-3)
            low, high = (float(ndtr((side * slopes[row] * fifth - edge) / spread).mean()) for side in (-1, 1))
            found[self._names[row]] = {
                "share": float(slopes[row] ** 2 / (slopes @ slopes + unexplained)),
                "worse_when": "higher" if slopes[row] >= 0 else "lower",
                "risk_when_low": low * (risk > 0),
                "risk_when_high": high * (risk > 0),
            }
        return found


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
