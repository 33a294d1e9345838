"""Continuous levels, taken to the edge of the limits."""

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.optimize.search.found import Found
from epiplan.optimize.search.scores import Scorer, ranking
from epiplan.optimize.search.space import Space, fingerprints, first_of_each

_TUNING_POINTS = 7


def tune(
    space: Space, scorer: Scorer, found: Found, rng: np.random.Generator, width: int, rounds: int, radius: float = 0.1
) -> Found:
    """Takes continuous levels to the edge of the limits, for the best plans of many shapes and their neighbours.

    A shape with slightly other dates is often better only once its levels are tuned, so selection alone drops it.
    """
    columns = space.tunable
    if not columns or not rounds:
        return found
    shapes = np.delete(np.arange(len(space.genes)), columns)
    count = max(width // _TUNING_POINTS, 1)
    near = space.valid(space.mutate(rng, found.genomes[rng.integers(min(4, len(found.genomes)), size=width)]))
    known = found.genomes[first_of_each(found.genomes[:, shapes])][: count // 2 + 1]
    near = near[~np.isin(fingerprints(near[:, shapes]), fingerprints(known[:, shapes]))]
    genomes = np.vstack([known, near[first_of_each(near[:, shapes])]])[:count]
    ranges = np.array([space.genes[column].high - space.genes[column].low for column in columns])
    radii = np.full(len(genomes), radius)
    for remaining in reversed(range(rounds)):
        if progress.seconds_left() <= 0:
            break
        points = width // len(genomes)
        trials = np.repeat(genomes, points, axis=0)
        moves = _moves(rng, len(genomes), points, len(columns)) * radii[:, None, None]
        trials[:, columns] += moves.reshape(len(trials), -1) * ranges
        trials, valid = space.repair(trials)
        trials[~valid] = np.repeat(genomes, points, axis=0)[~valid]
        keys = scorer(trials).keys()
        found = found.joined(trials, keys, width)
        places = np.argsort(ranking(keys)).reshape(-1, points)
        rows, winners = np.arange(len(genomes)), places.argmin(axis=1)
        # A winner near the rim has further to go; any other is closed in on.
        reach = np.abs(moves[rows, winners]).max(axis=1) / radii
        radii *= np.where(reach > 0.9, 1.0, max(2.5 / points, 0.02) ** (1 / len(columns)))
        kept = np.argsort(places.min(axis=1))[: max(1, min(len(genomes) * 3 // 4, 2**remaining))]
        genomes, radii = trials[rows * points + winners][kept], np.maximum(radii[kept], 1e-12)
    return found


def _moves(rng: np.random.Generator, count: int, points: int, size: int) -> Array:
    """Points in the unit cube, the first of them its centre; along a line they are evenly spaced."""
    moves = rng.uniform(-1, 1, (count, points, size))
    if size == 1:
        moves[:, 1:, 0] = np.linspace(-1, 1, points - 1)
    moves[:, 0] = 0.0
    return moves
