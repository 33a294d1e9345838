"""Scores candidates by one run each, with fixed steps."""

import numpy as np

from epiplan.model import graph
from epiplan.model.graph import Array, Node
from epiplan.model.problem import TOLERANCE, Limit
from epiplan.optimize.search.effort import Effort
from epiplan.optimize.search.loop import Front, Loop
from epiplan.optimize.search.scores import Scores
from epiplan.optimize.search.space import Space
from epiplan.simulation.simulator import Simulator
from epiplan.simulation.stepping import Stepping
from epiplan.verify.judge import Verdict

ROUNDING = 1e-10


class Scoring:
    """Arrays of limits have a row for each group of each limit, and a column for each run.

    `doubt` is how far fixed steps may be off, as a share of a limit's size. Overruns matter only while no plan holds,
    and cost time, so they are optional.
    """

    def __init__(self, space: Space, stepping: Stepping, doubt: float, overruns: bool) -> None:
        self.space, self._settings, problem = space, (stepping, doubt, overruns), space.problem
        limits = problem.limits
        self.excess, self.size = (
            graph.stack([getattr(limit, part) for limit in limits]) for part in ("excess", "size")
        )
        self.overrun = graph.stack([_overrun(limit, overruns) for limit in limits])
        self.simulator = Simulator(problem, [problem.cost, self.excess, self.size, self.overrun], stepping)
        self.loop = Loop(space, self.simulator)
        self.effort = Effort(self.loop, self.simulator)
        inexact = [not problem.clock.step and _integrated(limit) for limit in limits]
        self.doubt = np.repeat(np.where(inexact, doubt, ROUNDING), [limit.excess.size for limit in limits])[:, None]
        self._correction = np.zeros_like(self.doubt)

    def of(self, space: Space) -> "Scoring":
        """The same way of scoring, for other candidates."""
        return Scoring(space, *self._settings)

    def __call__(self, genomes: Array) -> Scores:
        """Aims at the limits themselves, and leaves their tolerance for the error of the steps."""
        cost, relative, overrun = self.outcome(front := self.loop.run(genomes))
        return scores(front, cost, relative + self._correction, overrun, ROUNDING)

    def outcome(self, front: Front) -> tuple[Array, Array, Array]:
        """Each run's cost, and each limit's excess and overrun as shares of its size."""
        cost, excess, size, overrun = (
            np.broadcast_to(each, (len(each), len(front))) for each in self.simulator.values(front.runs)
        )
        with np.errstate(all="ignore"):
            size = np.maximum(size, 1e-300)
            blown_up = np.where(np.isfinite(front.runs.x).all(axis=0), 0.0, np.nan)
            return cost[0] + blown_up, excess / size + blown_up, overrun / size

    def calibrate(self, genome: Array, verdict: Verdict) -> float:
        """Corrects later scores by the error seen in one plan. Returns that error as a multiple of `doubt`."""
        if not verdict.checks or (self.doubt == ROUNDING).all():
            return 0.0
        truth = np.concatenate([check.relative for check in verdict.checks])[:, None]
        error = np.nan_to_num(truth - self.outcome(self.loop.run(genome[None]))[1], nan=1.0)
        self._correction = np.where(self.doubt > ROUNDING, error, 0.0)
        # A limit with room to spare may be further off without harm.
        return float((np.abs(self._correction) / (self.doubt + 0.01 * np.abs(truth))).max())


def scores(front: Front, cost: Array, relative: Array, overrun: Array, allowed: Array | float = TOLERANCE) -> Scores:
    broken = ~(relative <= allowed)
    breach, overrun = (np.where(broken, each, 0.0).sum(axis=0) for each in (relative, overrun))
    return Scores(cost, breach, -relative.max(axis=0, initial=-np.inf), overrun, front.history)


def _overrun(limit: Limit, wanted: bool) -> Node:
    return limit.overrun if wanted and limit.every_moment else graph.constant(np.zeros(limit.excess.size))


def _integrated(limit: Limit) -> bool:
    return bool(graph.inputs_in(limit.excess) & {"x", "t"})
