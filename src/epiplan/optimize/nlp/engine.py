"""The interface of the two NLP solvers, or engines: multiple shooting with IPOPT, and single shooting with SLP."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.stage import Setting

COST_A_STAGE = 10.0  # the size to which costs are scaled

# How good the start is: any plan; the optimum of a similar problem; or this one's, with its bounds moved a little.
Nearness = Literal["far", "near", "warm"]


@dataclass(frozen=True)
class Subproblem:
    """Minimize `weight * cost + linear . z + quadratic . z^2`, with rows and z at most `row_high` and `high`."""

    weight: float
    linear: Array
    quadratic: Array
    row_high: Array
    high: Array
    to_beat: float = np.inf  # an engine may give up once it has had a fair chance to come below this cost

    @staticmethod
    def of(formulation: Formulation, weight: float) -> "Subproblem":
        zeros = np.zeros(len(formulation.low))
        return Subproblem(weight, zeros, zeros, formulation.row_high, formulation.high)

    def regularized(self, grid: Grid, towards: Array, strength: float) -> "Subproblem":
        """This aim, plus `strength` times the cost's size for the mean square distance from the plan `towards`."""
        quadratic, centre = np.zeros(len(self.quadratic)), np.zeros(len(self.quadratic))
        quadratic[: grid.count] = strength * COST_A_STAGE * grid.size * grid.durations / grid.durations.sum()
        centre[: grid.count] = towards
        return replace(self, linear=self.linear - 2 * quadratic * centre, quadratic=self.quadratic + quadratic)


@dataclass(frozen=True)
class Point:
    """An engine's answer. `multipliers` are the rows', and `memory` is whatever helps the engine to start warm."""

    z: Array
    converged: bool = False
    multipliers: Array | None = None
    memory: Any = None


class Engine(Protocol):
    formulation: Formulation

    def solve(self, start: Point, aim: Subproblem, setting: Setting, nearness: Nearness) -> Point: ...


def slp_engine(formulation: Formulation) -> Engine:
    """Sequential linear programming (SLP), the more robust engine. It is loaded late, since it needs SciPy."""
    from epiplan.optimize.nlp.single_shooting import SingleShooting

    return SingleShooting(formulation)
