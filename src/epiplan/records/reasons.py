"""The keys that explain a plan."""

from epiplan.records.outcome import Figures, Segment
from epiplan.records.record import Json, Record


class Alternative(Record):
    """Another local optimum."""

    objective: float | None
    figures: Figures
    controls: dict[str, list[Segment]]


class UniformPlan(Record):
    """The best plan that gives every group the same."""

    objective: float | None
    holds: bool
    figures: Figures


class Remedy(Record):
    """One change that would be enough: in words, and as the values to `set`, named as for --set."""

    text: str
    set: Json


class Diagnosis(Record):
    """Why no plan holds: the `limits` in conflict, and a `message` on what would be enough."""

    limits: list[str]
    message: str
    remedies: list[Remedy] | None = None


class DelayCost(Record):
    """The best plan that decides nothing before `start`."""

    start: float
    objective: float | None
    figures: Figures | None = None


class ReasonKeys(Record):
    diagnosis: Diagnosis | None = None
    free_objective: float | None = None
    uniform: UniformPlan | None = None
    latest_start: float | None = None
    cost_of_delay: list[DelayCost] | None = None
