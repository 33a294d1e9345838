"""The state vector, while a model is being compiled: compartments first, then the hidden states."""

import graphlib
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.model import graph
from epiplan.model.graph import Array, Node
from epiplan.model.model import Expansion, Lag

MAX_STATES = 100_000
REPORT = "report"  # among what a node reads: simulated reports


@dataclass(eq=False)
class Block:
    """Neighbouring states. `owner` is the compartment or call that they belong to, and `names` its entry for each.

    `initial` may read other states, which stand for their own values at t = 0. The states of a delay have as `reads`
    the inputs that they follow.
    """

    owner: str
    names: list[str]
    node: Node
    initial: Node
    rate: Node
    reads: frozenset[str] = frozenset("x")

    @property
    def rows(self) -> Array:
        return self.node.data + np.arange(self.node.size)


class StateVector:
    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.lags: list[Lag] = []
        self.expansions: list[Expansion] = []
        self.size = 0

    def allocate(self, owner: str, names: list[str]) -> Block:
        """New states, which start at zero and stay there until they are given `initial` and `rate`."""
        self.require_room(len(names))
        zeros = graph.constant(np.zeros(len(names)))
        self.blocks.append(Block(owner, names, graph.leaf("x", self.size, len(names)), zeros, zeros))
        self.size += len(names)
        return self.blocks[-1]

    def require_room(self, count: int) -> None:
        if self.size + count > MAX_STATES:
            hint = "Use fewer groups or compartments. A delay or a stay needs fewer states with a larger sd."
            raise InputError(f"the model has more than {MAX_STATES:,} states", hint)

    def block_of(self, leaf: Node) -> Block:
        return self.blocks[bisect_right(self.blocks, leaf.data, key=lambda block: block.node.data) - 1]

    def blocks_in(self, roots: Iterable[Node]) -> list[Block]:
        leaves = (node for node in graph.walk(roots, into_totals=True) if node.op == "x")
        return list(dict.fromkeys(map(self.block_of, leaves)))

    def reads(self, node: Node) -> frozenset[str]:
        """What `node` depends on as its writer sees it: a delay of a course in time reads no compartment."""
        if "x" not in node.reads or all(block.reads == {"x"} for block in self.blocks):
            return node.reads
        return (node.reads - {"x"}).union(*(block.reads for block in self.blocks_in([node])))

    def lag_in(self, *nodes: Node) -> str | None:
        """The first call under `nodes` that needs a run's history, which equations and solvers do not have."""
        slots = {lag.rows.start for lag in self.lags}
        return next((each.owner for each in self.blocks_in(nodes) if each.node.data in slots), None) if slots else None

    def initial(self, **at_zero: Node) -> dict[Block, Node]:
        """Each block at t = 0, given the other inputs then, after those that it reads. May raise `CycleError`."""
        needs = {block: self.blocks_in([block.initial]) for block in self.blocks}
        values: dict[Block, Node] = {}

        def known(node: Node) -> Node | None:
            if node.op != "x":
                return None
            block = self.block_of(node)
            return graph.gather(values[block], node.data - block.node.data + np.arange(node.size))

        for block in graphlib.TopologicalSorter(needs).static_order():
            (values[block],) = graph.rewrite(graph.substitute([block.initial], **at_zero), known)
        return values
