"""The best genomes that a search has seen."""

from dataclasses import dataclass

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.optimize.search.scores import KEYS, Scorer, best, ranking
from epiplan.optimize.search.space import first_of_each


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
