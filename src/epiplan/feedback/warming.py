"""The last decision's solution, moved on in time, as the start for the next."""

import numpy as np

from epiplan.model.clock import SAME_MOMENT
from epiplan.model.graph import Array
from epiplan.optimize.nlp.engine import Point
from epiplan.optimize.nlp.multiple_shooting import MultipleShooting


def moved_on(engine: MultipleShooting, point: Point, elapsed: float, decisions: Array) -> Point:
    """Each stage takes the states and multipliers of the one that stood at its moment. The last one is repeated."""
    form = engine.formulation
    grid, rows = form.grid, len(form.row_low) - 1
    z = np.append(decisions, point.z[grid.count :])
    if grid.size < 2:
        return Point(z)
    was = np.searchsorted(grid.starts, grid.starts + elapsed + SAME_MOMENT) - 1
    joins = np.clip(was[1:] - 1, 0, grid.size - 2)
    states, of_variables, of_rows = (each.copy() for each in point.memory)
    of_rows[rows:] = of_rows[rows:].reshape(grid.size - 1, -1)[joins].ravel()

    row_at = np.full((*form.stage.paths.shape, grid.size), -1)
    row_at[form.path_point, form.path_entry, form.path_stage] = form.path_rows - 1
    sources = row_at[form.path_point, form.path_entry, was[form.path_stage]]
    of_rows[form.path_rows[sources >= 0] - 1] = of_rows[sources[sources >= 0]]
    both = (grid.index >= 0) & (grid.index[:, was] >= 0)
    of_variables[grid.index[both]] = of_variables[grid.index[:, was][both]]
    return Point(z, memory=(states.reshape(grid.size - 1, -1)[joins].ravel(), of_variables, of_rows))
