"""Several futures as one problem without uncertainty: a copy of the model for each, all under the same controls."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epiplan.model import graph
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array, Node
from epiplan.model.groups import Grouping
from epiplan.model.model import Model
from epiplan.model.problem import Limit, Problem
from epiplan.model.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Future:
    """The open parameters of one future, its weight in the objective, and which entries of the limits it must keep.

    `ruled` gives the course in this future of the rows of u that rules set, and which are therefore not shared.
    """

    p: Array
    weight: float
    keeps: Array
    ruled: Mapping[int, Schedule] = field(default_factory=dict)


def varies(node: Node, ruled: Collection[int] = ()) -> bool:
    """Whether a total may differ between futures that share all controls but the rows `ruled`."""
    return any(
        each.op in ("x", "p") or (each.op == "u" and any(0 <= row - each.data < each.size for row in ruled))
        for each in graph.walk([node], into_totals=True)
    )


def stacked(problem: Problem, futures: list[Future], margins: Array, leniency: float = 1.0) -> Problem:
    """Each limit is tightened by its entries' `margins`.

    `leniency` inflates the size of the limits that vary, so that a plan which must break some spares the others.
    """
    model, states, ruled = problem.model, problem.model.initial.size, futures[0].ruled

    initials, rates, objective = [], [], graph.constant(0.0)
    limits = [limit for limit in problem.limits if not varies(limit.gap, ruled)]
    varying = [(limit, rows) for limit, rows in _rows(problem) if varies(limit.gap, ruled)]
    for index, future in enumerate(futures):
        roots = [model.initial, model.rates, problem.objective or objective]
        roots += [node for limit, _ in varying for node in (limit.left, limit.right, limit.terms)]
        initial, rate, own, *sides = _copied(roots, future, index * states, len(model.held.values) + index * len(ruled))
        initials.append(initial)
        rates.append(rate)
        objective = objective + own * future.weight if future.weight else objective

        for number, (limit, rows) in enumerate(varying):
            left, right, terms = sides[3 * number : 3 * number + 3]
            right = right - graph.constant(limit.sign * margins[rows]) if margins[rows].any() else right
            copy = replace(limit, left=left, right=right, terms=terms * leniency if leniency != 1 else terms)
            limits += _only(copy, np.flatnonzero(future.keeps[rows]), index)
    held = Schedule.stack([model.held, *(course for future in futures for course in future.ruled.values())])
    owners = tuple(f"{name} (future {index + 1})" for index in range(len(futures)) for name in model.owners)
    initial, rate = graph.stack(initials), graph.stack(rates)
    copies = Model({}, initial, rate, held, (), np.empty(0), (), {}, owners, begins=model.begins)
    shared = problem.objective if not problem.objective or not varies(problem.objective, ruled) else objective
    return replace(problem, model=copies, objective=shared, limits=tuple(limits), figures={})


def _rows(problem: Problem) -> list[tuple[Limit, slice]]:
    ends = np.cumsum([0, *(limit.gap.size for limit in problem.limits)]).tolist()
    return [(limit, slice(ends[index], ends[index + 1])) for index, limit in enumerate(problem.limits)]


def _copied(roots: list[Node], future: Future, first_state: int, first_held: int) -> list[Node]:
    held = {row: graph.leaf("w", first_held + position) for position, row in enumerate(future.ruled)}

    def rule(node: Node) -> Node | None:
        if node.op == "p":
            return graph.constant(future.p[node.data : node.data + node.size])
        if node.op == "u" and held.keys() & (rows := range(node.data, node.data + node.size)):
            return graph.stack([held.get(row) or graph.leaf("u", row) for row in rows])
        if node.args and not node.reads:
            return graph.constant(evaluate(node))
        return graph.leaf("x", node.data + first_state, node.size) if node.op == "x" else None

    return graph.rewrite(roots, rule)


def _only(limit: Limit, entries: Array, index: int) -> list[Limit]:
    """Some entries of a limit, named as in "2/beds[north]"."""
    if not entries.size:
        return []
    left, right, terms = (graph.gather(node, entries) for node in (limit.left, limit.right, limit.terms))
    labels = tuple(limit.names[entry].removeprefix(limit.name)[1:-1] for entry in entries)
    by = (Grouping("entry", labels),) if limit.by else ()
    return [replace(limit, name=f"{index + 1}/{limit.name}", by=by, left=left, right=right, terms=terms)]


def pooled_prices(problem: Problem, prices: Mapping[str, float]) -> dict[str, float]:
    """A limit's right side rises in every future at once, so its price is the sum of its copies' prices."""
    if not prices:
        return {}
    pooled = {name: 0.0 for limit in problem.limits for name in limit.names}
    for name, price in prices.items():
        pooled[name if name in pooled else name.partition("/")[2]] += price
    return pooled
