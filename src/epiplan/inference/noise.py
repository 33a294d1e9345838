"""How reports scatter around the model: one class for each `noise`.

Costs are negative log-likelihoods less a constant, written as deviances so that they stay exact for counts of any size.
"""

import math
from typing import Protocol

import numpy as np

from epiplan.model.graph import Array

# A count that the model rules out is very unlikely rather than impossible, so that a search can start there.
LEAST_MEAN = 1e-12
_LOG_SIZES = (-5.0, 35.0)


class Noise(Protocol):
    estimated: bool

    def spread(self, observed: Array, means: Array) -> float:
        """The most likely spread, given the means."""

    def variance(self, means: Array, spread: float) -> Array: ...

    def deviance(self, observed: Array, means: Array, spread: float) -> Array: ...

    def least_cost(self, observed: Array, spread: float) -> float:
        """The cost that is left when the means equal the observations."""

    def sample(self, means: Array, spread: float, freedom: float, rng: np.random.Generator) -> Array:
        """Reports, allowing for the doubt in a spread that rests on `freedom` observations."""


class Normal:
    """The spread is the variance."""

    estimated = True

    def spread(self, observed: Array, means: Array) -> float:
        # Data without noise would otherwise be matched to the integrator's rounding.
        return max(float(np.mean((observed - means) ** 2)), (1e-8 * np.abs(observed).max()) ** 2, 1e-200)

    def variance(self, means: Array, spread: float) -> Array:
        return np.full(means.shape, spread)

    def deviance(self, observed: Array, means: Array, spread: float) -> Array:
        return (observed - means) ** 2 / spread

    def least_cost(self, observed: Array, spread: float) -> float:
        return len(observed) * math.log(spread) / 2

    def sample(self, means: Array, spread: float, freedom: float, rng: np.random.Generator) -> Array:
        return means + math.sqrt(spread) * rng.standard_t(freedom, means.shape)


class Poisson:
    estimated = False

    def spread(self, observed: Array, means: Array) -> float:
        return 0.0

    def variance(self, means: Array, spread: float) -> Array:
        return means + spread * means**2

    def deviance(self, observed: Array, means: Array, spread: float) -> Array:
        return 2 * _divergence(observed, means)

    def least_cost(self, observed: Array, spread: float) -> float:
        return 0.0

    def sample(self, means: Array, spread: float, freedom: float, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(means, 1e18)).astype(float)


class NegativeBinomial(Poisson):
    """The variance is mean + spread × mean². The spread's inverse is called the size."""

    estimated = True

    def spread(self, observed: Array, means: Array) -> float:
        """Newton's method on the log of the size, kept inside a shrinking bracket."""
        excess = ((observed - means) ** 2 - observed) / (means + 1) ** 2
        (low, high), h = _LOG_SIZES, 0.01
        at = float(np.clip(-math.log(max(excess.mean(), 0.1 / (means.max() + 1))), low + 1, high - 1))
        for _ in range(40):
            before, here, after = _costs(observed, means, np.exp(at + h * np.array([[-1.0], [0.0], [1.0]])))
            slope, bend = (after - before) / (2 * h), (after - 2 * here + before) / h**2
            low, high = (at, high) if slope < 0 else (low, at)
            if slope < 0 and at > math.log(1e3 * (means.max() + 1)):
                return 0.0  # no wider than Poisson
            step = float(np.clip(-slope / bend, -3, 3)) if bend > 0 else -math.copysign(3, slope)
            at = at + step if low <= at + step <= high else (low + high) / 2
            if abs(step) < 1e-3 or high - low < 1e-3:
                break
        return math.exp(-at)

    def deviance(self, observed: Array, means: Array, spread: float) -> Array:
        wider = _divergence(observed + 1 / spread, means + 1 / spread) if spread else 0.0
        return 2 * np.maximum(_divergence(observed, means) - wider, 0.0)

    def least_cost(self, observed: Array, spread: float) -> float:
        return float(_least_costs(observed, np.array([[1 / spread]]))[0]) if spread else 0.0

    def sample(self, means: Array, spread: float, freedom: float, rng: np.random.Generator) -> Array:
        if spread:
            spreads = spread * freedom / rng.chisquare(freedom, means.shape[-1])
            means = means * rng.gamma(1 / spreads, spreads, means.shape)
        return super().sample(means, spread, freedom, rng)


NOISES: dict[str, Noise] = {"normal": Normal(), "poisson": Poisson(), "negative-binomial": NegativeBinomial()}


def censored(low: Array, high: Array, means: Array, spread: float) -> tuple[Array, Array]:
    """For counts known only to lie from `low` to `high`: the deviance, and the expected count given that range."""
    from scipy.special import gammaln, logsumexp

    counts = np.ceil(low)[:, None] + np.linspace(0, 1, int(min((high - low).max(), 500)) + 1) * (high - low).max()
    means, size = means[:, None], 1 / max(spread, 1e-9)
    logs = gammaln(counts + size) - gammaln(size) - counts * np.log(size) if spread else 0.0
    logs = logs - gammaln(counts + 1) + counts * np.log(means) - (counts + size) * np.log1p(means / size)
    logs = np.where(counts <= high[:, None] + 1e-9, logs + np.log(max((high - low).max() / 500, 1.0)), -np.inf)
    chance = logsumexp(logs, axis=1)
    return np.maximum(-2 * chance, 0.0), (np.exp(logs - chance[:, None]) * counts).sum(axis=1)


def _divergence(a: Array, b: Array) -> Array:
    """a log(a / b) - a + b, without cancellation when the two are close."""
    ratio = (a - b) / b
    logarithm = np.where(ratio > -0.5, np.log1p(np.maximum(ratio, -0.5)), np.log(np.maximum(a / b, 1e-300)))
    return np.maximum(a * logarithm - (a - b), 0.0)


def _costs(observed: Array, means: Array, sizes: Array) -> Array:
    """The part of the negative binomial's cost that depends on its size, for a column of sizes."""

    shrink = np.log1p(means / sizes) - np.log1p(observed / sizes)
    return ((observed + sizes) * shrink).sum(axis=1) + _least_costs(observed, sizes)


def _least_costs(observed: Array, sizes: Array) -> Array:
    remainders = _stirling(np.hstack([sizes, observed + sizes]))
    return (np.log1p(observed / sizes) / 2 + remainders[:, :1] - remainders[:, 1:]).sum(axis=1)


def _stirling(x: Array) -> Array:
    """log(x!) less Stirling's formula for it."""
    inverse = 1 / x
    square = inverse * inverse
    remainder = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    small = x[x < 10]
    exact = np.fromiter(map(math.lgamma, (small + 1).tolist()), float, small.size)
    remainder[x < 10] = exact - small * np.log(small) + small - np.log(2 * np.pi * small) / 2
    return remainder
