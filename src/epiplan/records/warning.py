"""A warning in a result."""

from epiplan.records.record import Record


class ResultWarning(Record):
    """Something that the reader should know. docs/results.md lists each `code`, and which other fields it sets."""

    code: str
    message: str
    limit: str | None = None
    compartment: str | None = None
    parameters: list[str] | None = None
    series: str | None = None
    fallback: str | None = None
    count: int | None = None
    at: float | None = None
    worst: float | None = None
