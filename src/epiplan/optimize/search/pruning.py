"""Which runs under way can no longer beat the incumbent."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE, Limit
from epiplan.optimize.search.bounds import Bounds
from epiplan.optimize.search.incumbent import Incumbent
from epiplan.optimize.search.scoring import ROUNDING, Scoring
from epiplan.simulation.closed_loop import simulate
from epiplan.simulation.simulator import Runs

# A limit's size may still grow, and its tolerance with it. A run is dropped only if this much growth would not save it.
_GROWTH = 100


class Pruner:
    """With `insist`, a run that must break a limit is hopeless even while there is no incumbent that holds."""

    def __init__(self, scoring: Scoring, incumbent: Incumbent, insist: bool) -> None:
        self._incumbent, self._insist, self._doubt = incumbent, insist, scoring.doubt
        problem, simulator = scoring.space.problem, scoring.simulator
        self._bounds = Bounds(simulator, [problem.cost, scoring.excess, scoring.size])
        self._ceilings = np.concatenate([np.empty(0), *map(_ceiling, problem.limits)])[:, None]
        self._least_size = np.zeros_like(self._ceilings)
        if np.isinf(self._ceilings).any():
            at_rest = simulator.values(simulate(simulator, simulator.start(), problem.rest))[2]
            self._least_size = np.nan_to_num(at_rest, posinf=0.0) / _GROWTH

    def hopeless(self, runs: Runs) -> Array:
        (cost, _), (excess, _), (size, largest) = self._bounds(runs)
        incumbent_breach, _, incumbent_cost = self._incumbent.key[:3]
        with np.errstate(all="ignore"):
            if not (self._incumbent.holds or self._insist):
                relative = excess / np.fmin(largest, np.maximum(size, excess + self._ceilings))
                broken = (excess > 0) & (relative > TOLERANCE + self._doubt)
                return np.where(broken, relative, 0.0).sum(axis=0) > incumbent_breach + TOLERANCE
            allowed = (_GROWTH * TOLERANCE + self._doubt) * np.maximum(size, self._least_size)
            dearer = self._incumbent.holds & (cost[0] > incumbent_cost + 10 * ROUNDING * abs(incumbent_cost))
            return (excess > allowed).any(axis=0) | dearer


def _ceiling(limit: Limit) -> Array:
    """For one term held under a positive number, that number: the limit's size is then its excess plus this."""
    term, bound = (limit.left, limit.right) if limit.sign > 0 else (limit.right, limit.left)
    simple = bound.op == "constant" and term.op not in ("+", "-") and (bound.data > 0).all()
    return np.broadcast_to(bound.data if simple else np.inf, limit.excess.size)
