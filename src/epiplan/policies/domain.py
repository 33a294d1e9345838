"""The values that the planner may give one number of a plan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epiplan.model.graph import Array


@dataclass(frozen=True, eq=False)
class Domain:
    """The sorted `values`, or without them anything from `low` to `high`."""

    low: float
    high: float
    values: Array | None = None

    @staticmethod
    def among(values: ArrayLike) -> "Domain":
        ordered = np.sort(np.asarray(values, dtype=float), axis=None)
        return Domain(float(ordered[0]), float(ordered[-1]), ordered[np.diff(ordered, prepend=-np.inf) > 0])

    @staticmethod
    def between(low: float, high: float) -> "Domain":
        return Domain(low, high) if low < high else Domain.among(low)

    @property
    def stated(self) -> bool:
        return self.low == self.high

    def reaching(self, value: float) -> "Domain":
        """This choice, with a higher value allowed too."""
        if value <= self.high:
            return self
        return Domain(self.low, value) if self.values is None else Domain.among(np.append(self.values, value))

    def at_most(self, bound: ArrayLike) -> Array:
        """The highest value that is not above each bound; -inf if there is none."""
        if self.values is None:
            return np.where(np.less(bound, self.low), -np.inf, np.minimum(bound, self.high))
        return np.append(-np.inf, self.values)[np.searchsorted(self.values, np.asarray(bound), side="right")]

    def at_least(self, bound: ArrayLike) -> Array:
        """The lowest value that is not below each bound; inf if there is none."""
        if self.values is None:
            return np.where(np.greater(bound, self.high), np.inf, np.maximum(bound, self.low))
        return np.append(self.values, np.inf)[np.searchsorted(self.values, np.asarray(bound))]

    def above(self, bound: ArrayLike) -> Array:
        return self.at_least(np.nextafter(bound, np.inf))

    def nearest(self, wanted: Array) -> Array:
        if self.values is None:
            return np.clip(wanted, self.low, self.high)
        return self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, wanted)]

    def spread(self, most: int, around: float | None = None, reach: float = 1.0) -> Array:
        """Every value if there are few enough; else `most` even ones, within a share `reach` of the range `around`."""
        if self.values is not None and self.values.size <= most:
            return self.values
        low, high = self.low, self.high
        if around is not None:
            low, high = max(low, around - reach * (high - low)), min(high, around + reach * (high - low))
        points = self.nearest(np.linspace(high, low, most))[::-1]
        return points[np.diff(points, prepend=-np.inf) > 0]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        if self.values is not None:
            return rng.choice(self.values, count)
        # Thresholds on a growing epidemic matter by their order of magnitude.
        shares = np.where(rng.random(count) < 0.75, rng.random(count), 10 ** rng.uniform(-3, 0, count))
        return self.low + shares * (self.high - self.low)

    def perturb(self, rng: np.random.Generator, values: Array) -> Array:
        """Values near the given ones, at every scale from the next value to half of the range."""
        moves = rng.normal(size=values.shape)
        if self.values is None:
            return self.nearest(values + moves * (self.high - self.low) * 10 ** rng.uniform(-3.3, -0.5, values.shape))
        steps = np.sign(moves) * np.floor((self.values.size / 2 + 1) ** rng.random(values.shape) ** 2)
        places = np.searchsorted(self.values, values) + steps.astype(int)
        return self.values[np.clip(places, 0, self.values.size - 1)]


def combinations(options: list[Array]) -> Array:
    """A row for each way to take one value from each of `options`."""
    rows = np.empty((1, 0))
    for values in options:
        rows = np.column_stack([np.repeat(rows, len(values), axis=0), np.tile(values, len(rows))])
    return rows
