"""Joint draws of the fitted parameters, in the unit box."""

from functools import partial

import numpy as np

from epiplan.core import progress
from epiplan.expr.graph import Array
from epiplan.fitting.descent import Point, descend
from epiplan.fitting.likelihood import Likelihood, Score

_SWEEPS = 10
_PROBES = 48
_ANCHORS = 300
_JITTER = 0.2


class Bell:
    """The likelihood near an optimum as a normal distribution, cut off at the bounds.

    At a bound its centre lies outside, so draws thin out from the bound as the likelihood does.
    """

    def __init__(self, likelihood: Likelihood, point: Point, score: Score) -> None:
        self.point, self.score = point, score
        self.slopes = likelihood.with_slopes(point.z)[1]
        # A count expected to be nearly 0 would seem to pin a parameter down, though its cost rises only in a line.
        variances = np.maximum(score.variances, np.where(likelihood.counts, 1e-2, 0.0))
        self.weights = np.where(likelihood.used, (variances * likelihood.widening) ** -0.5, 0.0)
        self.weighted = np.nan_to_num(self.weights[:, None] * self.slopes)
        self.root = _root(self.weighted)
        self.pull = point.gradient / likelihood.widening

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """A row for each draw."""
        centre = self.point.z - self.root @ (self.root.T @ self.pull)
        kept = np.empty((0, len(centre)))
        for _ in range(4):
            tried = centre + rng.standard_normal((count + 16, len(centre))) @ self.root.T
            kept = np.vstack([kept, tried[((tried >= 0) & (tried <= 1)).all(axis=1)]])
            if len(kept) >= count:
                return kept[:count]
        return rng.permutation(np.vstack([kept, self._by_gibbs(count - len(kept), rng)]))

    def _by_gibbs(self, count: int, rng: np.random.Generator) -> Array:
        """For when little of the bell is inside: a chain for each draw, which moves along one line at a time."""
        z, precision = self.point.z, self.weighted.T @ self.weighted + np.eye(len(self.point.z))
        # With the most confined coordinates first, the later lines run along the bounds and not into them.
        room = (np.minimum(z, 1 - z) - np.abs(self.root @ (self.root.T @ self.pull))) / np.linalg.norm(
            self.root, axis=1
        )
        order = np.argsort(room)
        lines = np.linalg.qr(self.root[order].T, mode="r")[:, np.argsort(order)]
        draws = np.tile(z, (count, 1))
        for line in [*lines, *np.eye(len(z))] * _SWEEPS:
            line = line / np.sqrt(np.sum((self.weighted @ line) ** 2) + line @ line)
            centre = -((draws - z) @ (precision @ line) + self.pull @ line)
            moving = line != 0
            to_bounds = np.array([-draws[:, moving], 1 - draws[:, moving]]) / line[moving]
            low, high = to_bounds.min(axis=0).max(axis=1), to_bounds.max(axis=0).min(axis=1)
            draws = np.clip(draws + (centre + _normal_between(low - centre, high - centre, rng))[:, None] * line, 0, 1)
        return draws


def _root(weighted: Array) -> Array:
    """A square root of the covariance. What the data leave open gets a spread as wide as the box."""
    return np.linalg.inv(np.linalg.qr(np.vstack([weighted, np.eye(weighted.shape[1])]), mode="r"))


def _normal_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    from scipy.special import log_ndtr, ndtri_exp

    sign = np.where(low + high > 0, -1.0, 1.0)  # only the lower tail keeps its digits
    first, last = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    share = rng.random(len(low))
    return np.clip(sign * ndtri_exp(last + np.log(share + (1 - share) * np.exp(first - last))), low, high)


class Sampler:
    """Draws from a bell for each optimum, in proportion to its mass."""

    def __init__(self, likelihood: Likelihood, bells: list[Bell]) -> None:
        self._sources = [bell if _is_straight(likelihood, bell) else _Bent(likelihood, bell) for bell in bells]
        masses = np.array([np.linalg.slogdet(bell.root)[1] - bell.point.cost for bell in bells])
        self._shares = np.exp(masses - masses.max()) / np.exp(masses - masses.max()).sum()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(count, self._shares)
        parts = [source.draw(int(each), rng) for source, each in zip(self._sources, counts, strict=True)]
        return rng.permutation(np.vstack(parts))


def _is_straight(likelihood: Likelihood, bell: Bell) -> bool:
    """Whether the bell's draws predict the data as it supposes, to within the data's noise."""
    probes = bell.draw(_PROBES, np.random.default_rng(0))
    errors = [np.sum(_departure(likelihood, bell, likelihood.means(z), z) ** 2) for z in probes]
    return bool(np.mean(errors) < 0.25 * len(bell.point.z))


def _departure(likelihood: Likelihood, bell: Bell, means: Array, aim: Array) -> Array:
    supposed = bell.weighted @ (aim - bell.point.z)
    return (bell.weights * (means - bell.score.means) - supposed)[likelihood.used]


class _Bent:
    """Where the likelihood is a curved ridge, a bell's draws fall off it and contradict the data.

    So some are moved until they predict what the bell supposed (randomise, then optimise), and the rest are scattered
    closely around those, along the ridge.
    """

    def __init__(self, likelihood: Likelihood, bell: Bell) -> None:
        self._likelihood, self._bell = likelihood, bell
        anchors, roots = [], []
        for count, aim in enumerate(bell.draw(_ANCHORS, np.random.default_rng(0))):
            progress.report(f"Drawing from the fit: {count / _ANCHORS:.0%}")
            point = descend(partial(self._point, aim), aim, 0.05, most=25)
            point = (
                point if np.isfinite(point.cost) else descend(partial(self._point, aim), bell.point.z, 0.05, most=25)
            )
            variances, axes = np.linalg.eigh(point.curvature)
            anchors.append(point.z)
            roots.append(axes / np.sqrt(np.maximum(variances, 1 / 0.2**2)))
        self._anchors, self._roots = np.array(anchors), np.array(roots)

    def _point(self, aim: Array, z: Array) -> Point:
        means, slopes = self._likelihood.with_slopes(z)
        residuals = np.append(_departure(self._likelihood, self._bell, means, aim), z - aim)
        weighted = (self._bell.weights[:, None] * slopes)[self._likelihood.used]
        return Point.of(z, float(residuals @ residuals) / 2, residuals, np.vstack([weighted, np.eye(len(z))]))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.integers(_ANCHORS, size=count)
        draws = self._anchors[chosen]
        for anchor, root in enumerate(self._roots):
            rows = np.flatnonzero(chosen == anchor)
            moved = draws[rows] + _JITTER * rng.standard_normal((len(rows), len(root))) @ root.T
            draws[rows] = np.where(((moved >= 0) & (moved <= 1)).all(axis=1, keepdims=True), moved, draws[rows])
        return draws
