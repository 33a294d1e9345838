"""The keys that [fit] adds to a result."""

from epiplan.records.record import Column, Record


class ParameterEstimate(Record):
    """A fitted value and its 95% interval."""

    value: float
    low: float
    high: float


class Observations(Record):
    """The rows of one fit series, beside the model's mean and 95% predictive interval. Counts have their periods."""

    t: Column
    from_: Column | None = None
    until: Column | None = None
    observed: Column
    fitted: Column
    low: Column
    high: Column
    residual: Column
    held_out: Column
    margin: Column | None = None  # a censored count lies within this of `observed`
    date: list[str] | None = None
    label: str
    model: str
    kind: str
    noise: str
    spread: float


class HoldoutScore(Record):
    """The mean absolute error on one series' held-out rows, beside that of assuming no change."""

    count: int
    error: float
    no_change_error: float
    relative_error: float
    coverage: float


class Holdout(Record):
    """The forecast of the last `length` of data, which the fit did not see."""

    length: float
    from_: float
    count: int
    relative_error: float
    coverage: float
    series: dict[str, HoldoutScore]


class FitKeys(Record):
    fit: dict[str, ParameterEstimate] | None = None
    observations: dict[str, Observations] | None = None
    holdout: Holdout | None = None
