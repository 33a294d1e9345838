"""Descents from several starts, until enough of them agree."""

from collections.abc import Iterator

import numpy as np

from epiplan import progress
from epiplan.inference.levenberg_marquardt import Iterate, descend
from epiplan.inference.likelihood import Likelihood
from epiplan.model.graph import Array

# Optima whose costs differ by less than this are taken for the same.
SAME_COST = 0.02
_LEAST_STARTS = 7
_AGREEING = 3
_FROM_EACH_CLOUD = 6
_MOST_HOPS = 10


def from_starts(likelihood: Likelihood, given: list[Array], widely: bool = True) -> list[Iterate]:
    """The optima, the best first. Unless `widely`, only the first of the `given` values is tried."""
    optima: list[Iterate] = []

    def descend_from(z: Array) -> None:
        progress.report(f"Fitting from start {len(optima) + 1}")
        optima.append(descend(likelihood.point, z, 1e-3, most=60 + 5 * len(z)))

    for z in _starts(likelihood, given):
        descend_from(z)
        if not widely or (len(optima) >= _LEAST_STARTS and _agreeing(optima) >= _AGREEING):
            break
    if _agreeing(optima) < len(optima):
        # There are several optima, and the starts may have missed one that differs in a single parameter.
        for z in _hops(min(optima, key=lambda point: point.cost).z):
            descend_from(z)
    least = min(point.cost for point in optima)
    # Among equals the earliest start wins, so what the data leave open stays near the user's own values.
    return sorted(optima, key=lambda point: max(point.cost, least + SAME_COST / 4))


def _agreeing(optima: list[Iterate]) -> int:
    least = min(point.cost for point in optima)
    return sum(point.cost < least + SAME_COST for point in optima)


def _hops(z: Array) -> Iterator[Array]:
    """Copies of `z` with one coordinate far from where it is. Those at a bound come first."""
    for index in np.argsort(np.minimum(z, 1 - z), kind="stable")[:_MOST_HOPS]:
        yield np.where(np.arange(len(z)) == index, 0.1 if z[index] > 0.5 else 0.9, z)


def _starts(likelihood: Likelihood, given: list[Array]) -> Iterator[Array]:
    """The given values; then, in turn, the most promising points all over the box, over decades, and nearby."""
    coordinates = likelihood.coordinates
    yield from (coordinates.position(values) for values in given)
    if not (size := len(given[0])):
        return
    shares = spread_out(min(16 * size, 96), size)
    over_decades = coordinates.low + (coordinates.high - coordinates.low) * 1e-4**shares
    nearby = np.clip(coordinates.position(given[-1]) + 0.4 * (shares - 0.5), 0.0, 1.0)
    clouds = [shares, coordinates.position(over_decades), nearby]
    ranked = [cloud[np.argsort([likelihood.cost(z) for z in cloud])[:_FROM_EACH_CLOUD]] for cloud in clouds]
    yield from np.stack(ranked, axis=1).reshape(-1, size)


def spread_out(count: int, size: int) -> Array:
    """A Latin hypercube, the same every time."""
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (size, 1)), axis=1)
    return (ranks.T + 0.5) / count
