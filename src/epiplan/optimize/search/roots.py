"""Where a tree search starts: a draft for each choice of levels."""

import math

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.search.space import Space
from epiplan.policies.discrete import BranchingLaw
from epiplan.policies.domain import combinations


def roots(space: Space, points: int, most: int, near: Array | None, reach: float) -> tuple[tuple[Array, ...], bool]:
    """Each law's drafts, with at most `most` rows, and whether they stand for every candidate.

    A continuous level gets up to `points` values, within a share `reach` of its range from that in the genome `near`.
    """
    finite = [values.size for column in space.strengths if (values := space.genes[column].values) is not None]
    complete = not space.tunable and math.prod(finite) <= most
    each = most if complete else max(2, int(most ** (1 / len(space.strengths))))
    drafts = []
    for law, columns in zip(space.laws, space.columns, strict=True):
        assert isinstance(law, BranchingLaw)
        own = None if near is None else near[columns]
        options = [
            gene.spread(min(each, points) if gene.values is None else each, None if own is None else own[index], reach)
            for index in law.strengths
            for gene in [law.genes[index]]
        ]
        rows = combinations(options) if math.prod(map(len, options)) <= most else np.empty((0, len(options)))
        if not complete and options:
            # A coarse grid may hold no levels that rise from tier to tier; the strongest valid ones always do.
            strongest = law.repair(np.array([[gene.high for gene in law.genes]]))[0]
            rows = np.unique(np.vstack([rows, strongest[:, law.strengths]]), axis=0)
        drafts.append(law.roots(rows))
    counts = [len(own) for own in drafts]
    if math.prod(counts) <= most:
        picks = combinations([np.arange(count) for count in counts]).astype(int)
    else:
        picks = np.random.default_rng(0).integers(counts, size=(most, len(counts)))
    return tuple(own[rows] for own, rows in zip(drafts, picks.T, strict=True)), complete
