"""The likelihood near an optimum as a normal distribution in the unit box, cut off at the bounds."""

import numpy as np

from epiplan.inference.levenberg_marquardt import Iterate
from epiplan.inference.likelihood import Likelihood, Score
from epiplan.model.graph import Array

_SWEEPS = 10


class Laplace:
    """At a bound its centre lies outside the box, so that draws thin out from the bound as the likelihood does."""

    def __init__(self, likelihood: Likelihood, point: Iterate, score: Score) -> None:
        self.point, self.score = point, score
        self.slopes = np.nan_to_num(likelihood.with_slopes(point.z)[1])
        # Fisher's information would have a count that is expected to be 0 pin a parameter down, though its cost
        # rises only in a line. The observed information does not, and is the same on average.
        rare = likelihood.counts & (score.means < 1)
        information = np.where(rare, likelihood.observed / score.means, 1.0) / score.variances
        ranged = (score.seen - score.means) ** 2 / score.variances**2 / np.maximum(score.residuals**2, 1e-6)
        information = np.where(likelihood.margin > 0, ranged, information)
        self.weights = np.where(likelihood.used, np.sqrt(information / likelihood.widening), 0.0)
        self.weighted = np.vstack([self.weights[:, None] * self.slopes, likelihood.prior(point.z)[1]])
        # A square root of the covariance. What the data leave open gets a spread as wide as the box.
        self.root = np.linalg.inv(triangle(np.vstack([self.weighted, np.eye(len(point.z))])))
        self._pull = point.gradient / likelihood.widening
        self._overshoot = -self.root @ (self.root.T @ self._pull)

    def rise(self, z: Array) -> float:
        """How far the cost at `z` is supposed to be above the optimum's."""
        move = z - self.point.z
        return float(self._pull @ move + np.sum((self.weighted @ move) ** 2) / 2)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """A row for each draw."""
        centre = self.point.z + self._overshoot
        kept = np.empty((0, len(centre)))
        for _ in range(6):
            tried = centre + rng.standard_normal((count + 16, len(centre))) @ self.root.T
            kept = np.vstack([kept, tried[inside(tried)]])
            if len(kept) >= count:
                return kept[:count]
        return rng.permutation(np.vstack([kept, self._by_gibbs(count - len(kept), rng)]))

    def _by_gibbs(self, count: int, rng: np.random.Generator) -> Array:
        """For when little of the Laplace approximation is inside: a chain for each draw, which moves along one line at
        a time.
        """
        z, precision = self.point.z, self.weighted.T @ self.weighted + np.eye(len(self.point.z))
        # With the most confined coordinates first, the later lines run along the bounds and not into them.
        order = np.lexsort([-np.abs(self._pull), np.minimum(z, 1 - z) / np.linalg.norm(self.root, axis=1)])
        lines = triangle(self.root[order].T)[:, np.argsort(order)]
        draws = np.tile(z, (count, 1))
        for direction in [*lines, *np.eye(len(z))] * _SWEEPS:
            line = direction / np.sqrt(np.sum((self.weighted @ direction) ** 2) + direction @ direction)
            centre = -((draws - z) @ (precision @ line) + self._pull @ line)
            moving = line != 0
            to_bounds = np.array([-draws[:, moving], 1 - draws[:, moving]]) / line[moving]
            low, high = to_bounds.min(axis=0).max(axis=1), to_bounds.max(axis=0).min(axis=1)
            moves = centre + _normal_between(low - centre, high - centre, rng)
            draws = np.clip(draws + moves[:, None] * line, 0.0, 1.0)
        return draws


def inside(rows: Array) -> Array:
    return np.asarray(((rows >= 0) & (rows <= 1)).all(axis=1))


def triangle(matrix: Array) -> Array:
    """The upper triangle R for which RᵀR is MᵀM. Forming MᵀM itself would lose half the digits."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _normal_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    from scipy.special import log_ndtr, ndtri_exp

    sign = np.where(low + high > 0, -1.0, 1.0)  # only the lower tail keeps its digits
    first, last = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    share = rng.random(len(low))
    return np.clip(sign * ndtri_exp(last + np.log(share + (1 - share) * np.exp(first - last))), low, high)
