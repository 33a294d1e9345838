"""Discrete controls whose numbers are settled, acting as rules in each future."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiplan.model import graph
from epiplan.model.control import Fixed
from epiplan.model.graph import Array, Node
from epiplan.model.problem import Plan, Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.search import Space, enact
from epiplan.policies.discrete import JointAgent, discrete_laws


@dataclass(frozen=True, eq=False)
class Rules:
    """The `Strategy` of one genome."""

    space: Space
    genome: Array

    @staticmethod
    def stated(problem: Problem) -> "Rules | None":
        """The policies that leave nothing to choose, if any of them reacts to the epidemic."""
        laws = [law for law in discrete_laws(problem) if law.stated]
        if not any(law.signal for law in laws):
            return None
        space = Space(problem, laws)
        return Rules(space, np.array([gene.high for gene in space.genes]))

    @property
    def rows(self) -> list[int]:
        return [law.row for law in self.space.laws]

    @cached_property
    def signal(self) -> Node:
        """A row for each law."""
        return graph.stack([law.signal or graph.constant(0.0) for law in self.space.laws])

    def agent(self, runs: int) -> JointAgent:
        """The rules, ready to act in each of so many runs by itself."""
        parts = zip(self.space.laws, self.space.parts(self.genome), strict=True)
        agents = [law.agent(np.broadcast_to(part, (runs, len(part)))) for law, part in parts]
        return JointAgent(agents, self.space.problem.rest)

    def plan(self) -> Plan:
        """What the rules do when the parameters have their stated values."""
        return enact(self.space, self.genome, "heuristic")

    def courses(self, p: Array) -> dict[int, Schedule]:
        """What they do in one future."""
        schedule = enact(self.space, self.genome, p=p[:, None]).schedule
        return {row: schedule.rows([row]) for row in self.rows}

    def beside(self, schedule: Schedule) -> "Rules":
        """The same rules, with the other controls following `schedule`."""
        problem = self.space.problem
        others = {c.name: schedule.rows(c.rows) for c in problem.controls if c.rows.start not in self.rows}
        return Rules(Space(problem.fixing(others), self.space.laws), self.genome)

    def without(self, problem: Problem) -> Problem:
        """`problem` with nothing left to decide in the controls that the rules set."""
        controls = (replace(c, policy=Fixed()) if c.rows.start in self.rows else c for c in problem.controls)
        return replace(problem, controls=tuple(controls))
