"""Candidates that resemble the best free plan: the best start where there are too many laws for a tree."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.search.relaxation import solve_relaxed
from epiplan.optimize.search.space import Space


def seeds(space: Space) -> Array:
    """The landmarks, and the free plan rounded in several ways from down to up."""
    landmarks = space.landmarks()
    if all(law.signal for law in space.laws) or not (course := solve_relaxed(space.problem)):
        return landmarks
    leanings = np.linspace(0.01, 0.99, 25)
    rows = [law.approximate(course.at(law.control.moments)[law.row], leanings) for law in space.laws]
    return space.valid(np.vstack([np.hstack(rows), landmarks]))
