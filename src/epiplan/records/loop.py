"""The record of a closed loop."""

from epiplan.records.record import Column, Record


class Prediction(Record):
    """What the decision `made` at one time foresaw. `limits` has the left side of each every-moment limit."""

    made: float
    t: Column
    limits: dict[str, Column]
    states: dict[str, Column]
    controls: dict[str, Column]


class DecisionLog(Record):
    """The controller's settings, then what it was told, estimated and chose, with a row for each decision."""

    controller: str
    horizon: float
    delay: float
    anticipate: bool
    lags: dict[str, float]
    t: Column
    date: list[str] | None = None
    reports: dict[str, Column]
    states: dict[str, Column]
    parameters: dict[str, Column]
    controls: dict[str, Column]
    margins: dict[str, Column]
    fallback: list[str | None]
    forecasts: list[Prediction]
