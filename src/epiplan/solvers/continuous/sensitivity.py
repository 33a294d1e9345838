"""The derivatives of chosen rows by every decision, from one sweep back through the stages."""

from typing import Any

import numpy as np

from epiplan.expr.adjoint import Adjoint
from epiplan.expr.graph import Array
from epiplan.solvers.continuous.formulation import Formulation
from epiplan.solvers.continuous.sketch import Sketch
from epiplan.solvers.continuous.stage import Setting

_VALUES_AT_ONCE = 4_000_000


class Sensitivity:
    def __init__(self, formulation: Formulation) -> None:
        self._form = formulation
        end, parts = formulation.stage.as_graph()
        self._adjoint = Adjoint([end, *parts])
        self._cuts = np.cumsum([part.size for part in parts])[:-1]
        self.work = self._adjoint.entries * formulation.grid.size

    def __call__(self, on_readings: Any, sketch: Sketch, setting: Setting) -> Array:
        """`on_readings` is a sparse matrix of some rows over the scaled readings."""
        form = self._form
        grid, stage, live = form.grid, form.stage, form.terms.live
        stretch = np.ones(sketch.readings.shape)
        stretch[: stage.paths.size] = 1 / np.hypot(
            sketch.readings[: stage.paths.size], np.tile(form.scales.paths, 3)[:, None]
        )
        seeds = on_readings.tocoo()
        seed_stage, seed_reading = np.divmod(seeds.col, stage.size)
        # Rows join the sweep when it reaches the last stage that they read.
        last = np.full(seeds.shape[0], -1)
        np.maximum.at(last, seeds.row, seed_stage)
        order = np.argsort(-last, kind="stable")
        position, by_stage = np.argsort(order), np.argsort(seed_stage, kind="stable")
        seed_starts = np.searchsorted(seed_stage[by_stage], np.arange(grid.size + 1))

        x = np.ones((len(setting.x), grid.size))
        x[live] = np.column_stack([setting.x[live], sketch.states[:, :-1]])
        inputs = {
            "x": x,
            "u": grid.controls(sketch.decisions) - grid.base + setting.base,
            **stage.graph_inputs(grid, setting),
        }
        slopes, carried = np.zeros((grid.count + 1, len(last))), np.zeros((len(x), 0))
        chunk = max(1, _VALUES_AT_ONCE // self._adjoint.entries)
        for first in reversed(range(0, last.max(initial=-1) + 1, chunk)):
            backward = self._adjoint.at(**{kind: values[:, first : first + chunk] for kind, values in inputs.items()})
            for k in reversed(range(first, min(first + chunk, last.max() + 1))):
                joined, own = np.count_nonzero(last >= k), by_stage[seed_starts[k] : seed_starts[k + 1]]
                weights = np.zeros((stage.size, joined))
                weights[seed_reading[own], position[seeds.row[own]]] = seeds.data[own] * stretch[seed_reading[own], k]
                carried = np.pad(carried, ((0, 0), (0, joined - carried.shape[1])))
                found = backward(k - first, [carried, *np.split(weights, self._cuts)])
                carried = found["x"]
                slopes[grid.index[:, k], :joined] += found["u"] * grid.span[:, None]
        return np.nan_to_num(slopes[:-1, position].T)
