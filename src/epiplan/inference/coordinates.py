"""The unit box that the search moves in."""

import numpy as np

from epiplan.model.graph import Array


class Coordinates:
    """Maps each parameter's range to 0..1, so that no step depends on units or on the size of the population.

    The scale is logarithmic above a `knee` and linear below it: ranges may span decades, and still include zero.
    """

    def __init__(self, low: Array, high: Array, start: Array) -> None:
        self.low, self.high = low, high
        around_zero = np.where(start != 0, np.abs(start), (high - low) / 10)
        self._knee = np.where(low > 0, low / 10, np.maximum(around_zero, 1e-12 * (high - low)))
        self._first = np.arcsinh(low / self._knee)
        self._width = np.arcsinh(high / self._knee) - self._first

    def position(self, values: Array) -> Array:
        return np.clip((np.arcsinh(values / self._knee) - self._first) / self._width, 0.0, 1.0)

    def values(self, z: Array) -> Array:
        """Parameters run along the last axis."""
        inside = np.clip(self._knee * np.sinh(self._first + z * self._width), self.low, self.high)
        return np.where(z <= 0, self.low, np.where(z >= 1, self.high, inside))

    def slopes(self, z: Array) -> Array:
        return self._knee * np.cosh(self._first + z * self._width) * self._width
