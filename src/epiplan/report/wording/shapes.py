"""A course of a thousand values, cut into the few stretches that a reader would see in its graph."""

from itertools import pairwise

import numpy as np

from epiplan.model.graph import Array
from epiplan.words import amount

MOST_STRETCHES = 7
_FLAT = 2e-3  # of the course's range


def stretches(edges: Array, values: Array, every: float) -> list[tuple[int, int]]:
    """Ranges of `values`, each of which is level or moves one way, ignoring ever more detail until they are few."""
    level = _level_runs(values)
    if len(level) <= MOST_STRETCHES:
        return level
    for detail in (0.005, 0.01, 0.02, 0.05, 0.1):
        cuts, moving_since = {0, len(values)}, 0
        plateaus = [run for run in level if _is_plateau(run, edges, every, detail)]
        for first, last in [*plateaus, (len(values), len(values))]:
            turns = _turns(values[moving_since:first], 8 * detail * np.ptp(values))
            cuts |= {first, last, *(moving_since + turn for turn in turns)}
            moving_since = last
        if len(cuts) <= MOST_STRETCHES + 1:
            return list(pairwise(sorted(cuts)))
    opening, closing = level[0][1], level[-1][0]
    kept = [cut for cut, run in ((opening, level[0]), (closing, level[-1])) if _is_plateau(run, edges, every, 0.0)]
    return list(pairwise(sorted({0, *kept, len(values)})))


def _level_runs(values: Array) -> list[tuple[int, int]]:
    band, starts, numbers = _FLAT * np.ptp(values), [0], values.tolist()
    for index, value in enumerate(numbers):
        if abs(value - numbers[starts[-1]]) > band:
            starts.append(index)
    return list(pairwise([*starts, len(values)]))


def _is_plateau(run: tuple[int, int], edges: Array, every: float, detail: float) -> bool:
    """Held on purpose, or nearly level for long; the top of a smooth hump is neither."""
    own, whole = edges[run[0] : run[1] + 1], edges[-1] - edges[0]
    held = np.diff(own).max()
    at_an_end = run[0] == 0 or run[1] == len(edges) - 1
    return bool((held > 1.5 * every and (at_an_end or held >= detail * whole)) or own[-1] - own[0] >= 0.15 * whole)


def _turns(values: Array, least: float) -> list[int]:
    """Where the course turns back by at least `least`."""
    numbers = values.tolist()
    turns, direction, low, high = [], 0, 0, 0
    for index, value in enumerate(numbers):
        low, high = (index if value <= numbers[low] else low), (index if value >= numbers[high] else high)
        if direction >= 0 and numbers[high] - value > least:
            turns += [high] * bool(direction)
            direction, low = -1, index
        elif direction <= 0 and value - numbers[low] > least:
            turns += [low] * bool(direction)
            direction, high = 1, index
    # A first or last period that is only part-way belongs to the jump beside it.
    return [turn for turn in turns if 1 < turn < len(numbers) - 2]


def describe(values: Array, lengths: Array, scale: float) -> str:
    """One stretch in words. `scale` is the range of the whole course."""
    mean = float(np.average(values, weights=lengths))
    if len(values) == 1:
        return f"at {amount(mean)}"
    low, high = (_level(value, scale) for value in (values.min(), values.max()))
    if np.ptp(values) <= 2 * _FLAT * scale:
        return f"at about {_level(mean, scale / 10)}"
    if np.ptp(values) <= 0.02 * scale or low == high:
        return f"at about {_level(mean, scale)}"
    for inner in (values, values[1:], values[:-1], values[1:-1]) if len(values) > 4 else (values,):
        move = inner[-1] - inner[0]
        if np.abs(np.diff(inner)).sum() <= 1.25 * abs(move) and abs(move) > 0.02 * scale:
            ends = f"{'rising' if move > 0 else 'easing'} from {_level(inner[0], scale)} to {_level(inner[-1], scale)}"
            uneven = abs(mean - (inner[0] + inner[-1]) / 2) > 0.15 * scale
            return f"{ends}, {_level(mean, scale)} on average" if uneven else ends
    return f"between {low} and {high}, {_level(mean, scale)} on average"


def _level(value: float, scale: float) -> str:
    """A value to about a hundredth of the course's range."""
    return amount(round(float(value), 1 - int(np.floor(np.log10(scale)))) if scale > 0 else value, 6)
