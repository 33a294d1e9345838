"""From reports to an estimate of the present."""

from dataclasses import dataclass, replace

import numpy as np

from epiplan.feedback.kalman import Belief, Kalman
from epiplan.feedback.timeline import PredictionModel
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.graph import Array

_NO_COVARIANCE = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """The states and open parameters now. `informed` is the belief at the latest moment that was reported on."""

    t: float
    index: int
    x: Array
    p: Array
    informed: Belief


class Observer:
    """Reports with different lags arrive out of order, so the filter settles only what the slowest has covered.

    `spread` is the covariance of the open parameters. Unless `filtering`, a model whose every compartment is reported
    exactly is simply set to the reports.
    """

    def __init__(self, timeline: PredictionModel, spread: Array, filtering: bool) -> None:
        self._timeline, reports, model = timeline, timeline.feedback.reports, timeline.problem.model
        self._states = model.initial.size
        self._by_lag = timeline.feedback.by_lag
        plain = {name: each for name, each in model.compartments.items() if each.node.op == "x"}  # one state an entry
        position = {entry: q.node.data + k for name, q in plain.items() for k, entry in enumerate(q.names(name))}
        # For each reported entry, the state that it gives exactly, or -1.
        self._exact = np.array([-1 if r.noise else position.get(name, -1) for r in reports for name in r.names])
        direct = len(self._by_lag) == 1 and np.count_nonzero(self._exact >= 0) == self._states
        self.kalman = None if direct and not filtering and not len(model.nominal) else Kalman(timeline)
        start = Belief(0, model.initial_states()[:, 0], _NO_COVARIANCE)
        self._settled = self.kalman.prior(spread) if self.kalman else start
        self._waiting: dict[int, Array] = {}
        self.newest = np.full(len(self._exact), np.nan)  # of each reported entry

    def step(self, t: float, reports: Array) -> StateEstimate:
        """Takes in the reports that arrive at `t`, where NaN stands for none."""
        timeline, self.newest = self._timeline, np.where(np.isnan(reports), self.newest, reports)
        for lag, entries in self._by_lag:
            if t - lag > -SAME_MOMENT:
                index = timeline.index(t - lag)
                self._waiting[index] = np.where(entries, reports, self._waiting.get(index, np.nan))
        covered, belief = timeline.index(t - self._by_lag[-1][0]), self._settled
        for index in sorted(self._waiting):
            belief = self._take_in(belief, index, self._waiting[index])
            if index <= covered and t - self._by_lag[-1][0] > -SAME_MOMENT:
                self._settled = belief
                del self._waiting[index]
        now, x, p = timeline.index(t), belief.mean[: self._states], belief.mean[self._states :]
        return StateEstimate(t, now, timeline.advance(x, p, belief.index, now) if belief.index < now else x, p, belief)

    def _take_in(self, belief: Belief, index: int, reported: Array) -> Belief:
        if self.kalman:
            belief = self.kalman.correct(self.kalman.predict(belief, index), reported, self._timeline.row_before(index))
            mean = belief.mean.copy()
        else:
            mean = self._timeline.advance(belief.mean, belief.mean[self._states :], belief.index, index)
        exact = (self._exact >= 0) & np.isfinite(reported)
        mean[self._exact[exact]] = reported[exact]
        return replace(belief, index=index, mean=mean)
