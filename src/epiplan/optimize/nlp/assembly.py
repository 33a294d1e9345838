"""The nonlinear program of multiple shooting, with its derivatives.

One stage is differentiated once, and the Jacobian and Hessian are put together from its blocks. That is several times
faster, to build and to run, than letting CasADi differentiate the whole.
"""

import os

import casadi as ca
import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.engine import Subproblem
from epiplan.optimize.nlp.formulation import Formulation, Triplets
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.stage import Setting
from epiplan.simulation.symbolic import sparse


class Assembly:
    """The variables are z and then the states between stages; the constraints are the rows and then the joins."""

    def __init__(self, form: Formulation) -> None:
        self._form, count, own = form, form.grid.size, len(form.low)
        self.joins = len(form.terms.live) * (count - 1)
        self._stage_functions()
        self._matrices()
        height, width = self._on_variables.shape
        sizes = [self._to_inputs.size1(), self._results.size1_in(1) * count, form.outer.size1_in(1), 1, own, own]
        self._v, given = v, _ = ca.MX.sym("v", width), ca.MX.sym("given", sum(sizes))
        base, data, self._p, weight, linear, quadratic = ca.vertsplit(given, np.cumsum([0, *sizes]).tolist())
        self._arguments = ca.reshape(self._to_inputs @ v + base, -1, count), ca.reshape(data, -1, count)

        (cost, cost_slope), (g, g_slope) = self._rows(np.arange(1)), self._rows(np.arange(1, height))
        z, unpriced = v[:own], ca.MX(self.joins, 1)
        f = weight * cost + ca.dot(linear + quadratic * z, z)
        gradient = ca.densify(weight * cost_slope.T + ca.vertcat(linear + 2 * quadratic * z, unpriced))
        of_f, of_g = ca.MX.sym("of_f"), ca.MX.sym("of_g", height - 1)
        second = self._curvature(ca.vertcat(of_f * weight, of_g)) + ca.diag(ca.vertcat(2 * of_f * quadratic, unpriced))
        self.program = ca.Function("nlp", [v, given], [f, g], ["x", "p"], ["f", "g"])
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [v, given], [f, gradient]),
            "jac_g": ca.Function("jac_g", [v, given], [g, g_slope]),
            "hess_lag": ca.Function("hess_lag", [v, given, of_f, of_g], [ca.triu(second)]),
        }

    def given(self, aim: Subproblem, setting: Setting) -> Array:
        """The program's parameters."""
        form, live = self._form, self._form.terms.live
        base = np.vstack([np.zeros((len(live), form.grid.size)), setting.base])
        base[: len(live), :1] = form.scales.shrink(setting.x[live, None])
        by_stage = base.ravel("F"), form.stage.data(form.grid, setting).ravel("F")
        return np.concatenate([*by_stage, setting.p, [setting.width, aim.weight], aim.linear, aim.quadratic])

    def _stage_functions(self) -> None:
        """A stage's results, Jacobian and Hessian in the solver's variables. Results that no row reads are zero."""
        form, stage, options = self._form, self._form.stage, {"cse": True}
        function = stage.function if stage.kind is ca.SX else stage.function.expand()
        x, u, data = function.sx_in()
        end, readings = function(form.scales.grow_symbol(x), u, data)
        read = set((form.on_readings.arrays()[1] % max(stage.size, 1)).tolist())
        kept = (entry if row in read else 0 for row, entry in enumerate(form.scaled_symbol(readings).nonzeros()))
        symbols, results = [ca.vertcat(x, u), data], ca.vertcat(form.scales.shrink_symbol(end), *kept)
        self._results = ca.Function("results", symbols, [results], options)
        self._jacobian = ca.Function("jacobian", symbols, [ca.jacobian(results, symbols[0])], options)
        # The Hessian of a cheaper method would save a third of each iteration, but takes three times as many.
        weights = ca.SX.sym("weights", results.numel())
        hessian = ca.hessian(ca.dot(weights, results), symbols[0])[0]
        self._hessian = ca.Function("hessian", [*symbols, weights], [hessian], options)

    def _matrices(self) -> None:
        """Constraints from the stages' results, the variables and `outer`; and those functions' inputs."""
        form, grid = self._form, self._form.grid
        states, controls, rows, variables = len(form.terms.live), len(grid.base), len(form.row_low), len(form.low)
        results, inputs, joins = states + form.stage.size, states + controls, np.arange(self.joins)
        join_stage, join_state = np.divmod(joins, max(states, 1))
        on_results, on_variables, to_inputs = Triplets(), Triplets(list(form.on_variables.parts)), Triplets()
        row, column, weight = form.on_readings.arrays()
        stage, reading = np.divmod(column, max(form.stage.size, 1))
        on_results.add(row, stage * results + states + reading, weight)
        on_results.add(rows + joins, join_stage * results + join_state, 1.0)
        on_variables.add(rows + joins, variables + joins, -1.0)
        to_inputs.add((join_stage + 1) * inputs + join_state, variables + joins, 1.0)
        control, stage = np.nonzero(grid.index >= 0)
        to_inputs.add(stage * inputs + states + control, grid.index[control, stage], grid.span[control])
        height, width = rows + self.joins, variables + self.joins
        self._on_results = on_results.matrix((height, results * grid.size))
        self._on_variables = on_variables.matrix((height, width))
        self._to_inputs = to_inputs.matrix((inputs * grid.size, width))
        self._on_outer, self._to_outer = _picking(form.outer_rows, height).T, _picking(form.outer_variables, width)

    def _mapped(self, function: ca.Function, *more: ca.MX) -> ca.MX:
        # Workers of a sweep are told to keep to one thread, since the other cores are taken.
        count, threads = self._form.grid.size, 1 if os.getenv("OMP_NUM_THREADS") == "1" else min(os.cpu_count() or 1, 4)
        if threads > 1 and count * function.n_instructions() > OPTIONS.worth_threads:
            return function.map(count, "thread", threads)(*self._arguments, *more)
        return function.map(count)(*self._arguments, *more)

    def _blocks(self, function: ca.Function, *more: ca.MX) -> ca.MX:
        pattern = ca.kron(ca.Sparsity.diag(self._form.grid.size), function.sparsity_out(0))
        return ca.sparsity_cast(self._mapped(function, *more), pattern)

    def _rows(self, rows: Array) -> tuple[ca.MX, ca.MX]:
        """Some constraints and their Jacobian. Only the stage results that they read are worked out."""
        outer, size = self._form.outer, self._results.size1_out(0)
        chosen = _picking(rows, self._on_variables.size1())
        on_results, on_variables, on_outer = (
            chosen @ m for m in (self._on_results, self._on_variables, self._on_outer)
        )
        read = _picking(np.array(sorted(set((np.flatnonzero(np.diff(on_results.colind())) % size).tolist()))), size)
        symbols, mask = self._results.sx_in(), read.T @ read
        value, slope = (ca.Function("part", symbols, [mask @ f(*symbols)]) for f in (self._results, self._jacobian))
        helpers, known = outer.sx_in()
        outer_slope = ca.Function("slope", [helpers, known], [ca.jacobian(outer(helpers, known), helpers)])
        at = (self._to_outer @ self._v, self._p)
        values = on_results @ ca.vec(self._mapped(value)) + on_variables @ self._v + on_outer @ outer(*at)
        through_stages = (on_results @ self._blocks(slope)) @ self._to_inputs
        return ca.densify(values), through_stages + on_variables + on_outer @ outer_slope(*at) @ self._to_outer

    def _curvature(self, multipliers: ca.MX) -> ca.MX:
        outer = self._form.outer
        (helpers, known), weights = outer.sx_in(), ca.SX.sym("weights", outer.size1_out(0))
        bend = ca.Function(
            "bend", [helpers, known, weights], [ca.hessian(weights.T @ outer(helpers, known), helpers)[0]]
        )
        of_outer = bend(self._to_outer @ self._v, self._p, self._on_outer.T @ multipliers)
        by_stage = ca.reshape(ca.densify(self._on_results.T @ multipliers), -1, self._form.grid.size)
        of_stages = self._to_inputs.T @ (self._blocks(self._hessian, by_stage) @ self._to_inputs)
        return of_stages + self._to_outer.T @ of_outer @ self._to_outer


def _picking(entries: Array, size: int) -> ca.DM:
    """The matrix that takes these entries from a vector."""
    return sparse(np.arange(len(entries)), entries.astype(int), np.ones(len(entries)), (len(entries), size))
