"""The blocks of a model: sets of states that never act on each other, such as regions without travel."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epiplan.model import graph
from epiplan.model.graph import ELEMENTWISE, Array, Node

EVERY_BLOCK = -1


@dataclass(frozen=True, eq=False)
class Blocks:
    """The block of each state, and of each open parameter: EVERY_BLOCK for one that several blocks read, or none."""

    count: int
    states: Array
    parameters: Array


def find_blocks(changes: list[Node], parameters: int) -> Blocks:
    """The connected components of the states' dependence on each other.

    Parameters
    ----------
    changes
        Nodes with an entry for each state, such as the initial state and the rates.
    parameters
        The length of the input p.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes, states = graph.walk(changes), changes[0].size
    # Each entry of each node is a vertex, numbered after the states.
    *firsts, vertices = np.cumsum([states, *(node.size for node in nodes)]).tolist()
    first = dict(zip(nodes, firsts, strict=True))
    links = [(first[node] + np.arange(states), np.arange(states)) for node in changes]
    for node in nodes:
        if node.op == "x":
            links.append((first[node] + np.arange(node.size), node.data + np.arange(node.size)))
        links += [(first[node] + own, first[arg] + read) for arg, own, read in _reads(node) if "x" in arg.reads]
    ends = np.hstack(links)
    component = connected_components(coo_array((np.ones(ends.shape[1]), ends), (vertices, vertices)), directed=False)[1]
    found, block = np.unique(component[:states], return_inverse=True)

    # The lowest and the highest block that reads each entry, passed back from the roots.
    reach = {node: np.tile([len(found), 0], (node.size, 1)) for node in nodes}
    for node in changes:
        reach[node] = np.column_stack([block, -block])
    read_by = np.tile([len(found), 0], (parameters, 1))
    for node in reversed(nodes):
        if node.op == "p":
            np.minimum.at(read_by, node.data + np.arange(node.size), reach[node])
        for arg, own, read in _reads(node):
            np.minimum.at(reach[arg], read, reach[node][own])
    return Blocks(len(found), block, np.where(read_by.sum(axis=1) == 0, read_by[:, 0], EVERY_BLOCK))


def _reads(node: Node) -> Iterator[tuple[Node, Array, Array]]:
    """For each argument: entries of `node`, and the entry of the argument that each reads."""
    own, offset = np.arange(node.size), 0
    for arg in node.args:
        if node.op in ELEMENTWISE:
            yield arg, own, own % arg.size
        elif node.op == "gather":
            yield arg, own, node.data
        elif node.op == "linear":
            yield arg, node.data.rows, node.data.columns
        elif node.op == "stack":
            yield arg, offset + np.arange(arg.size), np.arange(arg.size)
            offset += arg.size
        else:
            yield arg, np.repeat(own, arg.size), np.tile(np.arange(arg.size), node.size)
