"""95% intervals by profile likelihood: unlike the estimate ± 2 standard errors, they respect bounds and skew."""

import math

import numpy as np

from epiplan.inference.levenberg_marquardt import Iterate, descend, step_from
from epiplan.inference.likelihood import Likelihood

_LONGEST_STRIDE = 0.15


class Profiles:
    """Walks each coordinate away from `best`, fitting the others anew. `lowest` is the best point met on the way."""

    def __init__(self, likelihood: Likelihood, best: Iterate, least: float | None = None) -> None:
        """`least` is the cost that the rise is measured from, if `best` is only a local optimum."""
        self._likelihood, self._best, self.lowest = likelihood, best, best
        # The root of twice the rise in cost is nearly a straight line, so Newton's method needs a step or two.
        self._target = math.sqrt(2 * (likelihood.threshold - (0.0 if least is None else best.cost - least)))

    def end(self, index: int, direction: int) -> float:
        """The coordinate at which the interval ends, going down (-1) or up (1)."""
        best = self._best
        room = 1 - best.z[index] if direction > 0 else best.z[index]
        inside, near, far = best, 0.0, math.inf
        distance = min(self._first_guess(index, direction), _LONGEST_STRIDE)
        for _ in range(40):
            if near >= room or far - near < 1e-3 * near:
                distance = min(far, room)
                break
            distance = min(distance, room)
            point = self._refit(inside, index, best.z[index] + direction * distance)
            root = math.sqrt(2 * max(point.cost - best.cost, 0.0))
            slope = direction * point.gradient[index] / root if 0 < root < math.inf else 0.0
            newton = distance + (self._target - root) / slope if slope > 0 else math.inf
            if abs(root - self._target) < 0.03 and abs(newton - distance) < 0.1 * distance:
                distance = min(newton, room)
                break
            if root < self._target:
                inside, near = point, distance
            else:
                far = distance
            distance = min(newton, 4 * distance, near + _LONGEST_STRIDE)
            distance = distance if near < distance < far else (near + min(far, room)) / 2
        return float(direction > 0) if distance >= room else best.z[index] + direction * distance

    def _first_guess(self, index: int, direction: int) -> float:
        """Where the interval would end if the cost were quadratic. At a bound, it rises from the first."""
        tiny = 1e-9 * direction
        flat = Iterate(np.full(len(self._best.z), 0.5), 0.0, np.zeros(len(self._best.z)), self._best.curvature)
        along = step_from(flat, 0.0, index, tiny) / tiny
        bend, slope = max(float(along @ flat.curvature @ along), 1e-12), max(direction * self._best.gradient[index], 0)
        return self._target**2 / (slope + math.sqrt(slope**2 + bend * self._target**2))

    def _refit(self, inside: Iterate, index: int, value: float) -> Iterate:
        guess = np.clip(inside.z + step_from(inside, 1.0, index, value - inside.z[index]), 0.0, 1.0)
        point = descend(self._likelihood.point, guess, 2e-3, most=40, held=index)
        self.lowest = min(self.lowest, point, key=lambda each: each.cost)
        return point
