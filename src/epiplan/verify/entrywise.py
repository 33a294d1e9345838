"""Reads chosen entries of a curve, each in a piece of its own, at a cost that grows only with their number."""

from collections.abc import Callable

import numpy as np

from epiplan.model import graph
from epiplan.model.evaluate import Program
from epiplan.model.graph import ELEMENTWISE, Array, Node
from epiplan.verify import chebyshev
from epiplan.verify.chebyshev import NODES

# From a share of each piece to the value there.
Reader = Callable[[Array], Array]
_DEEPEST = 200


def reader(curve: Node, entries: Array, on_nodes: Callable[[Node, Array], Array]) -> Reader:
    """`on_nodes` gives entries of a node at the Chebyshev nodes of their pieces.

    Elementwise operations, tests among them, are applied exactly; what they act on is interpolated.
    """
    made: dict[tuple[Node, bytes], Node] = {}
    sampled = [np.empty((0, len(entries), len(NODES)))]

    def picked(node: Node, rows: Array, depth: int) -> Node:
        rows = rows if node.size > 1 else np.zeros_like(rows)
        key = (node, rows.tobytes())
        if key in made:
            return made[key]
        if node.op == "constant":
            made[key] = graph.gather(node, rows)
        elif node.op == "gather" and depth < _DEEPEST:
            made[key] = picked(node.args[0], node.data[rows], depth + 1)
        elif node.op in ELEMENTWISE and depth < _DEEPEST:
            made[key] = graph.apply(node.op, *[picked(arg, rows, depth + 1) for arg in node.args])
        else:
            made[key] = graph.leaf("x", (len(sampled) - 1) * len(rows), len(rows))
            sampled.append(on_nodes(node, rows)[None])
        return made[key]

    program = Program([picked(curve, entries, 0)])
    values = np.concatenate(sampled)
    return lambda shares: program(x=_interpolated(values, shares).reshape(-1, 1))[0][:, 0]


def _interpolated(values: Array, shares: Array) -> Array:
    # Taking out the nearest node's value keeps a constant, and a value at a node, exact.
    nearest = values[:, np.arange(len(shares)), np.abs(shares[:, None] - NODES).argmin(axis=1)]
    with np.errstate(invalid="ignore"):
        rest = np.einsum("vnk,nk->vn", values - nearest[:, :, None], chebyshev.weights_at(shares))
    return np.where(np.isin(shares, NODES), nearest, nearest + rest)
