"""One run in closed loop, moved by the verifier's own integrator: this is how a rule is replayed."""

from dataclasses import replace

import numpy as np

from epiplan.model.clock import SAME_MOMENT, edges
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.simulation.closed_loop import Course, simulate
from epiplan.simulation.lags import LagBuffer
from epiplan.simulation.methods import runge_kutta
from epiplan.simulation.simulator import Runs
from epiplan.simulation.stepping import Stepping
from epiplan.verify.integrator import integrator_for

_PIECES = 64


class AccurateDynamics:
    """Integrates until the last moment at which a signal is read, and notes the controls that it was given."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._last = problem, problem.readings.max(initial=0.0)
        self._pieces = Stepping(runge_kutta, problem.clock.step or problem.end / _PIECES)
        self._lags = LagBuffer(problem.model, problem.readings)
        self.controls: dict[float, Array] = {}

    def start(self, p: Array | None = None, *, rng: "np.random.Generator | None" = None) -> Runs:
        model = self.problem.model
        p = model.nominal[:, None] if p is None else p
        return Runs(model.begins, model.initial_states(p), self.problem.rest.before(model.begins), p)

    def advance(self, runs: Runs, until: float, u: Array) -> Runs:
        self.controls[runs.t] = u
        if runs.t > self._last - SAME_MOMENT:
            return replace(runs, t=until, u=u)
        held, step = self.problem.model.held, self.problem.clock.step
        for end in edges(runs.t, until, self._lags.moments)[1:].tolist():
            history = self._lags.store(runs.history, replace(runs, u=u).inputs(held))
            times = self._pieces.divide(edges(runs.t, end, held.times))
            starts = times[:-1]
            lengths = np.full(len(starts), step) if step else np.diff(times)
            given = (np.repeat(u, len(starts), axis=1), held.at(starts), runs.p[:, 0])
            states = integrator_for(self.problem).run(runs.x, starts, lengths, *given)
            history, x = self._lags.fill(history, states[:, -1:, -1], end)
            runs = replace(runs, t=end, x=x, u=u, history=history)
        return runs


def realised(problem: Problem, course: Course, p: Array) -> Schedule:
    """The schedule that `course` comes to in the future whose open parameters are `p`."""
    if isinstance(course, Schedule):
        return course
    dynamics = AccurateDynamics(problem)
    simulate(dynamics, dynamics.start(p[:, None]), course)
    acted = Schedule(np.array(list(dynamics.controls)), np.hstack(list(dynamics.controls.values())))
    return problem.rest.overlaid(acted, problem.model.begins)
