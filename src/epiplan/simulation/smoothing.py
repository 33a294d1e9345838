"""Rounds off the kinks and jumps in a graph, so that gradients tell a solver where they are."""

from collections.abc import Iterator, Sequence

import numpy as np

from epiplan.model import graph
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Node, apply
from epiplan.model.problem import Problem

_TESTS = {"<": -1.0, "<=": -1.0, ">": 1.0, ">=": 1.0}
_DECIDED = frozenset(("x", "u", "total"))


def has_kinks(roots: Sequence[Node]) -> bool:
    kinks = ("min", "max", "abs", *_TESTS)
    return any(node.op in kinks and node.reads & _DECIDED for node in graph.walk(roots, into_totals=True))


def smoothed(problem: Problem, roots: Sequence[Node], width: Node, time_width: float = 0.0) -> list[Node]:
    """Each kink is rounded within `width` times the size of the terms that meet in it; elsewhere nothing changes.

    With a `time_width`, a test of time against open parameters is rounded too, by that share.
    """
    ranges = [np.maximum(abs(control.low), abs(control.high)) for control in problem.controls]
    strongest = graph.constant(np.concatenate([np.empty(0), *ranges]))
    blended: set[Node] = set()

    def position(gap: Node) -> tuple[Node, Node]:
        """Where `gap` lies in the rounded stretch, from -1 to 1, and that stretch's half-width."""
        terms = graph.substitute(list(added_terms(gap)), u=strongest)
        half = (width if gap.reads & _DECIDED else graph.constant(time_width)) * apply(
            "sqrt", sum((term * term for term in terms), graph.constant(1e-100))
        )
        return apply("max", apply("min", gap / half, 1.0), -1.0), half

    def magnitude(gap: Node) -> Node:
        s, half = position(gap)
        square = s * s
        return apply(
            "where", apply("<", square, 1.0), half * ((square * -0.125 + 0.75) * square + 0.375), apply("abs", gap)
        )

    def rule(node: Node) -> Node | None:
        timed = time_width and {"t", "p"} <= node.reads and node.op not in ("abs", "min", "max")
        if not (node.reads & _DECIDED or timed):
            return None
        if node.op == "abs":
            return magnitude(node.args[0])
        if node.op in ("min", "max"):
            gap = node.args[0] - node.args[1]
            return node + (magnitude(gap) - apply("abs", gap)) * (0.5 if node.op == "max" else -0.5)
        if node.op in _TESTS:
            s, _ = position(node.args[0] - node.args[1])
            square = s * s
            truth = s * ((square * 0.1875 - 0.625) * square + 0.9375) * _TESTS[node.op] + 0.5
        elif node.op in ("and", "or", "not") and blended.intersection(node.args):
            a, b = (arg if arg in blended else apply("!=", arg, 0.0) for arg in (node.args[0], node.args[-1]))
            truth = {"and": a * b, "or": a + b - a * b, "not": -a + 1.0}[node.op]
        elif node.op == "where" and node.args[0] in blended:
            test, yes, no = node.args
            between = apply("where", apply("<=", test, 0.0), no, test * (yes - no) + no)
            return apply("where", apply(">=", test, 1.0), yes, between)
        else:
            return None
        blended.add(truth)
        return truth

    return graph.rewrite(roots, rule)


def with_safe_roots(problem: Problem, curve: Node, width: Node) -> Node:
    """`curve` with each square root of the states rounded off just above zero, where its slope is infinite.

    The rounded root is least a little above zero, so a plan that drives it down leaves the true root defined.
    """
    model = problem.model
    opening = {"x": model.initial_states(), "p": model.nominal[:, None], "w": model.held.at(0.0), "t": np.zeros((1, 1))}

    def rule(node: Node) -> Node | None:
        halved = node.op == "^" and node.args[1].op == "constant" and (node.args[1].data == 0.5).all()
        if not (node.op == "sqrt" or halved) or "x" not in node.reads or "u" in node.reads:
            return None
        size = np.nan_to_num(np.abs(evaluate(node.args[0], **opening)[:, 0]))
        floor = width * width * graph.constant(size)
        gap = node.args[0] - floor
        return apply("sqrt", apply("sqrt", gap * gap + floor * floor)) if size.all() else None

    return graph.rewrite([curve], rule)[0]


def added_terms(node: Node) -> Iterator[Node]:
    """What is added or subtracted to make `node`, without the signs."""
    pending, seen = [node], set()
    while pending:
        current = pending.pop()
        if current in seen:
            continue
        seen.add(current)
        if current.op in ("+", "-", "neg"):
            pending += current.args
        else:
            yield current
