"""Reverse-mode derivatives of a graph in NumPy, for many weightings of its results at once.

CasADi takes one weighting at a time. Here each operation is one array operation for all of them, which is ten or
more times faster when a limit has hundreds of rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epiplan.model.evaluate import Program, product
from epiplan.model.graph import Array, Node, Sparse, walk
from epiplan.model.operations import OPERATIONS

_PARTIALS = {name: operation.partials for name, operation in OPERATIONS.items() if operation.partials}
_PARTIALS["radius"] = lambda _, a: (_radius_slopes(a),)
_MOST_SLOPE = 1e8  # in place of an infinite one, as a square root has at zero

Backward = Callable[[int, Sequence[Array]], dict[str, Array]]


class Adjoint:
    """Derivatives of `roots` by the inputs x and u."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._roots, self._nodes = roots, walk(roots)
        self._values = Program(self._nodes)
        self._moving = [node for node in reversed(self._nodes) if node.reads & {"x", "u"}]
        self._transposes = {node: _transpose(node) for node in self._moving if node.op in ("gather", "linear")}
        self.entries = sum(node.size for node in self._moving)

    def at(self, **inputs: Array) -> Backward:
        """For each column of `inputs`, a function from weights on the roots to weights on x and u."""
        values = dict(zip(self._nodes, self._values(**inputs), strict=True))
        steps = []
        with np.errstate(all="ignore"):
            for node in self._moving:
                partials = _PARTIALS[node.op](values[node], *map(values.get, node.args)) if node.op in _PARTIALS else ()
                pairs = zip(node.args, partials, strict=False)
                steps.append((node, [(a, _finite(d)) for a, d in pairs if d is not None and a.reads & {"x", "u"}]))

        def backward(column: int, seeds: Sequence[Array]) -> dict[str, Array]:
            found = {kind: np.zeros((len(inputs[kind]), seeds[0].shape[1])) for kind in "xu"}
            weights: dict[Node, Array] = {}

            def add(node: Node, weight: Array) -> None:
                weight = weight.sum(axis=0, keepdims=True) if len(weight) > node.size else weight
                weights[node] = weights[node] + weight if node in weights else weight

            for root, seed in zip(self._roots, seeds, strict=True):
                if seed.any():
                    add(root, seed)
            for node, partials in steps:
                if (weight := weights.pop(node, None)) is None:
                    continue
                if node.op in found:
                    found[node.op][node.data : node.data + node.size] += weight
                elif node in self._transposes:
                    add(node.args[0], self._transposes[node](weight))
                elif node.op == "stack":
                    row = 0
                    for arg in node.args:
                        add(arg, weight[row : row + arg.size])
                        row += arg.size
                for arg, slope in partials:
                    if isinstance(slope, int):
                        add(arg, weight if slope > 0 else -weight)
                    else:
                        add(arg, weight * slope[:, column, None])
            return found

        return backward


def _finite(slope: Any) -> Any:
    if isinstance(slope, int) or np.isfinite(slope).all():
        return slope
    return np.nan_to_num(slope, posinf=_MOST_SLOPE, neginf=-_MOST_SLOPE)


def _transpose(node: Node) -> Callable[[Array], Array]:
    size = node.args[0].size
    if node.op == "linear":
        return product(Sparse(node.data.columns, node.data.rows, node.data.weights, (size, node.size)))
    if len(np.unique(node.data)) < node.size:
        return product(Sparse(node.data, np.arange(node.size), np.ones(node.size), (size, node.size)))

    def scatter(weight: Array) -> Array:
        spread = np.zeros((size, weight.shape[1]))
        spread[node.data] = weight
        return spread

    return scatter


def _radius_slopes(flat: Array) -> Array:
    """The leading eigenvalue changes by its left eigenvector times its right one."""
    side = round(len(flat) ** 0.5)
    matrices = np.nan_to_num(flat).T.reshape(-1, side, side)
    vectors = []
    for each in (matrices.transpose(0, 2, 1), matrices):
        values, columns = np.linalg.eig(each)
        vectors.append(columns[np.arange(len(each)), :, values.real.argmax(axis=1)].real)
    left, right = vectors
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1).T / (left * right).sum(axis=1)
