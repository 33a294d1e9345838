"""`lag` and `mean` in continuous time: a run keeps the past values that it is going to be asked for."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from epiplan.model.evaluate import Program
from epiplan.model.graph import Array, Inputs
from epiplan.model.model import Model

# By a lag's position and a moment: its source then, with a column for each run.
History = Mapping[tuple[int, float], Array]


class LagBuffer:
    """Makes the states of the model's lags exact at each of `readings`. Runs must stop at all of `moments`."""

    def __init__(self, model: Model, readings: Array) -> None:
        self._lags, self._sources = model.lags, [Program([lag.source]) for lag in model.lags]
        self._stored: dict[float, set[int]] = defaultdict(set)
        wanted = {_key(t) for t in readings.tolist()} if model.lags else set()
        self._due: dict[float, list[int]] = defaultdict(list)
        for position, lag in reversed(list(enumerate(model.lags))):  # a lag may read those before it
            earlier = {_key(max(t - time, 0.0)) for t in wanted for time in set(lag.times.tolist())}
            for t in wanted:
                self._due[t].append(position)
            for t in earlier:
                self._stored[t].add(position)
            wanted = wanted | earlier if model.reads_lag(lag.source) else wanted
        self.moments = np.array(sorted({*self._stored, *self._due}))

    def store(self, history: History, inputs: Inputs) -> History:
        """`history`, with what will be needed of the moment of `inputs`."""
        t = _key(float(inputs["t"][0, 0]))
        if t not in self._stored:
            return history
        return {**history, **{(k, t): self._sources[k](None, **inputs)[0] for k in self._stored[t]}}

    def fill(self, history: History, x: Array, t: float) -> tuple[History, Array]:
        """What is still needed of `history` after `t`, and `x` with its lags brought up to that moment."""
        if _key(t) not in self._due:
            return history, x
        x = np.array(np.broadcast_to(x, (len(x), max(each.shape[1] for each in (x, *history.values())))))
        for position in self._due[_key(t)]:
            lag = self._lags[position]
            for time in set(lag.times.tolist()):
                entries = np.flatnonzero(lag.times == time)
                x[lag.rows.start + entries] = history[position, _key(max(t - time, 0.0))][entries]
        return {(k, then): each for (k, then), each in history.items() if then + self._lags[k].times.max() > t}, x


def _key(t: float) -> float:
    return round(t, 8)
