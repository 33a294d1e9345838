"""Interval arithmetic on graphs: the range that an expression can take, given ranges for what it reads."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from epiplan.model.graph import COMPARISONS, ELEMENTWISE, INPUTS, Array, Node, walk
from epiplan.model.operations import OPERATIONS

# The lowest and the highest values, with a row for each entry and a column for each run (or one for all).
Range = tuple[Array, Array]

_RISING = tuple(name for name, each in OPERATIONS.items() if each.rising)
_FIXED = {**dict.fromkeys((*COMPARISONS, "and", "or", "not"), (0.0, 1.0)), "sin": (-1.0, 1.0), "cos": (-1.0, 1.0)}


class Intervals:
    def __init__(self, roots: Sequence[Node]) -> None:
        self._roots, self._order = roots, walk(roots)

    def __call__(self, inputs: Mapping[str, Range], totals: Mapping[Node, Range] | None = None) -> list[Range]:
        ranges = dict(totals or {})
        with np.errstate(all="ignore"):
            for node in self._order:
                if node.op == "constant":
                    ranges[node] = (node.data[:, None],) * 2
                elif node.op in INPUTS:
                    low, high = inputs[node.op]
                    ranges[node] = (low[node.data : node.data + node.size], high[node.data : node.data + node.size])
                elif node.op != "total":
                    low, high = _apply(node, [ranges[arg] for arg in node.args])
                    ranges[node] = (np.fmax(low, -np.inf), np.fmin(high, np.inf))  # NaN means unknown
        return [ranges[root] for root in self._roots]


def _apply(node: Node, args: list[Range]) -> Range:
    op, (low, high) = node.op, args[0]
    if op in _RISING:
        return _ends(ELEMENTWISE[op], args)
    if op == "gather":
        return low[node.data], high[node.data]
    if op == "stack":
        width = max(end.shape[1] for arg in args for end in arg)
        return _ends(lambda *parts: np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts]), args)
    if op == "linear":
        weights = node.data.weights[:, None]
        terms = _product((low[node.data.columns], high[node.data.columns]), (weights, weights))
        return _ends(lambda each: _row_sums(each, node.data.rows, node.size), [terms])
    if op == "neg":
        return -high, -low
    if op == "abs":
        return _absolute(low, high)
    if op == "-":
        return low - args[1][1], high - args[1][0]
    if op == "*":
        return _product(*args)
    if op == "/":
        return _product(args[0], _reciprocal(*args[1]))
    if op == "^":
        return _power(*args)
    fixed = [np.full((node.size, 1), end) for end in _FIXED.get(op, (-np.inf, np.inf))]
    if op == "where":
        zero = np.zeros((node.size, 1))
        return np.minimum(args[1][0], args[2][0]) + zero, np.maximum(args[1][1], args[2][1]) + zero
    return fixed[0], fixed[1]


def _ends(function: Callable[..., Array], args: list[Range]) -> Range:
    return function(*(arg[0] for arg in args)), function(*(arg[1] for arg in args))


def _row_sums(terms: Array, rows: Array, size: int) -> Array:
    sums, firsts = np.zeros((size, terms.shape[1])), np.flatnonzero(np.diff(rows, prepend=-1))
    if firsts.size:
        sums[rows[firsts]] = np.add.reduceat(terms, firsts)
    return sums


def _absolute(low: Array, high: Array) -> Range:
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _product(first: Range, second: Range) -> Range:
    corners = [a * b for a in first for b in (second[:1] if second[0] is second[1] else second)]
    for corner in corners:
        corner[np.isnan(corner)] = 0.0  # 0 times infinity
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _reciprocal(low: Array, high: Array) -> Range:
    one_sign = (low >= 0) | (high < 0)
    return np.where(one_sign, 1 / high, -np.inf), np.where(one_sign, 1 / (low + 0.0), np.inf)


def _power(base: Range, exponent: Range) -> Range:
    even = (exponent[0] == exponent[1]) & (exponent[0] % 2 == 0)
    known = even | (base[0] >= 0)
    corners = [size**power for size in _absolute(*base) for power in exponent]
    return np.where(known, reduce(np.minimum, corners), -np.inf), np.where(known, reduce(np.maximum, corners), np.inf)
