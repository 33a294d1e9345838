"""Numbers that people can write into an order: 0.4867 and 20.1, not 0.48666650721 and 20.057648039."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.search.options import OPTIONS
from epiplan.optimize.search.scores import Scorer
from epiplan.optimize.search.space import Space

_MOST_DIGITS = 8


def rounded(space: Space, scorer: Scorer, genome: Array, width: int) -> Array:
    """A genome of fewer digits that is all but as good. Each round shortens a few of its continuous genes."""
    columns = [column for column, gene in enumerate(space.genes) if gene.values is None]
    rng, goal = np.random.default_rng(0), None
    for _ in range(min(len(columns), 4)):
        rows = np.tile(genome, (width, 1))
        values = rows[:, columns]
        shorter = _with_digits(values, rng.integers(1, _MOST_DIGITS, values.shape), rng.random(values.shape) - 0.5)
        changed = rng.random(values.shape) < rng.random((width, 1))
        rows[1:, columns] = np.where(changed, shorter, values)[1:]
        rows = space.valid(rows)
        keys = scorer(rows).keys()[:, :4]
        goal = keys[0] if goal is None else goal
        allowed = (
            goal
            + np.array([0.0, 1e-9 * goal[1], OPTIONS.rounding_price * abs(goal[2]), OPTIONS.rounding_price])
            + 1e-12 * abs(goal)
        )
        fine = rows[(keys <= allowed).all(axis=1)]
        if len(fine):
            genome = fine[_digits(fine[:, columns]).sum(axis=1).argmin()]
    return genome


def _with_digits(values: Array, digits: Array | int, push: Array | float = 0.0) -> Array:
    """Values cut to significant digits. A `push` towards -0.5 rounds down, and towards 0.5 up."""
    places = np.clip(digits - 1 - np.floor(np.log10(np.abs(values) + 1e-300)), -22, 22)
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.rint(values * up / down + 0.499 * np.sign(push)) * down / up


def _digits(values: Array) -> Array:
    return np.sum([_with_digits(values, digits) != values for digits in range(1, _MOST_DIGITS + 1)], axis=0)
