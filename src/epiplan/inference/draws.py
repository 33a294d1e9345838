"""Joint draws of the fitted parameters, in the unit box."""

from functools import partial

import numpy as np

from epiplan import progress
from epiplan.inference.bell import Bell, inside, triangle
from epiplan.inference.descent import Point, descend
from epiplan.inference.likelihood import Likelihood
from epiplan.model.graph import Array

_PROBES = 48
_ANCHORS = 400
_WIDEST_SCATTER = 0.05


class Sampler:
    """Draws from a bell for each optimum, in proportion to its mass."""

    def __init__(self, likelihood: Likelihood, bells: list[Bell]) -> None:
        self._sources = [bell if _is_straight(likelihood, bell) else _Ridge(likelihood, bell) for bell in bells]
        masses = np.array([np.linalg.slogdet(bell.root)[1] - bell.point.cost for bell in bells])
        self._shares = np.exp(masses - np.logaddexp.reduce(masses))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(count, self._shares / self._shares.sum())
        parts = [source.draw(int(each), rng) for source, each in zip(self._sources, counts, strict=True)]
        return rng.permutation(np.vstack(parts))


def _is_straight(likelihood: Likelihood, bell: Bell) -> bool:
    """Whether the bell's draws explain the data about as well as it supposes."""
    probes = bell.draw(_PROBES, np.random.default_rng(0))
    return bool(np.mean([_excess(likelihood, bell, z, z) for z in probes]) < 0.15 * len(bell.point.z))


def _excess(likelihood: Likelihood, bell: Bell, z: Array, aim: Array) -> float:
    """How much worse `z` fits than the bell supposes of `aim`."""
    return (likelihood.cost(z) - bell.point.cost) / likelihood.widening - bell.rise(aim)


def _typical(bell: Bell, rng: np.random.Generator) -> Array:
    """A few draws, stretched to have the mean and covariance of many: chance would leave their spread 4% off."""
    many = bell.draw(25 * _ANCHORS, rng)
    roots = [triangle(rows - rows.mean(axis=0)) / len(rows) ** 0.5 for rows in (many[:_ANCHORS], many)]
    own, wanted = (root * np.sign(np.diag(root))[:, None] for root in roots)
    few = many[:_ANCHORS] - many[:_ANCHORS].mean(axis=0)
    return np.clip(many.mean(axis=0) + few @ np.linalg.pinv(own) @ wanted, 0.0, 1.0)


class _Ridge:
    """Where the likelihood is a curved ridge, a bell's draws fall off it and contradict the data.

    So some are moved until they predict what the bell supposed (randomise, then optimise), and all draws are
    scattered closely around those anchors, along the ridge.
    """

    def __init__(self, likelihood: Likelihood, bell: Bell) -> None:
        self._likelihood, self._bell = likelihood, bell
        rng, anchors = np.random.default_rng(0), [self._point(bell.point.z, bell.point.z)]
        for count, aim in enumerate(_typical(bell, rng)):
            progress.report(f"Drawing from the fit: {count / _ANCHORS:.0%}")
            for start in (aim, bell.point.z):
                point = descend(partial(self._point, aim), start, 0.05, most=25)
                if _excess(likelihood, bell, point.z, aim) < 3 + len(aim) / 2:
                    anchors.append(point)
                    break
        self._anchors = np.array([point.z for point in anchors])
        precisions, axes = np.linalg.eigh([point.curvature for point in anchors])
        self._spreads, self._axes = 0.25 / np.sqrt(np.maximum(precisions, 1.0)), axes
        self._widest = _WIDEST_SCATTER
        while self._widest > 1e-6 and self._strays(rng):
            self._widest /= 2

    def _point(self, aim: Array, z: Array) -> Point:
        bell, used = self._bell, self._likelihood.used
        means, slopes = self._likelihood.with_slopes(z)
        departures = bell.weights * (means - bell.score.means) - bell.weighted @ (aim - bell.point.z)
        residuals = np.append(departures[used], z - aim)
        weighted = np.vstack([(bell.weights[:, None] * slopes)[used], np.eye(len(z))])
        return Point.of(z, float(residuals @ residuals) / 2, residuals, weighted)

    def _strays(self, rng: np.random.Generator) -> bool:
        """Whether scattering, which goes in straight lines, leaves the ridge."""
        chosen, cost = rng.integers(len(self._anchors), size=_PROBES), self._likelihood.cost
        pairs = zip(self._scattered(chosen, rng), self._anchors[chosen], strict=True)
        return not np.mean([cost(z) - cost(anchor) for z, anchor in pairs]) < 0.2 + 0.05 * self._anchors.shape[1]

    def _scattered(self, chosen: Array, rng: np.random.Generator) -> Array:
        anchors = self._anchors[chosen]
        along = rng.standard_normal(anchors.shape) * np.minimum(self._spreads, self._widest)[chosen]
        moved = anchors + sum(self._axes[chosen, :, axis] * along[:, [axis]] for axis in range(along.shape[1]))
        return np.where(inside(moved)[:, None], moved, anchors)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._scattered(rng.integers(len(self._anchors), size=count), rng)
