"""Which runs under way can no longer beat the leader."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE, Limit
from epiplan.optimize.search.leader import Leader
from epiplan.optimize.search.outlook import Outlook
from epiplan.optimize.search.scoring import ROUNDING, Scoring
from epiplan.simulation.batch import Runs

# A limit's size may still grow, and its tolerance with it. A run is dropped only if this much growth would not save it.
_GROWTH = 100


class Pruner:
    """With `insist`, a run that must break a limit is hopeless even while there is no leader that holds."""

    def __init__(self, scoring: Scoring, leader: Leader, insist: bool) -> None:
        self._leader, self._insist, self._doubt = leader, insist, scoring.doubt
        problem, batch = scoring.space.problem, scoring.batch
        self._outlook = Outlook(batch, [problem.cost, scoring.excess, scoring.size])
        self._ceilings = np.concatenate([np.empty(0), *map(_ceiling, problem.limits)])[:, None]
        self._least_size = np.zeros_like(self._ceilings)
        if np.isinf(self._ceilings).any():
            at_rest = batch.values(batch.follow(batch.start(), problem.end, problem.rest))[2]
            self._least_size = np.nan_to_num(at_rest, posinf=0.0) / _GROWTH

    def hopeless(self, runs: Runs) -> Array:
        (cost, _), (excess, _), (size, largest) = self._outlook(runs)
        leading_breach, _, leading_cost = self._leader.key[:3]
        with np.errstate(all="ignore"):
            if not (self._leader.holds or self._insist):
                relative = excess / np.fmin(largest, np.maximum(size, excess + self._ceilings))
                broken = (excess > 0) & (relative > TOLERANCE + self._doubt)
                return np.where(broken, relative, 0.0).sum(axis=0) > leading_breach + TOLERANCE
            allowed = (_GROWTH * TOLERANCE + self._doubt) * np.maximum(size, self._least_size)
            dearer = self._leader.holds & (cost[0] > leading_cost + 10 * ROUNDING * abs(leading_cost))
            return (excess > allowed).any(axis=0) | dearer


def _ceiling(limit: Limit) -> Array:
    """For one term held under a positive number, that number: the limit's size is then its excess plus this."""
    term, bound = (limit.left, limit.right) if limit.sign > 0 else (limit.right, limit.left)
    simple = bound.op == "constant" and term.op not in ("+", "-") and (bound.data > 0).all()
    return np.broadcast_to(bound.data if simple else np.inf, limit.excess.size)
