"""Maximizing a peak, or bounding it from below, by fixing its time.

A solver can hold a curve down at every moment, but not lift it at some moment of its choice. So such a peak is
pinned to the moment at which it falls in a known run; the curve's value there is never more than its peak.
"""

from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.model import graph
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Node
from epiplan.model.problem import Problem
from epiplan.verify.run import Run


def with_peak_times_fixed(problem: Problem, run: Run) -> Problem | None:
    """The problem with such peaks pinned, if it has any."""
    cost = _pinned(problem.cost, run)
    gaps = {limit: gap for limit in problem.limits if not limit.every_moment and (gap := _pinned(limit.gap, run))}
    if not cost and not gaps:
        return None
    limits = list(problem.limits)
    for limit, gap in gaps.items():
        zero, size = graph.constant(np.zeros(gap.size)), graph.constant(run.value(limit.size))
        limits[limits.index(limit)] = replace(limit, left=gap * limit.sign, right=zero, terms=size)
    return replace(problem, objective=cost * problem.sense if cost else problem.objective, limits=tuple(limits))


def _pinned(root: Node, run: Run) -> Node | None:
    """`root`, which is wanted low, with each peak pinned that lowers it by rising."""
    totals = graph.totals_in([root])
    if not any(total.data.kind in ("peak", "variation") for total in totals):
        return None
    values, p = {total: run.value(total)[:, None] for total in totals}, run.p[:, None]
    pins = {}
    for total in (each for each in totals if each.data.kind in ("peak", "variation")):
        raised = values[total] + 1e-3 * np.abs(values[total]) + 1e-9
        if not (evaluate(root, {**values, total: raised}, p=p) < evaluate(root, values, p=p)).any():
            continue
        if total.data.kind == "variation":
            raise InputError("a free plan can keep variation(...) down, but not up", "Check its sign.")
        period, clock = total.data, run.problem.clock
        moments = np.maximum(
            run.peak(total)[1]["t"][0], period.start + (clock.step or 1e-3 * (period.end - period.start))
        )
        finals = [replace(period, kind="final", end=float(moment)) for moment in moments]
        pins[total] = graph.stack([graph.total(how, graph.gather(total.args[0], [i])) for i, how in enumerate(finals)])
    return graph.rewrite([root], pins.get)[0] if pins else None
