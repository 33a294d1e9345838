"""The methods that a plan ran."""

from epiplan.records.record import Record


class MethodOutcome(Record):
    """`runs` of one method in a row that ended alike, and their `iterations` in all."""

    method: str
    outcome: str
    iterations: int
    runs: int


class SolverReport(Record):
    """The methods in order, and whether the time limit cut any work short."""

    methods: list[MethodOutcome]
    timed_out: bool
