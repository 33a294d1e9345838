"""The derivatives of chosen rows by every decision, from one sweep back through the stages."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from epiplan.model.adjoint import Adjoint
from epiplan.model.graph import Array
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.rollout import Rollout
from epiplan.optimize.nlp.stage import POINTS, Setting, Stage
from epiplan.simulation.symbolic import Buffered

_VALUES_AT_ONCE = 4_000_000
_DENSE_STATES = 60

# From a stage's number and weights on its results (end state, then readings), to weights on its state and controls.
_Backward = Callable[[int, Array], Array]


class _ByMatrices:
    """For few states: each stage's whole Jacobian, from CasADi."""

    def __init__(self, stage: Stage, grid: Grid) -> None:
        x, u, data = stage.function.sx_in()
        jacobian = ca.densify(ca.jacobian(ca.vertcat(*stage.function(x, u, data)), ca.vertcat(x, u)))
        self.states, self.entries, self._shape = stage.terms.live, jacobian.numel(), jacobian.shape[::-1]
        self._function, self._stage, self._grid = (
            ca.Function("jacobian", [x, u, data], [jacobian], {"cse": True}),
            stage,
            grid,
        )
        self._mapped: dict[int, Buffered] = {}

    def at(self, x: Array, u: Array, setting: Setting, stages: slice) -> _Backward:
        count = x.shape[1]
        if count not in self._mapped:
            self._mapped[count] = Buffered(self._function.map(count))
        (jacobians,) = self._mapped[count](x, u, self._stage.data(self._grid, setting)[:, stages])
        transposed = np.nan_to_num(jacobians.T.reshape(count, *self._shape), posinf=1e8, neginf=-1e8)
        return lambda k, weights: transposed[k] @ weights


class _ByGraph:
    """For many states: reverse mode through the model's own graph, with matrix products kept whole."""

    def __init__(self, stage: Stage, grid: Grid) -> None:
        end, parts = stage.as_graph()
        self._adjoint, self._stage, self._grid = Adjoint([end, *parts]), stage, grid
        self._cuts = np.cumsum([part.size for part in (end, *parts)])[:-1]
        self.states, self.entries = np.arange(end.size), self._adjoint.entries

    def at(self, x: Array, u: Array, setting: Setting, stages: slice) -> _Backward:
        given = {kind: values[:, stages] for kind, values in self._stage.graph_inputs(self._grid, setting).items()}
        backward = self._adjoint.at(x=x, u=u, **given)
        return lambda k, weights: np.vstack(list(backward(k, np.split(weights, self._cuts)).values()))


class Sensitivity:
    def __init__(self, formulation: Formulation) -> None:
        self._form, stage = formulation, formulation.stage
        dense = stage.implicit or (stage.kind is ca.SX and len(stage.terms.live) <= _DENSE_STATES)
        self._stages = (_ByMatrices if dense else _ByGraph)(stage, formulation.grid)
        self.work = self._stages.entries * formulation.grid.size

    def __call__(self, on_readings: Any, rollout: Rollout, setting: Setting) -> Array:
        """`on_readings` is a sparse matrix of some rows over the scaled readings."""
        form, states = self._form, len(self._stages.states)
        grid, stage, live = form.grid, form.stage, form.terms.live
        stretch, paths = np.ones(rollout.readings.shape), stage.paths.size
        stretch[:paths] = 1 / np.hypot(rollout.readings[:paths], np.tile(form.scales.paths, POINTS)[:, None])
        seeds = on_readings.tocoo()
        seed_stage, seed_reading = np.divmod(seeds.col, stage.size)
        # Rows join the sweep when it reaches the last stage that they read.
        last = np.full(seeds.shape[0], -1)
        np.maximum.at(last, seeds.row, seed_stage)
        position, by_stage = np.argsort(np.argsort(-last, kind="stable")), np.argsort(seed_stage, kind="stable")
        joined = np.cumsum(np.bincount(last + 1, minlength=grid.size + 1)[:0:-1])[::-1].tolist()
        starts = np.searchsorted(seed_stage[by_stage], np.arange(grid.size + 1)).tolist()
        places = (states + seed_reading[by_stage], position[seeds.row[by_stage]])
        values = (seeds.data * stretch[seed_reading, seed_stage])[by_stage]

        x = np.ones((len(setting.x), grid.size))
        x[live] = np.column_stack([setting.x[live], rollout.states[:, :-1]])
        x, u = x[self._stages.states], grid.controls(rollout.decisions) - grid.base + setting.base
        slopes, weights = np.zeros((grid.count + 1, len(last))), np.zeros((states + stage.size, len(last)))
        chunk = max(1, _VALUES_AT_ONCE // self._stages.entries)
        for first in reversed(range(0, grid.size, chunk)):
            stages = slice(first, min(first + chunk, grid.size))
            backward = self._stages.at(x[:, stages], u[:, stages], setting, stages)
            for k in reversed(range(first, stages.stop)):
                own, rows = slice(starts[k], starts[k + 1]), joined[k]
                weights[states:] = 0.0
                weights[places[0][own], places[1][own]] = values[own]
                found = backward(k - first, weights[:, :rows])
                weights[:states, :rows] = found[:states]
                slopes[grid.index[:, k], :rows] += found[states:]
        return np.nan_to_num(slopes[:-1, position].T) * grid.span[grid.row]
