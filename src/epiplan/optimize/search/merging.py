"""Groups barely affect each other, so moves that help one at a time usually help together."""

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.optimize.search.found import Found
from epiplan.optimize.search.scores import Scorer, gains, improves, ranking
from epiplan.optimize.search.space import Space

_PATIENCE = 8


def merge_moves(space: Space, scorer: Scorer, found: Found, rng: np.random.Generator, width: int, rounds: int) -> Found:
    """Each round tries moves of single laws, and merges of the best moves that the round before found."""
    merged, idle = found.genomes[:0], 0
    for _ in range(rounds):
        if idle >= _PATIENCE or progress.seconds_left() <= 0:
            break
        base, before = found.genome, found.keys[0]
        rows, movers = space.mutate_singly(rng, base, max(width - len(merged), 1))
        trials, valid = space.repair(np.vstack([rows, merged]))
        trials[~valid] = base
        keys = scorer(trials).keys()
        found = found.joined(trials, keys, width)
        singles = keys[: len(rows), :3]
        helpful = improves(singles, np.broadcast_to(before[:3], singles.shape))
        order = [row for row in ranking(singles).tolist() if helpful[row]]
        merged = _merges(space, found.genome, rows[order], movers[order])[: width // 2]
        idle = 0 if gains(found.keys[0], before, 1e-4) else idle + 1
    return found


def _merges(space: Space, base: Array, rows: Array, movers: Array) -> Array:
    """`base` with the best move of one law, of two, and so on up to all that have one; most first."""
    merges = [base]
    for row in np.sort(np.unique(movers, return_index=True)[1]).tolist():
        merges.append(merges[-1].copy())
        merges[-1][space.columns[movers[row]]] = rows[row, space.columns[movers[row]]]
    counts = np.unique(np.geomspace(1, len(merges), 8).round().astype(int))[::-1]
    return np.array(merges)[counts - 1]
