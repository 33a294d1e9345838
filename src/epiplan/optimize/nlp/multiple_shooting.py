"""Multiple shooting with IPOPT, for models with few states."""

from typing import Any

import casadi as ca
import numpy as np

from epiplan import progress
from epiplan.optimize.nlp.assembly import Assembly
from epiplan.optimize.nlp.engine import Nearness, Point, Subproblem
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.options import OPTIONS
from epiplan.optimize.nlp.stage import Setting
from epiplan.simulation.symbolic import Buffered, silenced

_IPOPT = {
    "print_level": 0, "sb": "yes", "tol": 1e-4, "barrier_tol_factor": 100.0,
    "constr_viol_tol": 1e-8, "compl_inf_tol": 1e-5, "max_iter": 120,
    "acceptable_tol": 1e-3, "acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 12,
    "acceptable_obj_change_tol": 1e-7, "bound_relax_factor": 0.0, "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0, "mumps_scaling": 0, "mumps_pivot_order": 6, "min_refinement_steps": 0,
    "mumps_mem_percent": 100, "mumps_pivtol": 1e-8, "mumps_pivtolmax": 1e-8,
    "constr_mult_init_max": 0.0, "option_file_name": "",
    # The joins must never open wide: IPOPT's own way back is slow, where running the plan again closes them at once.
    "theta_max_fact": 10.0, "max_resto_iter": 0,
}  # fmt: skip
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_BY_NEARNESS: dict[Nearness, dict[str, Any]] = {
    "far": {"mu_init": 0.1},
    "near": {"mu_init": 5e-3, **dict.fromkeys(_PUSHES, 1e-3)},
    "warm": {
        "mu_init": 1e-7, "warm_start_init_point": "yes", "max_iter": 30, "max_resto_iter": 5,
        **{f"warm_start_{push}": 1e-9 for push in (*_PUSHES, "mult_bound_push")},
    },
}  # fmt: skip


class MultipleShooting:
    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self._assembly = formulation, Assembly(formulation)
        self._joins = self._assembly.joins
        self._solvers: dict[Nearness, Buffered] = {}
        self._allowed: dict[Nearness, float] = {}
        self._longest_far = 0

    def _solver(self, nearness: Nearness) -> Buffered:
        ipopt = {**_IPOPT, **_BY_NEARNESS[nearness]}
        if self.formulation.grid.count > OPTIONS.many_decisions and nearness != "warm":
            # Once one start has arrived, another that takes far longer has lost its way.
            ipopt["max_iter"] = min(300, 15 + 2 * self._longest_far) if nearness == "far" and self._longest_far else 300
        elif nearness == "far":
            # A search that takes long has mostly lost its way, and there is a surer one to turn to.
            ipopt["max_iter"] = int(np.clip(50_000 / (self._joins + len(self.formulation.low)), 45, 120))
        # The time limit is an option of the solver, so one is kept only while its limit is about right.
        seconds = max(progress.seconds_left(), 0.05)
        if nearness in self._solvers and 0.9 * self._allowed[nearness] <= seconds <= self._allowed[nearness]:
            return self._solvers[nearness]
        ipopt["max_wall_time"] = min(seconds, 1e20)
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        options = {"ipopt": ipopt, **quiet, **self._assembly.derivatives}
        solver = Buffered(ca.nlpsol("shooting", "ipopt", self._assembly.program, options))
        self._solvers[nearness], self._allowed[nearness] = solver, seconds
        return solver

    def solve(self, start: Point, aim: Subproblem, setting: Setting, nearness: Nearness) -> Point:
        form, grid, own = self.formulation, self.formulation.grid, len(self.formulation.low)
        if start.memory is None:
            states = form.runner(start.z[: grid.count], setting).states[:, :-1]
            guess = np.append(start.z, np.nan_to_num(form.scales.shrink(states), posinf=0, neginf=0).ravel("F"))
            duals = [np.zeros(len(guess)), np.zeros(len(form.row_low) - 1 + self._joins)]
        else:
            guess, duals = np.append(start.z, start.memory[0]), start.memory[1:]
        given, offset = self._assembly.given(aim, setting), form.offset(setting)
        free, joined = np.full(self._joins, np.inf), np.zeros(self._joins)
        bounds = (np.append(form.low, -free), np.append(aim.high, free))
        row_bounds = (np.append((side - offset)[1:], joined) for side in (form.row_low, aim.row_high))
        solver = self._solver(nearness)
        with silenced():
            v, _, _, of_v, of_g, _ = (each.ravel() for each in solver(guess, given, *bounds, *row_bounds, *duals))
        if not np.isfinite(v).all():
            return Point(start.z)
        stats = solver.stats()
        outcome = "converged" if stats["success"] else stats["return_status"].replace("_", " ").lower()
        progress.record(f"multiple shooting, {grid.count} decisions, {nearness} start", outcome, stats["iter_count"])
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # how CasADi passes on Ctrl-C from inside IPOPT
        if nearness == "far" and stats["success"] and not self._longest_far and grid.count > OPTIONS.many_decisions:
            self._longest_far = stats["iter_count"]
            del self._solvers[nearness]
        multipliers = np.append(0.0, of_g[: len(form.row_low) - 1])
        return Point(v[:own], bool(stats["success"]), multipliers, (v[own:], of_v, of_g))
