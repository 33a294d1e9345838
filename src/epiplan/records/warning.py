"""A warning in a result."""

from collections.abc import Iterable, Mapping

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


# Codes that cast doubt on the answer itself, the gravest first. They lead every summary, page and picture.
SERIOUS = ("uncalibrated", "stale", "misfit", "past", "unchecked", "fadeout", "negative", "rebound", "idle")


def most_serious_first(warnings: Iterable[Mapping[str, object]]) -> list[ResultWarning]:
    """The distinct warnings, with those of SERIOUS ahead of the others."""
    distinct = {each["message"]: ResultWarning.from_dict(each) for each in warnings}.values()
    return sorted(distinct, key=lambda each: SERIOUS.index(each.code) if each.code in SERIOUS[:4] else len(SERIOUS))
