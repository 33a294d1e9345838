"""Steps of SLSQP on the knots of a free plan."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.optimize.chance.knots import Knots
from epiplan.optimize.chance.options import OPTIONS
from epiplan.optimize.chance.smoothed_quantile import SmoothedQuantile

_TRIM_STEPS, _NEAR_ENOUGH, _BINDING = 6, 2e-4, 0.01

_Reading = Callable[[Array], Array]


class _StalledError(Exception):
    pass


class Descent:
    """Starts from one plan. The variables are scaled so that a knot's pull does not depend on how long it lasts.

    `edges` are the plan's own in all of the draws, events included; whatever the quantile misreads of them is allowed
    for.
    """

    def __init__(self, quantile: SmoothedQuantile, knots: Knots, decisions: Array, edges: Array) -> None:
        self._quantile, self._knots = quantile, knots
        self._unit = np.sqrt(knots.weights.mean() / knots.weights)
        self._basis, self._moves = knots.basis * self._unit, knots.moves * self._unit
        self._first, self._known = decisions[knots.places] / self._unit, dict[bytes, Array]()
        self._offsets = np.append(0.0, edges - quantile.read(decisions)[1:])
        self._scale = 1 / max(np.abs(self._slopes(self._first)[0]).max(), 1e-300)

    def descend(self, steps: int) -> Array:
        """The decisions of the best step, counting what it would cost to mend the limits that each one passes."""
        roughness = OPTIONS.evenness * self._moves.T @ (self._moves / np.sqrt(self._knots.gaps)[:, None])
        visited: list[tuple[float, Array]] = []

        def slopes(y: Array) -> Array:
            found, values = self._slopes(y), self._values(y)
            if not visited or (y != visited[-1][1]).any():
                norms = np.linalg.norm(found, axis=1)
                mending = np.maximum(values[1:], 0.0) @ (norms[0] / np.maximum(norms[1:], 1e-3))
                visited.append((values[0] + 1.5 * mending, y.copy()))
            merits = [merit for merit, _ in visited]
            before = min(merits[1 : -OPTIONS.patience], default=np.inf)
            stalled = min(merits) > before - OPTIONS.worth_a_step * abs(min(merits)) and values[1:].max() < 0.01
            if stalled or progress.seconds_left() < 0:
                raise _StalledError
            return found

        with suppress(_StalledError):
            slopes(self._minimized(self._values, slopes, roughness, self._first, 0 * self._first, steps))
        return self._decisions(min(visited, key=lambda pair: pair[0])[1])

    def trim(self) -> Array:
        """The decisions after short Newton steps to the edge of the limits."""
        y = self._first
        for _ in range(_TRIM_STEPS):
            passed, step = max(self._values(y)[1:].max(), _NEAR_ENOUGH), self._linear_step(y)
            shorter = (y + share * step for share in (1.0, 0.5, 0.2, 0.05))
            nearer = next((each for each in shorter if self._values(each)[1:].max() < passed), None)
            if nearer is None:
                break
            y = nearer
            if self._values(y)[1:].max() < _NEAR_ENOUGH:
                break
        return self._decisions(y)

    def pressures(self) -> Array:
        """What the cost would gain from a unit more of room at each edge: the multipliers, by least squares."""
        from scipy.optimize import nnls

        shares, slopes = self._first * self._unit, self._slopes(self._first)
        inside = (shares > self._knots.low + 1e-3) & (shares < self._knots.high - 1e-3)
        binding = self._values(self._first)[1:] > -_BINDING
        if not inside.any():
            return np.full(len(binding), np.nan)
        return nnls((slopes[1:] * binding[:, None])[:, inside].T, -slopes[0, inside])[0]

    def _linear_step(self, start: Array) -> Array:
        values, slopes, stiffness = self._values(start), self._slopes(start), OPTIONS.stiffness * np.eye(len(start))
        return (
            self._minimized(lambda y: values + slopes @ (y - start), lambda _: slopes, stiffness, start, start) - start
        )

    def _decisions(self, y: Array) -> Array:
        return np.clip(self._basis @ y, 0.0, 1.0)

    def _values(self, y: Array) -> Array:
        """The cost, and then what must not pass 0."""
        return self._quantile.read(self._decisions(y)) + self._offsets

    def _slopes(self, y: Array) -> Array:
        if y.tobytes() not in self._known:
            slopes = self._quantile.slopes(self._decisions(y), self._knots.basis)
            self._known[y.tobytes()] = np.nan_to_num(slopes) * self._unit
        return self._known[y.tobytes()]

    def _minimized(
        self, values: _Reading, slopes: _Reading, penalty: Array, start: Array, centre: Array, steps: int = 50
    ) -> Array:
        """A quadratic `penalty` around `centre` is added to the cost."""
        from scipy.optimize import minimize

        knots, scale, bounded = self._knots, self._scale, np.isfinite(self._knots.strides)
        moves, strides = np.vstack([self._moves[bounded], -self._moves[bounded]]), np.tile(knots.strides[bounded], 2)
        limits = {
            "type": "ineq",
            "fun": lambda y: np.append(-values(y)[1:], strides - moves @ y),
            "jac": lambda y: -np.vstack([slopes(y)[1:], moves]),
        }
        found = minimize(
            lambda y: OPTIONS.first_step * (scale * values(y)[0] + (y - centre) @ penalty @ (y - centre) / 2),
            start,
            jac=lambda y: OPTIONS.first_step * (scale * slopes(y)[0] + penalty @ (y - centre)),
            method="SLSQP",
            bounds=np.column_stack([knots.low, knots.high]) / self._unit[:, None],
            constraints=limits,
            options={"maxiter": steps, "ftol": 1e-8},
        )
        return found.x if np.isfinite(found.x).all() else start
