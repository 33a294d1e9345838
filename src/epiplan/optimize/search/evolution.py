"""A search that needs nothing but scores: it lists a small space, and evolves a population in a large one."""

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.optimize.search.found import Found, scored
from epiplan.optimize.search.merging import merge_moves
from epiplan.optimize.search.options import OPTIONS
from epiplan.optimize.search.scores import Scorer, gains, improves, ranking
from epiplan.optimize.search.space import Space, first_of_each
from epiplan.optimize.search.tuning import tune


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
    merges = (rounds - tunings) * (len(space.laws) - 1) // (len(space.laws) + 4)
    found = _evolve(space, scorer, Found(found.genomes, found.keys), rng, width, rounds - tunings - merges)
    found = merge_moves(space, scorer, found, rng, width, merges)
    return tune(space, scorer, found, rng, width, tunings)


def _evolve(space: Space, scorer: Scorer, found: Found, rng: np.random.Generator, width: int, rounds: int) -> Found:
    """Half of each round is differential evolution, which keeps many kinds of plan alive; half is local moves."""
    size = min(max(width // 2, 1), len(found.genomes))
    genomes, keys, idle = found.genomes[:size].copy(), found.keys[:size].copy(), 0
    for generation in range(rounds):
        if idle >= OPTIONS.patience + rounds // 10 or progress.seconds_left() <= 0:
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
