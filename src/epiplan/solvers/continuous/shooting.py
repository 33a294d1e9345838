"""Multiple shooting with IPOPT, for models with few states.

One stage is differentiated once, and the Jacobian and Hessian are put together from its blocks. That is several times
faster, to build and to run, than letting CasADi differentiate the whole.
"""

from typing import Any

import casadi as ca
import numpy as np

from epiplan.core import progress
from epiplan.numerics.symbolic import Buffered, silenced, sparse
from epiplan.solvers.continuous.engine import Aim, Nearness, Point
from epiplan.solvers.continuous.formulation import Formulation, Triplets
from epiplan.solvers.continuous.stage import Setting

_OPTIONS = {
    "print_level": 0, "sb": "yes", "tol": 1e-6, "constr_viol_tol": 1e-8, "compl_inf_tol": 1e-5, "max_iter": 120,
    "acceptable_tol": 1e-3, "acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 12,
    "acceptable_obj_change_tol": 1e-7, "bound_relax_factor": 0.0, "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0, "mumps_scaling": 0, "mumps_pivot_order": 6, "min_refinement_steps": 0,
    "mumps_mem_percent": 100, "constr_mult_init_max": 0.0, "option_file_name": "",
    # The joins must never open wide: IPOPT's own way back is slow, where running the plan again closes them at once.
    "theta_max_fact": 10.0, "max_resto_iter": 0,
}  # fmt: skip
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_BY_NEARNESS: dict[Nearness, dict[str, Any]] = {
    "far": {"mu_init": 0.1},
    "near": {"mu_init": 1e-3, **dict.fromkeys(_PUSHES, 1e-3)},
    "warm": {
        "mu_init": 1e-7, "warm_start_init_point": "yes", "max_iter": 60, "max_resto_iter": 5,
        **{f"warm_start_{push}": 1e-9 for push in (*_PUSHES, "mult_bound_push")},
    },
}  # fmt: skip


class Shooting:
    """IPOPT's variables are z and then the states between stages; its constraints are the rows and then the joins."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation
        self._solvers: dict[Nearness, Buffered] = {}
        grid, states = formulation.grid, len(formulation.terms.live)
        self._joins = states * (grid.size - 1)
        self._build(*self._matrices())

    def _stage_functions(self) -> tuple[ca.Function, ca.Function, ca.Function]:
        """A stage's results, Jacobian and weighted Hessian, in the solver's variables."""
        form = self.formulation
        function = form.stage.function if form.stage.kind is ca.SX else form.stage.function.expand()
        x, u, data = function.sx_in()
        end, readings = function(form.scales.grow_symbol(x), u, data)
        results, inputs = ca.vertcat(form.scales.shrink_symbol(end), form.scaled_symbol(readings)), ca.vertcat(x, u)
        used = np.zeros(results.numel(), dtype=bool)
        used[np.append(np.arange(x.numel()), x.numel() + form.on_readings.arrays()[1] % max(form.stage.size, 1))] = True
        results = ca.vertcat(*(entry if flag else 0 for entry, flag in zip(results.nonzeros(), used, strict=True)))
        weights = ca.SX.sym("weights", results.numel())
        hessian = ca.hessian(ca.dot(weights, results), inputs)[0]
        options = {"cse": True}
        return (
            ca.Function("results", [inputs, data], [results], options),
            ca.Function("jacobian", [inputs, data], [ca.jacobian(results, inputs)], options),
            ca.Function("hessian", [inputs, data, weights], [hessian], options),
        )

    def _matrices(self) -> tuple[ca.DM, ca.DM, ca.DM]:
        """Rows and joins from the stages' results, the same from the variables, and the stages' inputs from them."""
        form, grid = self.formulation, self.formulation.grid
        states, controls, rows, variables = len(form.terms.live), len(grid.base), len(form.row_low), len(form.low)
        results, inputs, joins = states + form.stage.size, states + controls, np.arange(self._joins)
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
        height, width = rows + self._joins, variables + self._joins
        return (
            on_results.matrix((height, results * grid.size)),
            on_variables.matrix((height, width)),
            to_inputs.matrix((inputs * grid.size, width)),
        )

    def _build(self, on_results: ca.DM, on_variables: ca.DM, to_inputs: ca.DM) -> None:
        form, count = self.formulation, self.formulation.grid.size
        results, jacobian, hessian = self._stage_functions()
        (height, width), own = on_variables.shape, len(form.low)
        v = ca.MX.sym("v", width)
        sizes = [to_inputs.size1(), results.size1_in(1) * count, form.outer.size1_in(1), 1, own, own]
        given = ca.MX.sym("given", sum(sizes))
        base, data, p, weight, linear, quadratic = ca.vertsplit(given, np.cumsum([0, *sizes]).tolist())
        inputs, data, z = ca.reshape(to_inputs @ v + base, -1, count), ca.reshape(data, -1, count), v[:own]

        def blocks(function: ca.Function, *more: ca.MX) -> ca.MX:
            pattern = ca.kron(ca.Sparsity.diag(count), function.sparsity_out(0))
            return ca.sparsity_cast(function.map(count)(inputs, data, *more), pattern)

        ones = np.ones(len(form.outer_variables))
        pick = sparse(np.arange(len(ones)), form.outer_variables, ones, (len(ones), width))
        place = sparse(
            form.outer_rows,
            np.arange(len(form.outer_rows)),
            np.ones(len(form.outer_rows)),
            (height, len(form.outer_rows)),
        )
        helpers, known = form.outer.sx_in()
        outer, outer_weights = form.outer(helpers, known), ca.SX.sym("weights", len(form.outer_rows))
        outer_jacobian = ca.Function("j", [helpers, known], [ca.jacobian(outer, helpers)])(pick @ v, p)
        curvature = ca.Function(
            "h", [helpers, known, outer_weights], [ca.hessian(ca.dot(outer_weights, outer), helpers)[0]]
        )

        def rows(first: int, last: int) -> tuple[ca.MX, ca.MX]:
            """Some rows, and their Jacobian. Only the stage results that they read are worked out."""
            chosen = sparse(
                np.arange(last - first), np.arange(first, last), np.ones(last - first), (last - first, height)
            )
            a, b, c = chosen @ on_results, chosen @ on_variables, chosen @ place
            read = np.unique(np.flatnonzero(np.diff(a.colind())) % results.size1_out(0)).tolist()
            symbols = results.sx_in()
            mask = ca.DM(ca.Sparsity.triplet(results.size1_out(0), results.size1_out(0), read, read), 1.0)
            value, slope = (ca.Function("part", symbols, [mask @ f(*symbols)]) for f in (results, jacobian))
            values = a @ ca.vec(value.map(count)(inputs, data)) + b @ v + c @ form.outer(pick @ v, p)
            return ca.densify(values), (a @ blocks(slope)) @ to_inputs + b + c @ outer_jacobian @ pick

        (cost, cost_slope), (g, g_slope) = rows(0, 1), rows(1, height)
        f = weight * cost + ca.dot(linear + quadratic * z, z)
        gradient = ca.densify(weight * cost_slope.T + ca.vertcat(linear + 2 * quadratic * z, ca.MX(width - own, 1)))
        of_f, of_g = ca.MX.sym("of_f"), ca.MX.sym("of_g", height - 1)
        multipliers = ca.vertcat(of_f * weight, of_g)
        second = to_inputs.T @ (
            blocks(hessian, ca.reshape(ca.densify(on_results.T @ multipliers), -1, count)) @ to_inputs
        )
        second += pick.T @ curvature(pick @ v, p, place.T @ multipliers) @ pick
        second += ca.diag(ca.vertcat(2 * of_f * quadratic, ca.MX(width - own, 1)))
        self._nlp = ca.Function("nlp", [v, given], [f, g], ["x", "p"], ["f", "g"])
        self._derivatives = {
            "grad_f": ca.Function("grad_f", [v, given], [f, gradient]),
            "jac_g": ca.Function("jac_g", [v, given], [g, g_slope]),
            "hess_lag": ca.Function("hess_lag", [v, given, of_f, of_g], [ca.triu(second)]),
        }

    def _solver(self, nearness: Nearness) -> Buffered:
        ipopt = {**_OPTIONS, **_BY_NEARNESS[nearness]}
        if nearness == "far":
            # A search that takes long has mostly lost its way, and there is a surer one to turn to.
            ipopt["max_iter"] = int(np.clip(50_000 / (self._joins + len(self.formulation.low)), 45, 120))
        if (seconds := progress.seconds_left()) < np.inf:
            ipopt["max_wall_time"] = max(seconds, 0.05)
        elif nearness in self._solvers:
            return self._solvers[nearness]
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        solver = Buffered(ca.nlpsol("shooting", "ipopt", self._nlp, {"ipopt": ipopt, **quiet, **self._derivatives}))
        if seconds == np.inf:
            self._solvers[nearness] = solver
        return solver

    def solve(self, start: Point, aim: Aim, setting: Setting, nearness: Nearness) -> Point:
        form, grid, own = self.formulation, self.formulation.grid, len(self.formulation.low)
        if start.memory is None:
            states = form.sketcher(start.z[: grid.count], setting).states[:, :-1]
            guess = np.append(start.z, np.nan_to_num(form.scales.shrink(states), posinf=0, neginf=0).ravel("F"))
            duals = [np.zeros(len(guess)), np.zeros(len(form.row_low) - 1 + self._joins)]
        else:
            guess, duals = np.append(start.z, start.memory[0]), start.memory[1:]
        base = np.vstack([np.zeros((len(form.terms.live), grid.size)), setting.base])
        base[: len(form.terms.live), :1] = form.scales.shrink(setting.x[form.terms.live, None])
        data, offset = form.stage.data(grid, setting), form.offset(setting)
        given = np.concatenate(
            [base.ravel("F"), data.ravel("F"), setting.p, [setting.width, aim.weight], aim.linear, aim.quadratic]
        )
        free, joined = np.full(self._joins, np.inf), np.zeros(self._joins)
        bounds = (np.append(form.low, -free), np.append(aim.high, free))
        row_bounds = (np.append((side - offset)[1:], joined) for side in (form.row_low, aim.row_high))
        solver = self._solver(nearness)
        with silenced():
            v, _, _, of_v, of_g, _ = (each.ravel() for each in solver(guess, given, *bounds, *row_bounds, *duals))
        if not np.isfinite(v).all():
            return Point(start.z)
        stats = solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # how CasADi passes on Ctrl-C from inside IPOPT
        multipliers = np.append(0.0, of_g[: len(form.row_low) - 1])
        return Point(v[:own], bool(stats["success"]), multipliers, (v[own:], of_v, of_g))
