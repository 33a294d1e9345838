"""One total, kept up as a batch of runs advances in fixed steps."""

import numpy as np

from epiplan.model import graph
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array, Node

_Given = dict[str, Array]


class Tally:
    """`open`, `step` and `close` each return the total so far, for a stretch in which the inputs `given` are held."""

    def __init__(self, total: Node, stepped: bool) -> None:
        self._how, self._size, self._stepped = total.data, total.size, stepped
        kind, curve = total.data.kind, total.args[0]
        self._weight = Program(total.args[1:])
        moving = any(arg.reads & {"x", "t"} for arg in total.args)
        self.stepwise = moving and kind in ("integral", "peak", "duration", "first")
        conditional = kind in ("duration", "first")
        # A comparison's margin tells when within a step it turned; its truth alone would not.
        self._by_margin = conditional and self.stepwise and not stepped and curve.op in ("<", "<=", ">", ">=")
        if self._by_margin:
            curve = (curve.args[0] - curve.args[1]) * (1.0 if ">" in curve.op else -1.0)
        elif conditional:
            curve = graph.apply("!=", curve, 0.0)
        self._curve = Program([curve])

    def empty(self) -> Array:
        return np.full((self._size, 1), {"peak": -np.inf, "final": np.nan, "first": np.nan}.get(self._how.kind, 0.0))

    def covers(self, t: float) -> bool:
        return self._how.start - SAME_MOMENT < t < self._how.end - SAME_MOMENT

    def open(self, sum_: Array, x: Array, start: float, end: float, given: _Given, before: _Given) -> Array:
        """Takes in the whole stretch if the curve is constant on it."""
        kind, t = self._how.kind, np.array([[start]])
        if self.stepwise or kind == "final":
            return sum_
        (value,) = self._curve(x=x[:, :1], t=t, **given)
        if kind == "variation":
            return sum_ + np.abs(value - self._curve(**before)[0])
        return self._held(sum_, value, t, end - start)

    def step(self, sum_: Array, states: tuple[Array, Array, Array], t: Array, h: float, given: _Given) -> Array:
        if self._stepped:
            return self._held(sum_, self._curve(x=states[0], t=t, **given)[0], t, h)
        a, b, c = (self._curve(x=x, t=t + share * h, **given)[0] for x, share in zip(states, (0, 0.5, 1), strict=True))
        kind = self._how.kind
        if kind == "integral":
            return sum_ + h / 6 * (a + 4 * b + c)
        if kind == "peak":
            bend, slope = np.maximum(2 * b - a - c, 1e-300), (c - a) / 2
            place = np.clip(slope / bend, -1, 1)
            return np.maximum(np.maximum(sum_, b + place * (slope - place * bend / 2)), np.maximum(a, c))
        first, second = (self._true_share(*pair) for pair in ((a, b), (b, c)))
        if kind == "duration":
            return sum_ + h / 2 * (first + second) * self._weight(t=t + h / 2)[0]
        halves = np.where(a > 0, 0.0, np.where(b > 0, 1 - first, np.where(c > 0, 2 - second, np.nan)))
        return np.fmin(sum_, t + h / 2 * halves)

    def close(self, sum_: Array, x: Array, end: float, given: _Given) -> Array:
        how = self._how
        looks = (
            how.kind == "final"
            or (how.kind in ("peak", "first") and how.closed and self._stepped)
            or how.start == how.end
        )
        if not looks or abs(end - how.end) > SAME_MOMENT or how.kind == "variation":
            return sum_
        t = np.array([[end]])
        (value,) = self._curve(x=x, t=t, **given)
        return value if how.kind == "final" else self._held(sum_, value, t, 0.0)

    def _held(self, sum_: Array, value: Array, t: Array, h: float) -> Array:
        kind = self._how.kind
        if kind == "peak":
            return np.maximum(sum_, value)
        if kind == "first":
            return np.fmin(sum_, np.where(value > 0, t, np.nan))
        return sum_ + h * value * (self._weight(t=t)[0] if kind == "duration" else 1.0)

    def _true_share(self, start: Array, end: Array) -> Array:
        if not self._by_margin:
            return (start + end) / 2
        return (np.maximum(start, 0) + np.maximum(end, 0)) / np.maximum(np.abs(start) + np.abs(end), 1e-300)
