"""A search that needs nothing but scores: it lists a small space, and evolves a population in a large one."""

from dataclasses import dataclass

import numpy as np

from epiplan.core import progress
from epiplan.expr.graph import Array
from epiplan.solvers.discrete.scores import KEYS, Scorer, best, gains, improves, ranking
from epiplan.solvers.discrete.space import Space, fingerprints, first_of_each

_PATIENCE = 10
_TUNING_POINTS = 7


@dataclass(frozen=True)
class Found:
    """`genomes` are the best that were seen, the winner first; `keys` are their `Scores.keys`."""

    genomes: Array
    keys: Array
    exhausted: bool = False

    @property
    def genome(self) -> Array:
        return self.genomes[0]

    def joined(self, genomes: Array, keys: Array, most: int) -> "Found":
        """The `most` best of these and some more."""
        genomes, keys = np.vstack([self.genomes, genomes]), np.vstack([self.keys, keys])
        order = np.append(best(keys), ranking(keys))
        order = order[first_of_each(genomes[order])][:most]
        return Found(genomes[order], keys[order], self.exhausted)


def scored(scorer: Scorer, genomes: Array, width: int) -> Found:
    """The `width` best of some genomes, scored that many at a time."""
    found = Found(genomes[:0], np.empty((0, KEYS)), exhausted=True)
    for first in range(0, len(genomes), width):
        if first and progress.seconds_left() <= 0:
            return Found(found.genomes, found.keys)
        chunk = genomes[first : first + width]
        found = found.joined(chunk, scorer(chunk).keys(), width)
    return found


def search(
    space: Space, scorer: Scorer, seeds: Array | None = None, width: int = 1000, rounds: int = 60, seed: int = 0
) -> Found:
    """The best genome that about `rounds` calls of `scorer`, each with at most `width` genomes, can find.

    If that is enough for every genome, all are scored and the answer is `exhausted`. Otherwise the search starts
    from `seeds` and random genomes. The same arguments give the same answer, unless time runs out.
    """
    if (everything := space.listed(width * rounds)) is not None:
        return scored(scorer, everything, width)
    rng = np.random.default_rng(seed)
    starts = [space.landmarks(), space.sample(rng, width)]
    if seeds is not None:
        starts.insert(0, seeds[: width // 2 + 1])
    found = scored(scorer, space.valid(np.vstack(starts))[: max(width, 16)], width)
    tunings = rounds // 4 if space.tunable else 0
    found = _evolve(space, scorer, Found(found.genomes, found.keys), rng, width, rounds - tunings)
    return tune(space, scorer, found, rng, width, tunings)


def _evolve(space: Space, scorer: Scorer, found: Found, rng: np.random.Generator, width: int, rounds: int) -> Found:
    """Half of each round is differential evolution, which keeps many kinds of plan alive; half is local moves."""
    size = min(max(width // 2, 1), len(found.genomes))
    genomes, keys, idle = found.genomes[:size].copy(), found.keys[:size].copy(), 0
    for generation in range(rounds):
        if idle >= _PATIENCE + rounds // 10 or progress.seconds_left() <= 0:
            break
        progress.report(f"Searching among plans: round {generation + 1}")
        elite = found.genomes[(len(found.genomes) ** rng.random(width - size) ** 1.5).astype(int) - 1]
        rows = np.vstack([_crossed(space, rng, genomes, keys), space.mutate(rng, elite)])
        children, valid = space.repair(rows)
        children[~valid] = np.vstack([genomes, elite])[~valid]
        new_keys = scorer(children).keys()
        wins = np.flatnonzero(improves(new_keys[:size], keys))
        genomes[wins], keys[wins] = children[wins], new_keys[wins]
        before, found = found.keys[0], _varied(found.joined(children, new_keys, 2 * width), width)
        idle = 0 if gains(found.keys[0], before, 1e-4) else idle + 1
    return found


def _varied(found: Found, most: int) -> Found:
    """Many genomes may act alike, as thresholds between two readings do. One of each kind is enough."""
    kept = first_of_each(found.keys)[:most]
    return Found(found.genomes[kept], found.keys[kept])


def _crossed(space: Space, rng: np.random.Generator, genomes: Array, keys: Array) -> Array:
    """Each genome drawn towards a good one and moved by the difference of two others, or spliced with a good one."""
    count, size = genomes.shape
    good = genomes[ranking(keys)[rng.integers(count // 8 + 1, size=count)]]
    first, second = genomes[rng.integers(count, size=(2, count))]
    moved = genomes + rng.uniform(0.3, 1.0, (count, 1)) * (good - genomes + first - second)
    moved = np.where(rng.random(genomes.shape) < rng.uniform(0.3, 1.3, (count, 1)), moved, genomes)
    cuts = np.sort(rng.integers(size + 1, size=(count, 2)), axis=1)
    spliced = np.where((np.arange(size) >= cuts[:, :1]) & (np.arange(size) < cuts[:, 1:]), good, genomes)
    rows = np.where(rng.random((count, 1)) < 0.8, moved, spliced)
    unmoved = (rows == genomes).all(axis=1) | (rng.random(count) < 0.1)
    rows[unmoved] = space.mutate(rng, rows[unmoved])
    return rows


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
