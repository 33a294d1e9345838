"""The controller that follows a stated trigger or window, on what it is told."""

import numpy as np

from epiplan.feedback.choice import Choice
from epiplan.feedback.observer import Observer, StateEstimate
from epiplan.feedback.timeline import PredictionModel
from epiplan.model import graph
from epiplan.model.agent import Observation
from epiplan.model.evaluate import Program
from epiplan.model.graph import Node
from epiplan.model.schedule import Schedule
from epiplan.policies.discrete import JointAgent


class StatedRule:
    """A signal takes each reported quantity as it was last reported, and anything else from the observer's estimate.

    Until a first report arrives, the signal is not a number, and the rule does nothing.
    """

    def __init__(self, timeline: PredictionModel, observer: Observer) -> None:
        feedback = timeline.feedback
        self._timeline, self._observer, laws = timeline, observer, feedback.laws
        agents = [law.agent(np.array([[gene.high for gene in law.genes]])) for law in laws]
        self._agent, self._taken = JointAgent(agents, Schedule.constant(np.full(timeline.controls, np.nan))), 0
        # The reports follow the open parameters in p.
        firsts = len(feedback.problem.model.nominal) + np.cumsum([0, *(len(each.names) for each in feedback.reports)])
        told = {
            report.meaning.node: graph.leaf("p", int(first), len(report.names))
            for report, first in zip(feedback.reports, firsts, strict=False)
        }
        self._signal = Program([_with_reports(graph.stack([law.signal or graph.constant(0.0) for law in laws]), told)])

    def step(self, estimate: StateEstimate) -> Choice:
        timeline, feedback = self._timeline, self._timeline.feedback
        p = np.append(estimate.p, self._observer.newest)
        (signal,) = self._signal(
            None, **timeline.inputs(estimate.x[:, None], p, timeline.row_before(estimate.index)[None])
        )
        action = self._agent.act(Observation(estimate.t, self._taken, signal))
        self._taken += 1
        effective = timeline.index(estimate.t + feedback.delay)
        rest = feedback.problem.rest.at(timeline.times[effective:-1])
        timeline.rows[effective:, : timeline.controls] = np.where(np.isnan(action), rest, action).T
        ahead = slice(estimate.index, timeline.index(estimate.t + feedback.horizon) + 1)
        return Choice(timeline.rows[effective, : timeline.controls].copy(), timeline.rows[ahead].copy)


def _with_reports(signal: Node, told: dict[Node, Node]) -> Node:
    entries = {n.data + k: graph.gather(told[n], [k]) for n in told if n.op == "x" for k in range(n.size)}
    copies: dict[Node, Node] = {}
    for node in graph.walk([signal]):
        picked = entries.get(node.data) if node.op == "x" and node.size == 1 else None
        own = Node(node.op, tuple(copies[arg] for arg in node.args), node.size, node.data)
        copies[node] = told.get(node) or picked or own
    return copies[signal]
