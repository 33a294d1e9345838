"""Descents from several starts, until enough of them agree."""

from collections.abc import Iterator

import numpy as np

from epiplan.core import progress
from epiplan.expr.graph import Array
from epiplan.fitting.descent import Point, descend
from epiplan.fitting.likelihood import Likelihood

# Optima whose costs differ by less than this are taken for the same.
SAME_COST = 0.02
_LEAST_STARTS = 7
_AGREEING = 3
_FROM_EACH_CLOUD = 6


def from_starts(likelihood: Likelihood, given: list[Array]) -> list[Point]:
    """The optima, the best first."""
    optima: list[Point] = []
    for count, z in enumerate(_starts(likelihood, given), 1):
        progress.report(f"Fitting from start {count}")
        optima.append(descend(likelihood.point, z, 1e-3, most=60 + 5 * len(z)))
        least = min(point.cost for point in optima)
        if count >= _LEAST_STARTS and sum(point.cost < least + SAME_COST for point in optima) >= _AGREEING:
            break
    # Among equals the earliest start wins, so what the data leave open stays near the user's own values.
    return sorted(optima, key=lambda point: max(point.cost, least + SAME_COST / 4))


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
