"""A limit such as `integral(max(I - cap, 0)) <= 0`, restated as the limit at every moment that it means.

As written it has no slope wherever it holds, so a solver cannot see how near it is.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from epiplan.model import graph
from epiplan.model.graph import Node
from epiplan.model.problem import TOLERANCE, Limit, Problem
from epiplan.simulation.smoothing import added_terms


def with_path_limits(problem: Problem) -> Problem | None:
    """None if the problem has no such limit."""
    limits = tuple(_restated(limit) or limit for limit in problem.limits)
    return replace(problem, limits=limits) if limits != problem.limits else None


def _restated(limit: Limit) -> Limit | None:
    total, bound = (limit.left, limit.right) if limit.sign > 0 else (limit.right, limit.left)
    if total.op != "total" or total.data.kind != "integral" or not _is_zero(bound) or total.args[0].op != "max":
        return None
    curves = [each for each in total.args[0].args if not _is_zero(each)]
    if len(curves) != 1 or curves[0].size != total.size:
        return None
    terms = reduce(lambda a, b: graph.apply("max", a, b), (graph.apply("abs", each) for each in added_terms(curves[0])))
    # The integral has no tolerance of its own, so the curve must stay inside by more than its tolerance.
    left, zero = curves[0] + terms * (2 * TOLERANCE), graph.constant(np.zeros(total.size))
    period = {"start": total.data.start, "end": total.data.end, "closed": False}
    return replace(limit, left=left, right=zero, sign=1.0, terms=terms + zero, **period)


def _is_zero(node: Node) -> bool:
    return node.op == "constant" and not node.data.any()
