"""Many candidates ranked at once: by their `Standing`, and where that ties, by their margins and switches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.model.graph import Array

# For each key of `Scores.keys`, the absolute and the relative difference that is only rounding.
_TIES = ((1e-7, 0.0), (0.0, 1e-7), (0.0, 1e-10), (1e-9, 0.0), (1e-9, 0.0), (0.0, 0.0), (1e-9, 0.0))
KEYS = len(_TIES)


@dataclass(frozen=True)
class Scores:
    """An entry for each candidate.

    `cost` is the objective, signed so that less is better. `breach` is 0 where every limit holds, and else says how
    far they are broken; `overrun` settles ties in it. `margin` is the least margin of any limit. `history` is
    `Front.history`, and settles the last ties: the latest start, the fewest switches, the latest switches.
    """

    cost: Array
    breach: Array
    margin: Array
    overrun: Array | None = None
    history: Array | None = None

    def keys(self) -> Array:
        """A row for each candidate. The better of two is the one that is less in the first column that differs."""
        count = len(self.cost)
        overrun = np.zeros(count) if self.overrun is None else np.where(self.breach > 0, self.overrun, 0.0)
        history = np.zeros((count, 3)) if self.history is None else self.history * (-1, 1, -1)
        keys = np.column_stack([self.breach, overrun, self.cost, -self.margin, history])
        return np.nan_to_num(keys, nan=1e300, posinf=1e300, neginf=-1e300)


# Scores a batch of genomes, one a row.
Scorer = Callable[[Array], Scores]


def best(keys: Array) -> int:
    """The best row, where differences that are only rounding count as ties."""
    holding = np.flatnonzero(keys[:, 0] == 0)
    rows = holding if holding.size else np.arange(len(keys))
    for column, (absolute, relative) in enumerate(_TIES):
        values = keys[rows, column]
        rows = rows[values <= values.min() + absolute + relative * abs(values.min())]
    return int(rows[0])


def ranking(keys: Array) -> Array:
    """The rows from the best to the worst."""
    return np.lexsort(_rounded(keys).T[::-1])


def improves(keys: Array, others: Array) -> Array:
    """Whether each row is at least as good as the same row of `others`."""
    ours, theirs = _rounded(keys), _rounded(others)
    column = (ours != theirs).argmax(axis=1)[:, None]
    return np.take_along_axis(ours <= theirs, column, axis=1)[:, 0]


def gains(key: Sequence[float] | Array, before: Sequence[float] | Array, share: float) -> bool:
    """Whether the breach, or else the overrun or the cost, has fallen by more than `share` of itself."""
    return any(new < old - share * abs(old) for new, old in zip(key[:3], before[:3], strict=True))


def _rounded(keys: Array) -> Array:
    fractions, exponents = np.frexp(keys)
    return np.ldexp(np.rint(fractions * 2.0**32), exponents - 32)
