"""What a controller answers with, and what a planner of one horizon does."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

from epiplan.feedback.horizon import Situation
from epiplan.feedback.observer import StateEstimate
from epiplan.model.graph import Array
from epiplan.model.schedule import Schedule

Fallback = Literal["max", "least-breach", "unsolved"]
# By the name of a limit, how far inside it to aim in each of its groups.
Margins = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Choice:
    """`values` has every control entry, as it will be once the decision takes effect.

    `rows` gives the timeline's rows from now to the end of the forecast, with the controls that were assumed. Few
    forecasts are kept, so they are worked out only on request, and before the next decision.
    """

    values: Array
    rows: Callable[[], Array]
    fallback: Fallback | None = None
    margins: Array | None = None


class Law(Protocol):
    def step(self, estimate: StateEstimate) -> Choice:
        """Decides, and writes the decision into the timeline."""


@dataclass(frozen=True, eq=False)
class HorizonPlan:
    """The plan for one horizon, in the horizon's own time."""

    schedule: Schedule
    fallback: Fallback | None = None

    @property
    def first(self) -> Array:
        return self.schedule.values[:, 0]


class Planner(Protocol):
    def plan(self, t: float, situation: Situation, margins: Margins) -> HorizonPlan: ...
