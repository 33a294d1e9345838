"""A measure that the planner may set, and the protocol of the policies that shape it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol

from epiplan.model.clock import SAME_MOMENT, ticks
from epiplan.model.graph import Array
from epiplan.model.groups import Groupings, entry_names
from epiplan.model.schedule import Schedule


class Policy(Protocol):
    """The shape of one control's plan. Solvers choose by `decisions`, never by `name`."""

    @property
    def name(self) -> str: ...

    @property
    def decisions(self) -> Literal["none", "continuous", "discrete"]: ...


@dataclass(frozen=True)
class Fixed:
    """The control follows its given course throughout."""

    name: str = "fixed"
    decisions: Literal["none"] = "none"


@dataclass(frozen=True, eq=False)
class Control:
    """Entries `rows` of the input u. The planner sets them from `start` until `end`; elsewhere they follow `rest`."""

    name: str
    label: str
    by: Groupings
    rows: slice
    low: Array
    high: Array
    every: float
    start: float
    end: float
    rest: Schedule
    policy: Policy

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def names(self) -> list[str]:
        return entry_names(self.name, self.by)

    @cached_property
    def moments(self) -> Array:
        """The decision times."""
        return ticks(self.start, self.end, self.every)

    def deciding_from(self, t: float) -> "Control | None":
        """The control without its decisions before `t`; None if none is left."""
        later = self.moments[self.moments > t - SAME_MOMENT]
        return replace(self, start=float(later[0])) if later.size else None

    def course(self, values: Array, moments: Array | None = None) -> Schedule:
        """The whole course, given a column of values for each decision time."""
        decided = Schedule(self.moments if moments is None else moments, values)
        return self.rest.overlaid(decided, self.start, self.end)
