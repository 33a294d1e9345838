"""One candidate made into a Plan. A rule reads its signal from the verifier's own integrator."""

from dataclasses import replace

import numpy as np

from epiplan.model.clock import edges
from epiplan.model.graph import Array
from epiplan.model.problem import Plan, Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.search.loop import Loop
from epiplan.optimize.search.space import Space, discrete_laws
from epiplan.simulation.batch import Runs
from epiplan.simulation.methods import runge_kutta
from epiplan.simulation.stepping import Stepping
from epiplan.verify.integrator import integrator_for

_PIECES = 64


class _Accurate:
    """Moves one run as the verifier does, until the last moment at which a signal is read."""

    def __init__(self, space: Space) -> None:
        self._problem = problem = space.problem
        self._last = max((law.moments[-1] for law in space.laws if law.signal), default=0.0)
        self._pieces = Stepping(runge_kutta, problem.clock.step or problem.end / _PIECES)

    def start(self, p: Array | None = None) -> Runs:
        model = self._problem.model
        p = model.nominal[:, None] if p is None else p
        return Runs(0.0, model.initial_states(p), self._problem.rest.at(0.0), p, ())

    def advance(self, runs: Runs, until: float, u: Array) -> Runs:
        if runs.t >= self._last:
            return replace(runs, t=until, u=u)
        held = self._problem.model.held
        times = self._pieces.divide(edges(runs.t, until, held.times))
        starts, step = times[:-1], self._problem.clock.step
        lengths = np.full(len(starts), step) if step else np.diff(times)
        given = (np.repeat(u, len(starts), axis=1), held.at(starts), runs.p[:, 0])
        states = integrator_for(self._problem).run(runs.x, starts, lengths, *given)
        return replace(runs, t=until, x=states[:, -1:, -1], u=u)


def enact(space: Space, genome: Array, optimality: str | None = None, p: Array | None = None) -> Plan:
    """The course of every control under one genome, and its `choices`. `p` is one column of open parameters."""
    loop, columns = Loop(space, _Accurate(space)), list[Array]()
    front = loop.run(genome[None], p, watch=lambda runs: columns.append(runs.u))
    schedule, problem = Schedule(loop.moments, np.hstack(columns)), space.problem
    # Beyond the run, controls that were at rest go on following it; a window's `after` stays.
    times = edges(0.0, np.inf, schedule.times, problem.rest.times)[:-1]
    resting = np.ones(len(schedule.values), dtype=bool)
    resting[[law.row for law in space.laws]] = np.isnan(front.values[0])
    values = np.where(resting[:, None] & (times > problem.end), problem.rest.at(times), schedule.at(times))
    return Plan(Schedule(times, values).merged(), optimality, space.choices(genome))


def stated_plan(problem: Problem) -> Plan:
    """Policies that leave nothing to choose run as they are stated; all other controls rest."""
    laws = [law for law in discrete_laws(problem) if law.stated]
    if not laws:
        return Plan(problem.rest)
    space = Space(problem, laws)
    return enact(space, np.array([gene.high for gene in space.genes]))
