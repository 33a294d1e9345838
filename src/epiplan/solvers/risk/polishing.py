"""Improves a free plan against the risk itself, where a few futures cannot stand for all.

With several parameters, which draws are best given up depends on the plan, and guards settle that too early: on an
SIR model with two uncertain rates, their plan costs 8% more than the polished one.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epiplan.core import progress
from epiplan.expr.graph import Array
from epiplan.solvers.continuous.grid import Grid
from epiplan.solvers.continuous.terms import Terms
from epiplan.solvers.risk.gauge import EDGE_DRAWS, Gauge
from epiplan.solvers.risk.knots import Knots
from epiplan.solvers.risk.rehearsal import Proposal, Rehearsal, best_of
from epiplan.solvers.risk.steady import Steady

_KNOTS, _KNOTS_A_CONTROL = 36, 14
_POOL, _LEAST_POOL, _IN_THE_TAIL = 5000, 1000, 60
_WORK = 2e9  # for one step, in the units of `Ensemble.work`
# Two descents, each with fresh knots; then short ones that only bring the plan to its edge in all of the draws.
_STEPS, _TRIMS = (14, 10), 4
_FIRST_STEP, _STIFFNESS = 0.3, 30.0
_EVENNESS = 0.04  # the price of roughness, which keeps the noise of a sample out of the plan

_Reading = Callable[[Array], Array]


class _OutOfTimeError(Exception):
    pass


def polished(rehearsal: Rehearsal, steady: Steady, start: Proposal) -> Proposal | None:
    """The better of `start` and its polished form; None if no control is free, or the model is too large for this."""
    problem, schedule, count = steady.problem, start.plan.schedule, len(rehearsal.draws)
    if all(control.policy.decisions != "continuous" for control in problem.controls):
        return None
    settled = {c.name: schedule.rows(c.rows) for c in problem.controls if c.policy.decisions == "discrete"}
    grid = Grid(Terms(problem.fixing(settled)), steady.ensemble.stepping)
    most = max(_KNOTS, _KNOTS_A_CONTROL * len(np.unique(grid.row)))
    shares, runs = (np.maximum(rehearsal.aim, 0) + 0.5) / count, _WORK / steady.ensemble.work
    if not grid.count or not shares.size or runs < _LEAST_POOL + min(most, grid.count) * EDGE_DRAWS:
        return None
    pool = int(min(max(_POOL, _IN_THE_TAIL / shares.min()), count, runs / 2))
    gauge = Gauge(steady.ensemble, grid, steady.p[:, :pool], shares, steady.trial(schedule, start.trial))
    decisions, proposals = grid.decisions(schedule), [start]
    with suppress(_OutOfTimeError):
        for number in range(len(_STEPS) + _TRIMS):
            progress.report(f"Polishing the plan, round {number + 1}")
            trial, trims = proposals[-1].trial, number - len(_STEPS)
            edges = np.nan_to_num(trial.relative_edge(rehearsal.aim), posinf=1.0)
            if trims < 0:
                knots = Knots(grid, decisions, most)
                decisions = _Descent(gauge, knots, decisions, edges).descend(_STEPS[number])
            else:
                # A limit that goes on failing is pushed further each time.
                edges *= np.where(trial.failing, 1.1 + 0.4 * trims, 1.0)
                decisions = _Descent(gauge, knots, decisions, edges).trim()
            schedule = grid.schedule(decisions := grid.tidy(decisions))
            trial = rehearsal.trial(schedule)
            proposals.append(Proposal(replace(start.plan, schedule=schedule), schedule, trial))
            if number and trial.holds and (trims > 0 or rehearsal.spent(trial).any()):
                break
    return best_of(proposals)


class _Descent:
    """SLSQP from one plan, in variables scaled so that a knot's pull does not depend on how long it lasts.

    `edges` are the plan's own in all of the draws, events included; whatever the gauge misreads of them is allowed for.
    """

    def __init__(self, gauge: Gauge, knots: Knots, decisions: Array, edges: Array) -> None:
        self._gauge, self._knots, self._decisions = gauge, knots, decisions
        self._unit = np.sqrt(knots.weights.mean() / knots.weights)
        self._basis, self._moves = knots.basis * self._unit, knots.moves * self._unit
        self._first, self._known = decisions[knots.places] / self._unit, dict[bytes, Array]()
        self._edges, self._origin = np.append(0.0, edges), gauge.read(decisions)
        self._scale = _FIRST_STEP / max(np.abs(self._slopes(self._first)[0]).max(), 1e-300)

    def descend(self, steps: int) -> Array:
        roughness = _EVENNESS * self._moves.T @ (self._moves / np.sqrt(self._knots.gaps)[:, None])

        def values(y: Array) -> Array:
            return self._gauge.read(self._basis @ y) - self._origin + self._edges

        return self._minimized(values, self._slopes, roughness, 0 * self._first, steps)

    def trim(self) -> Array:
        """One short step, on the linear model, to the edge of the limits."""
        slopes, first = self._slopes(self._first), self._first
        stiffness = _STIFFNESS * np.eye(len(first))
        return self._minimized(lambda y: self._edges + slopes @ (y - first), lambda _: slopes, stiffness, first, 50)

    def _slopes(self, y: Array) -> Array:
        if progress.seconds_left() < 0:
            raise _OutOfTimeError
        if y.tobytes() not in self._known:
            slopes = self._gauge.slopes(self._basis @ y, self._knots.basis)
            self._known[y.tobytes()] = np.nan_to_num(slopes) * self._unit
        return self._known[y.tobytes()]

    def _minimized(self, values: _Reading, slopes: _Reading, penalty: Array, centre: Array, steps: int) -> Array:
        """The first of `values` is the cost, to which a quadratic `penalty` is added; the others must not pass 0."""
        from scipy.optimize import minimize

        knots, scale, bounded = self._knots, self._scale, np.isfinite(self._knots.strides)
        moves, strides = np.vstack([self._moves[bounded], -self._moves[bounded]]), np.tile(knots.strides[bounded], 2)
        limits = {
            "type": "ineq",
            "fun": lambda y: np.append(-values(y)[1:], strides - moves @ y),
            "jac": lambda y: -np.vstack([slopes(y)[1:], moves]),
        }
        found = minimize(
            lambda y: scale * values(y)[0] + (y - centre) @ penalty @ (y - centre) / 2,
            self._first,
            jac=lambda y: scale * slopes(y)[0] + penalty @ (y - centre),
            method="SLSQP",
            bounds=np.column_stack([knots.low, knots.high]) / self._unit[:, None],
            constraints=limits,
            options={"maxiter": steps, "ftol": 1e-8},
        )
        return np.clip(self._basis @ found.x, 0.0, 1.0) if np.isfinite(found.x).all() else self._decisions
