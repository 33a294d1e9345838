"""A free plan described by a few dozen numbers: its values at some periods, with straight lines between."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.grid import Grid


class Knots:
    """Knots are close where `decisions` jump or are in use, and sparse elsewhere. Decisions are `basis @ values`."""

    def __init__(self, grid: Grid, decisions: Array, most: int) -> None:
        need = _need(grid, decisions)
        marks = np.searchsorted(np.cumsum(need), (np.arange(most) + 0.5) * need.sum() / most)
        ends = (grid.previous < 0) | np.append(grid.previous[1:] < 0, True)
        self.places = np.arange(grid.count) if grid.count <= most else np.union1d(marks, np.flatnonzero(ends))
        units = np.eye(len(self.places))
        self.basis = np.column_stack([np.interp(np.arange(grid.count), self.places, unit) for unit in units])
        self.low, self.high = grid.low[self.places], grid.high[self.places]
        self.weights = grid.durations @ self.basis
        # The move into each knot from the one before, and how large `max_change` lets it be.
        later = np.flatnonzero(grid.previous[self.places] >= 0)
        self.moves = units[later] - units[later - 1]
        self.gaps = self.places[later] - self.places[later - 1]
        self.strides = grid.stride[self.places[later]] * self.gaps


def _need(grid: Grid, decisions: Array) -> Array:
    need = np.empty(grid.count)
    for row in np.unique(grid.row):
        own = grid.row == row
        used, jumps = np.abs(decisions - grid.rest)[own] > 1e-3, np.abs(grid.jumps(decisions))[own]
        # The plan may shift by a fair part of the time for which it is in use.
        need[own] = 0.1 + (_blurred(used, used.sum() // 5 + 1) > 0) + 12 * _blurred(jumps, used.sum() // 20 + 1)
    return need


def _blurred(values: Array, reach: int) -> Array:
    return np.convolve(np.pad(values, reach), np.ones(2 * reach + 1), "valid") / (2 * reach + 1)
