"""Graphs evaluated by NumPy, for many runs or moments at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from epiplan.model.graph import ELEMENTWISE, INPUTS, Array, Node, Sparse, radii, walk

_DENSE_ENTRIES = 250_000


class Program:
    """Evaluates `roots`. Arrays have a row for each entry and a column for each run; one column stands for all.

    Values that are not finite come back as they are, for the caller to judge.
    """

    def __init__(self, roots: Sequence[Node]) -> None:
        order = walk(roots)
        slot = {node: index for index, node in enumerate(order)}
        self._constants = [node.data[:, None] if node.op == "constant" else None for node in order]
        self._inputs = [(slot[n], n.op, slice(n.data, n.data + n.size)) for n in order if n.op in INPUTS]
        self._totals = [(slot[node], node) for node in order if node.op == "total"]
        self._steps = [
            (slot[node], _operation(node), [slot[arg] for arg in node.args])
            for node in order
            if node.args and node.op != "total"
        ]
        self._roots = [(slot[root], root.size) for root in roots]

    def __call__(self, totals: Mapping[Node, Array] | None = None, /, **inputs: Array) -> list[Array]:
        """Inputs are named as in INPUTS, and all have two dimensions. Results may be views: do not write to them."""
        values: list[Any] = self._constants.copy()
        for index, kind, rows in self._inputs:
            values[index] = inputs[kind][rows]
        for index, node in self._totals:
            values[index] = (totals or {})[node]
        with np.errstate(all="ignore"):
            for index, operation, args in self._steps:
                values[index] = operation(*[values[arg] for arg in args])
        width = _width([*inputs.values(), *(totals or {}).values()])
        return [
            values[index] if values[index].shape[1] == width else np.broadcast_to(values[index], (size, width))
            for index, size in self._roots
        ]


def evaluate(node: Node, totals: Mapping[Node, Array] | None = None, /, **inputs: Array) -> Array:
    return Program([node])(totals, **inputs)[0]


def _width(arrays: Sequence[Array]) -> int:
    return next((array.shape[1] for array in arrays if array.shape[1] != 1), 1)


def _operation(node: Node) -> Callable[..., Array]:
    if node.op == "gather":
        return partial(np.take, indices=node.data, axis=0)
    if node.op == "linear":
        return product(node.data)
    if node.op == "stack":
        return _stack
    if node.op == "radius":
        return radii
    if node.op == "^" and node.args[1].op == "constant" and node.args[1].data.tolist() == [2.0]:
        return lambda base, _: base * base
    return ELEMENTWISE[node.op]


def _stack(*parts: Array) -> Array:
    stacked = np.empty((sum(map(len, parts)), _width(parts)))
    row = 0
    for part in parts:
        stacked[row : row + len(part)] = part
        row += len(part)
    return stacked


def product(matrix: Sparse) -> Callable[[Array], Array]:
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES:
        dense = np.zeros(matrix.shape)
        np.add.at(dense, (matrix.rows, matrix.columns), matrix.weights)
        return dense.__matmul__
    from scipy.sparse import csr_array

    return csr_array((matrix.weights, (matrix.rows, matrix.columns)), matrix.shape).__matmul__
