"""Edges around brief events in time, such as a day's importation, which an adaptive integrator could step over."""

from collections.abc import Sequence

import numpy as np

from epiplan.model import graph
from epiplan.model.clock import edges
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array, Node
from epiplan.model.schedule import Schedule
from epiplan.verify import chebyshev
from epiplan.verify.chebyshev import NODES

_SAMPLES_PER_UNIT = 20
_LEAST_SAMPLES = 2000
_MOST_VALUES = 1_000_000
_NOTICEABLE = 1e-5


def around_pulses(cuts: Array, roots: Sequence[Node], held: Schedule, p: Array) -> Array:
    """`cuts`, divided until each piece's nodes see all that a fine scan of the time-only parts of `roots` does."""
    forcing = _forcing(roots)
    if not forcing.size:
        return cuts
    program, end = Program([forcing]), cuts[-1]
    count = int(min(max(_SAMPLES_PER_UNIT * end, _LEAST_SAMPLES), _MOST_VALUES / forcing.size)) + 1

    def at(times: Array, starts: Array) -> Array:
        values = program(t=times[None], w=held.at(starts), p=p[:, None])[0]
        return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)

    samples = cuts[0] + (np.arange(count) + 0.5) * (end - cuts[0]) / count
    scanned = at(samples, samples)
    tolerance = _NOTICEABLE * np.abs(scanned).max(axis=1, keepdims=True)
    while samples.size:
        pieces, own = np.unique(np.searchsorted(cuts, samples, side="right") - 1, return_inverse=True)
        starts, lengths = cuts[pieces], np.diff(cuts)[pieces]
        nodes = at((starts[:, None] + lengths[:, None] * NODES).ravel(), np.repeat(starts, len(NODES)))
        weights = chebyshev.weights_at((samples - starts[own]) / lengths[own])
        seen = np.einsum("fnk,nk->fn", nodes.reshape(forcing.size, -1, len(NODES))[:, own], weights)
        missed = (np.abs(seen - scanned) > tolerance).any(axis=0)
        split = (np.bincount(own, missed) > 0) & (lengths > 2 * end / count)
        cuts = edges(cuts[0], end, cuts, starts[split, None] + lengths[split, None] * np.array([0.25, 0.5, 0.75]))
        samples, scanned = samples[split[own]], scanned[:, split[own]]
    return cuts


def _forcing(roots: Sequence[Node]) -> Node:
    """The largest parts of `roots` that change with time, but with no state or control."""
    mixed = [node for node in graph.walk(roots) if node.reads & {"x", "u"}]
    parts = dict.fromkeys([*roots, *(arg for node in mixed for arg in node.args)])
    return graph.stack([n for n in parts if "t" in n.reads and n.op != "t" and not n.reads & {"x", "u"}])
