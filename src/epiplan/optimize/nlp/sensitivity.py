"""The derivatives of chosen rows by every decision, by a sweep back through the stages or one forward."""

from typing import Any

import casadi as ca
import numpy as np

from epiplan.model import graph
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.rollout import Rollout
from epiplan.optimize.nlp.stage import POINTS, Setting, Stage
from epiplan.simulation.adjoint import Adjoint, Backward, finite_slopes
from epiplan.simulation.jit import ColumnMap

_VALUES_AT_ONCE = 4_000_000
_NUDGE, _MOST_SLOPES = 1e-7, 1e7


class _ByMatrices:
    """For few states: each stage's whole Jacobian, from CasADi."""

    def __init__(self, stage: Stage, grid: Grid) -> None:
        x, u, data = stage.function.sx_in()
        jacobian = ca.jacobian(ca.vertcat(*stage.function(x, u, data)), ca.vertcat(x, u))
        self.states, self.entries, self._shape = stage.terms.live, jacobian.numel(), jacobian.shape[::-1]
        self._nonzeros = ColumnMap(ca.Function("jacobian", [x, u, data], [jacobian], {"cse": True}))
        self._places, self._stage, self._grid = np.array(jacobian.sparsity().find(), dtype=int), stage, grid

    def at(self, x: Array, u: Array, setting: Setting, stages: slice) -> Backward:
        nonzeros = self._nonzeros(x, u, self._stage.data(self._grid, setting)[:, stages])
        transposed = np.zeros((x.shape[1], *self._shape))
        transposed.reshape(x.shape[1], -1)[:, self._places] = finite_slopes(nonzeros).T
        return lambda k, weights: transposed[k] @ weights


class _ByGraph:
    """For many states: reverse mode through the model's own graph, with matrix products kept whole."""

    def __init__(self, stage: Stage, grid: Grid) -> None:
        end, parts = stage.as_graph()
        self._adjoint, self._stage, self._grid = Adjoint([end, *parts], end.size, len(grid.base)), stage, grid
        self.states, self.entries = np.arange(end.size), self._adjoint.entries

    def at(self, x: Array, u: Array, setting: Setting, stages: slice) -> Backward:
        given = {kind: values[:, stages] for kind, values in self._stage.graph_inputs(self._grid, setting).items()}
        return self._adjoint.at(x=x, u=u, **given)


class _ByDifferences:
    """For few decisions and many states: one batch of runs, each with one decision nudged."""

    def __init__(self, stage: Stage, grid: Grid) -> None:
        end, parts = stage.as_graph()
        self._step, self._stage, self._grid = Program([end, graph.stack(parts)]), stage, grid
        # A run joins the batch at its decision's first stage. Until then it is the plan's own.
        begins = np.full(grid.count + 1, grid.size)
        np.minimum.at(begins, grid.index, np.arange(grid.size)[None])
        self._order = np.argsort(begins[:-1], kind="stable")
        self._joined = np.searchsorted(begins[self._order], np.arange(grid.size), side="right").tolist()

    def __call__(self, decisions: Array, setting: Setting) -> Array:
        """The slope of each stage's readings by each decision."""
        grid, order, given = self._grid, self._order, self._stage.graph_inputs(self._grid, setting)
        controls, nudges = (
            grid.controls(decisions) - grid.base + setting.base,
            np.where(decisions[order] > 0.5, -_NUDGE, _NUDGE),
        )
        x, slopes = setting.x[:, None], np.zeros((grid.size, self._stage.size, grid.count))
        with np.errstate(all="ignore"):
            for k, joined in enumerate(self._joined):
                x = np.hstack([x, np.repeat(x[:, :1], joined + 1 - x.shape[1], axis=1)]) if x.shape[1] <= joined else x
                u = np.repeat(controls[:, k, None], joined + 1, axis=1)
                u[:, 1:] += (grid.index[:, k, None] == order[:joined]) * grid.span[:, None] * nudges[:joined]
                x, read = self._step(x=x, u=u, **{kind: values[:, k, None] for kind, values in given.items()})
                if read.shape[1] > 1:
                    slopes[k, :, :joined] = (read[:, 1:] - read[:, :1]) / nudges[:joined]
        return np.nan_to_num(slopes.reshape(-1, grid.count)[:, np.argsort(order)], copy=False)


class RowJacobian:
    def __init__(self, formulation: Formulation) -> None:
        self._form, stage = formulation, formulation.stage
        self._dense = dense = stage.implicit or (stage.kind is ca.SX and len(stage.terms.live) <= OPTIONS.dense_states)
        self._stages = (_ByMatrices if dense else _ByGraph)(stage, formulation.grid)
        self.work = self._stages.entries * formulation.grid.size
        grid = formulation.grid
        self._forward = (
            None if dense or grid.count * grid.size * stage.size > _MOST_SLOPES else _ByDifferences(stage, grid)
        )

    def __call__(self, on_readings: Any, rollout: Rollout, setting: Setting) -> Array:
        """`on_readings` is a sparse matrix of some rows over the scaled readings."""
        form, states = self._form, len(self._stages.states)
        grid, stage, live = form.grid, form.stage, form.terms.live
        stretch, paths = np.ones(rollout.readings.shape), stage.paths.size
        stretch[:paths] = 1 / np.hypot(rollout.readings[:paths], np.tile(form.scales.paths, POINTS)[:, None])
        if self._forward and grid.count < OPTIONS.rows_a_run * on_readings.shape[0]:
            return on_readings.multiply(stretch.ravel("F")).tocsr() @ self._forward(rollout.decisions, setting)
        seeds = on_readings.tocoo()
        seed_stage, seed_reading = np.divmod(seeds.col, stage.size)
        # Rows join the sweep when it reaches the last stage that they read.
        last = np.full(seeds.shape[0], -1)
        np.maximum.at(last, seeds.row, seed_stage)
        position, by_stage = np.argsort(np.argsort(-last, kind="stable")), np.argsort(seed_stage, kind="stable")
        joined = np.cumsum(np.bincount(last + 1, minlength=grid.size + 1)[:0:-1])[::-1].tolist()
        starts = np.searchsorted(seed_stage[by_stage], np.arange(grid.size + 1)).tolist()
        # Slopes are summed over the stages that share their decisions, and only then added to those decisions'.
        opens = set(np.flatnonzero(grid.switches().any(axis=0)).tolist())
        places = (states + seed_reading[by_stage], position[seeds.row[by_stage]])
        values = (seeds.data * stretch[seed_reading, seed_stage])[by_stage]

        x = np.ones((len(setting.x), grid.size))
        x[live] = np.column_stack([setting.x[live], rollout.states[:, :-1]])
        x, u = x[self._stages.states], grid.controls(rollout.decisions) - grid.base + setting.base
        slopes, weights = np.zeros((grid.count + 1, len(last))), np.zeros((states + stage.size, len(last)))
        chunk, of_controls = max(1, _VALUES_AT_ONCE // self._stages.entries), np.zeros((len(u), len(last)))
        for first in reversed(range(0, grid.size, chunk)):
            stages = slice(first, min(first + chunk, grid.size))
            backward = self._stages.at(x[:, stages], u[:, stages], setting, stages)
            for k in reversed(range(first, stages.stop)):
                own, rows = slice(starts[k], starts[k + 1]), joined[k]
                if own.start < own.stop:
                    weights[places[0][own], places[1][own]] = values[own]
                if self._dense or rows < OPTIONS.rows_a_state * states:
                    found = backward(k - first, weights[:, :rows])
                else:  # the stage's own Jacobian, and then one matrix product for all rows
                    seeded = np.unique(places[1][own])
                    basis = np.hstack([np.eye(len(weights), states), weights[:, seeded]])
                    basis[:states, states:] = 0.0
                    through = backward(k - first, basis)
                    found = through[:, :states] @ weights[:states, :rows]
                    found[:, seeded] += through[:, states:]
                weights[:states, :rows] = found[:states]
                of_controls[:, :rows] += found[states:]
                if own.start < own.stop:
                    weights[states:] = 0.0
                if k in opens:
                    slopes[grid.index[:, k]] += of_controls
                    of_controls[:] = 0.0
        return np.nan_to_num(slopes[:-1, position].T) * grid.span[grid.row]
