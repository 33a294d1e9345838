"""The world: it runs under the decisions taken, and issues reports."""

import numpy as np

from epiplan.core.clock import SAME_MOMENT, edges, ticks
from epiplan.core.problem import Plan
from epiplan.core.schedule import Schedule
from epiplan.expr import graph
from epiplan.expr.graph import Array
from epiplan.numerics.symbolic import Buffered, as_function
from epiplan.scenario.feedback import Feedback
from epiplan.scenario.world import Reality
from epiplan.verify.integrator import integrator_for
from epiplan.verify.judge import Verdict, judge


class World:
    """Runs the verifier's own integrator, so that the reports and the final replay agree. `p` are its open parameters."""

    def __init__(self, reality: Reality, feedback: Feedback, p: Array) -> None:
        self._problem = problem = reality.problem
        self._rest, self._p, self._feedback = reality.rest, p, feedback
        self._random = np.random.default_rng([reality.seed, 1])
        self._lags = np.concatenate([np.full(len(report.names), report.lag) for report in feedback.reports])
        self._noise = np.concatenate([np.full(len(report.names), report.noise) for report in feedback.reports])
        self._by_lag = [(lag, self._lags == lag) for lag in set(self._lags.tolist())]
        self._times = self._grid()
        self._u, self._w = reality.rest.at(self._times), problem.model.held.at(self._times)
        self._lengths = np.full(len(self._times), problem.clock.step) if problem.clock.step else np.diff(self._times)
        self._states = np.empty((problem.model.initial.size, len(self._times)))
        self._states[:, :1], self._now = problem.model.initial_states(p[:, None]), 0
        self._values = Buffered(as_function(problem, [graph.stack(reality.values)]))
        self._integrator = integrator_for(problem)
        rows = {control.name: control.rows for control in problem.controls}
        self._joined = [
            (control, rows[control.name], set(self._indices(control.moments).tolist())) for control in feedback.steered
        ]

    def _grid(self) -> Array:
        problem, feedback = self._problem, self._feedback
        if problem.clock.step:
            return np.append(ticks(0.0, problem.clock.length, problem.clock.step), problem.clock.length)
        offsets = [0.0, feedback.delay, *(-lag for lag, _ in self._by_lag)]
        given = [self._rest.times, problem.model.held.times, [control.end for control in feedback.steered]]
        spaced = np.linspace(0.0, problem.clock.length, 65) if feedback.moments.size < 64 or feedback.moments[0] else []
        return edges(
            0.0, problem.clock.length, *given, *(np.round(feedback.moments + each, 12) for each in offsets), spaced
        )

    def _indices(self, times: Array | float) -> Array:
        return self._times.searchsorted(times - 4 * SAME_MOMENT)

    def enact(self, values: Array) -> None:
        """Puts the decision of this moment in force once the delay is over. `values` are in the controller's order."""
        start = self._times[self._now] + self._feedback.delay
        for control, rows, due in self._joined:
            if self._now in due:
                period = slice(self._indices(start), self._indices(min(start + control.every, control.end)))
                self._u[rows, period] = values[control.rows, None]

    def step(self, t: float) -> Array:
        """Runs on until `t`, and gives the reports that arrive then. One that would be older than the run is NaN."""
        self._run_until(int(self._indices(t)))
        reports = np.full(len(self._lags), np.nan)
        for lag, entries in self._by_lag:
            if t - lag > -SAME_MOMENT:
                reports[entries] = self._true_values(int(self._indices(t - lag)))[entries]
        return reports * np.exp(self._noise * self._random.standard_normal(len(reports)))

    def _run_until(self, index: int) -> None:
        if index > self._now:
            span = slice(self._now, index)
            given = (self._times[span], self._lengths[span], self._u[:, span], self._w[:, span], self._p)
            states = self._integrator.run(self._states[:, self._now, None], *given)
            self._states[:, self._now + 1 : index + 1], self._now = states[:, :, -1], index

    def _true_values(self, index: int) -> Array:
        x, u, p, w, t = self._values.inputs
        x[:], p[:], w[:], t[:] = self._states[:, index], self._p, self._w[:, index], self._times[index]
        u[:] = self._u[:, index - 1] if index else self._rest.values[:, 0]
        self._values.run()
        return self._values.outputs[0]

    def verdicts(self) -> tuple[Verdict, Verdict]:
        """Replays of the whole run: under the decisions taken, and at rest."""
        schedule = self._rest.overlaid(Schedule(self._times, self._u), 0.0, self._problem.clock.length)
        return judge(self._problem, Plan(schedule), self._p), judge(self._problem, Plan(self._rest), self._p)
